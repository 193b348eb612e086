"""Trust-region SQP on feasible iterates, with a finite-difference Hessian. Begin at `algorithm.py`."""
