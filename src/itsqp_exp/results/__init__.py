"""The schema of results, and the files that hold them."""
