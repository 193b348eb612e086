"""Sparse factorizations for compiled solves, some of them generated for one sparsity pattern."""
