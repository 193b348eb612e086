"""A problem of your own: long-only mean-variance weights that sum to 1 and are not too concentrated."""

import casadi
import numpy as np

from itsqp_exp import Problem, from_casadi


def portfolio(assets: int = 5) -> Problem:
    x, w = casadi.SX.sym("x", assets), casadi.SX.sym("w", assets)
    gain = casadi.dot(np.linspace(0.1, 0.5, assets) + 0.3 * w, x)  # w is standard normal.
    constraints, start = [casadi.sum1(x), casadi.sumsqr(x)], np.linspace(0, 1, assets)
    return from_casadi(
        "portfolio", x, gain**2 - gain, constraints, start, w, x_lower=0, c_lower=[1, None], c_upper=[1, 0.5]
    )
