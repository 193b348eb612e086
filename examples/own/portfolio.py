"""A problem of your own: mean-variance weights that sum to 1 and have a fixed length."""

import casadi
import numpy as np

from itsqp_exp import Problem, from_casadi


def portfolio(assets: int = 5) -> Problem:
    x, w = casadi.SX.sym("x", assets), casadi.SX.sym("w", assets)
    gain = casadi.dot(np.linspace(0.1, 0.5, assets) + 0.3 * w, x)  # w is standard normal.
    constraints = [casadi.sum1(x) - 1, casadi.sumsqr(x) - 0.5]
    return from_casadi("portfolio", x, gain**2 - gain, constraints, np.linspace(0, 1, assets), w)
