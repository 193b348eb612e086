"""What several methods share: the feasible region, restoration, averaging, running moments and step sizes."""
