"""`Method`, `Iterate`, and the published methods, one file each."""
