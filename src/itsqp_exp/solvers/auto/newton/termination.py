"""When steps have ceased to make progress, and when a run may end."""

import numpy as np

from itsqp_exp.linalg.vectors import norm
from itsqp_exp.native.record import Record, Vector
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.newton import constants as const
from itsqp_exp.solvers.auto.newton.null_space import NullSpace
from itsqp_exp.solvers.auto.newton.subproblem import Step


class StallCounter(Record):
    """Counts the steps in a row that promised nothing."""

    def __init__(self, uses: Heuristics) -> None:
        self.idle, self.uses = 0, uses

    def makes_progress(self, step: Step, magnitude: float) -> bool:
        """Call it once for each step. `magnitude` is that of the terms of g'x."""
        self.idle = self.idle + 1 if step.decrease < const.IDLE_DECREASE * magnitude and self.uses.idle_stop else 0
        return step.length > const.ZERO_STEP and self.idle < const.IDLE_STEPS


class Termination(Record):
    """Without noise a run ends where the steps do, once `confirmations` samples there agree. With noise, at `tol`."""

    def __init__(self, n: int, tol: float, confirmations: int, uses: Heuristics) -> None:
        self.tol, self.confirmations, self.uses = tol, confirmations, uses
        self.first_gradient, self.has_checked_curvature = np.zeros(n), False

    def begin(self, g: Vector) -> None:
        self.first_gradient = g

    def after_step(self, length: float) -> None:
        self.has_checked_curvature = self.has_checked_curvature and length < const.NEW_POINT

    def wants_curvature_check(self) -> bool:
        """A stationary point may be a maximum or a saddle, so each gets one set of finite differences."""
        wants, self.has_checked_curvature = not self.has_checked_curvature, True
        return wants and self.uses.negative_curvature

    def confirming_samples(self, g: Vector, space: NullSpace) -> int:
        """Those that must agree before a run ends as one without noise, at a point with the gradient g."""
        whole = max(norm(self.first_gradient * space.scales), norm(g * space.scales))
        has_stalled = space.squared_norm(g) > (const.LARGE_GRADIENT_SHARE * whole) ** 2 and self.uses.stall_confirmation
        return max(self.confirmations, const.STALL_CONFIRMATIONS * has_stalled)

    def meets_tolerance(self, x: Vector, s: Vector, scales: Vector, standard_errors: Vector) -> bool:
        """Whether each entry's step and 95% half-width are within `tol` of its scale, and of max(1, |x|)."""
        for j in range(x.size):
            allowed = self.tol * min(scales[j], max(1.0, abs(x[j])))
            if not max(const.HALF_WIDTH * standard_errors[j], abs(s[j])) <= allowed:
                return False
        return True
