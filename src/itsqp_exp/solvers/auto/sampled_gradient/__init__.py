"""Projected stochastic gradient steps for sampled constraints. Nothing dense is held. Begin at `algorithm.py`."""
