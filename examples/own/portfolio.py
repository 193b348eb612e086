"""A problem of your own: long-only mean-variance weights that sum to 1 and are not too concentrated."""

import casadi
import numpy as np

from itsqp_exp import Problem, from_casadi

RISK = 0.3  # The deviation of each asset's return.
LARGEST_CONCENTRATION = 0.5  # Of the sum of the squared weights.


def mean_returns(assets: int) -> np.ndarray:
    return np.linspace(0.1, 0.5, assets)


def portfolio(assets: int = 5) -> Problem:
    x, w = casadi.SX.sym("x", assets), casadi.SX.sym("w", assets)
    gain = casadi.dot(mean_returns(assets) + RISK * w, x)  # w is standard normal.
    constraints, start = [casadi.sum1(x), casadi.sumsqr(x)], np.linspace(0, 1, assets)
    limits = {"x_lower": 0, "c_lower": [1, None], "c_upper": [1, LARGEST_CONCENTRATION]}
    return from_casadi("portfolio", x, gain**2 - gain, constraints, start, w, **limits)
