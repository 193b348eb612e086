"""Projection, least squares and Krylov solvers for dense, sparse and matrix-free Jacobians."""
