"""Constraint relaxation: margins by which the bounds on c count as widened."""

import numpy as np

from itsqp_exp.native.record import Record, Vector
from itsqp_exp.solvers.auto.newton import constants as const
from itsqp_exp.solvers.auto.newton.point import Point
from itsqp_exp.solvers.iterate import Iterate


class Relaxation(Record):
    """It has two uses, of which one at a time is on.

    Degenerate constraints may have no KKT point, though there is one just beside them. They get a tiny margin, like
    IPOPT's relaxed bounds (Wächter and Biegler, 2006).

    Where f is undefined at the nearest feasible point, a homotopy (Nocedal and Wright, section 11.3) starts from
    margins that x0 meets, and each step removes a share of them.
    """

    def __init__(self, margins: Vector) -> None:
        self.margins, self.homotopy_step = margins, 0.0

    def is_homotopy(self) -> bool:
        return self.homotopy_step > 0.0

    def begin_homotopy(self) -> None:
        self.homotopy_step = const.FIRST_HOMOTOPY_STEP

    def advance_homotopy(self, it: Iterate, c: Vector) -> None:
        """Set the margins that the next step from these values is to meet."""
        for i in range(it.m):
            violation = max(0.0, it.c_lower[i] - c[i], c[i] - it.c_upper[i])
            self.margins[i] = (1.0 - self.homotopy_step) * violation

    def adapt_homotopy(self, trial: Point, is_defined: bool) -> None:
        if not self.is_homotopy():
            return
        if not is_defined:
            self.homotopy_step = max(const.LEAST_HOMOTOPY_STEP, const.HOMOTOPY_CUT * self.homotopy_step)
        elif self.homotopy_step == 1.0 and not trial.is_infeasible():
            self.homotopy_step = 0.0
        else:
            self.homotopy_step = min(1.0, const.HOMOTOPY_GROWTH * self.homotopy_step)

    def relax_degenerate_rows(self, y: Vector, row_sizes: Vector, gradient_norm: float) -> bool:
        """Those whose multipliers have blown up beside the gradient. False if there is no new one."""
        found = False
        for i in range(y.size):
            if (
                self.margins[i] == 0.0
                and const.DEGENERATE_MULTIPLIER * gradient_norm < abs(y[i]) * row_sizes[i] < np.inf
            ):
                self.margins[i], found = const.RELAXATION * row_sizes[i], True
        return found
