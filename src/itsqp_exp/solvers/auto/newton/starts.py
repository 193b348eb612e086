"""Starting points near x0, for when x0 itself will not do."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, draw_normal, fill, multiply
from itsqp_exp.native.record import Record, Vector
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.newton import constants as const
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.bound_push import BOUND_PUSH


class StartingPoints(Record):
    """`scales` are the variables', which the caller keeps up to date."""

    def __init__(self, x0: Vector, scales: Vector, uses: Heuristics) -> None:
        self.x0, self.scales, self.uses, self.work = x0.copy(), scales, uses, np.zeros(x0.size)
        self.attempts = len(const.RESTART_DISTANCES) if uses.random_restarts else 1
        self.undefined = 0  # Starts at which the gradient was not finite.

    def push_off_bounds(self, it: Iterate) -> None:
        """A start on a bound is often a point where a function is singular, or a derivative zero."""
        for j in range(it.n if self.uses.bound_push else 0):
            push = BOUND_PUSH * min(it.x_upper[j] - it.x_lower[j], self.scales[j])
            it.x[j] += push if it.x[j] == it.x_lower[j] else -push if it.x[j] == it.x_upper[j] else 0.0

    def random_point(self, it: Iterate, x: Vector, distance: float) -> Vector:
        """Near x; valid until the next call."""
        return add_scaled(x, distance, multiply(draw_normal(it.rng, self.work), self.scales, self.work), self.work)

    def restart(self, it: Iterate, x: Vector, attempt: int) -> Vector:
        """The start of an attempt, which is x itself for the first."""
        return self.random_point(it, x, const.RESTART_DISTANCES[attempt])

    def recover_from_undefined(self, it: Iterate) -> Vector:
        """Move `it.x` from a start where the gradient is not finite. It becomes NaN once the attempts are spent."""
        if self.undefined == self.attempts:
            return fill(np.nan, it.x)
        it.x = it.region.inside(self.restart(it, self.x0, self.undefined))
        self.undefined += 1
        self.push_off_bounds(it)
        return it.x
