"""Irregular numbers for the checks, the same in every run."""

import numpy as np

# Far from the seeds that people choose: a direction drawn from the caller's own stream can be a row of their Jacobian.
SEED = 0x9E3779B97F4A7C15


def fixed_generator() -> np.random.Generator:
    return np.random.default_rng(SEED)
