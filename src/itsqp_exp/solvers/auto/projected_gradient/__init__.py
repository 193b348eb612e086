"""Projected stochastic gradient steps for equalities, in the given variables."""
