"""Projected stochastic gradient steps in scaled variables, with memory linear in n. Begin at `algorithm.py`."""
