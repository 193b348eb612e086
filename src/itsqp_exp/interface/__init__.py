"""The methods for users' own problems: SciPy's calling convention, and a PyTorch optimizer."""
