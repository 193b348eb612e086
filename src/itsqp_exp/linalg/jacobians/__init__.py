"""The ways to store a Jacobian: dense, sparse, as an operator, or as a fixed pattern for compiled code."""
