"""Projection onto a polyhedron, which is a quadratic program."""
