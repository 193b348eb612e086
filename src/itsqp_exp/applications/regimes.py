"""One small problem under each of the regimes that the paper's theorems tell apart."""

import casadi
import numpy as np

from itsqp_exp.problems.graphs import from_casadi
from itsqp_exp.problems.problem import Problem


def problems() -> list[Problem]:
    """The point nearest to a given one on a sphere cut by a curved surface.

    The second problem repeats the sphere. The third adds a larger concentric one, so it has no feasible point.
    """
    x = casadi.SX.sym("x", 5)
    objective = casadi.sumsqr(x - np.linspace(-1.0, 1.5, 5)) / 2
    sphere, surface = casadi.sumsqr(x) - 1, x[0] + x[1] * x[2] - 0.25
    extras = {"licq": [], "redundant": [sphere], "infeasible": [sphere - 1]}
    start = np.linspace(1.5, 0.5, 5)
    return [from_casadi(name, x, objective, [sphere, surface, *extra], start) for name, extra in extras.items()]
