"""The iteration loop, and one file for each method."""
