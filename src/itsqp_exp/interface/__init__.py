"""`minimize`, and the reading of its arguments, which are those of `scipy.optimize.minimize`."""
