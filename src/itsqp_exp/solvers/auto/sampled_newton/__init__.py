"""The Newton algorithm for constraints that can only be sampled. Begin at `algorithm.py`."""
