"""Tests whether a run's final point is a local minimizer, and gives confidence intervals. `judge.py` is the way in."""
