"""Constraints that can be evaluated exactly: gradient projection, with feasibility restoration after each step."""
