"""Keeps the search on the constraints. It draws no sample."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, copy, divide, draw_normal, fill, multiply, norm
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.feasibility import BOUND_PUSH, NEAR_ROUNDING, Feasibility
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.newton.knobs import Knobs

# Where restoration fails, it starts again this far from x0, in the variables' sizes.
RESTARTS = (0.0, 0.03, 0.1, 0.3, 1.0, 3.0, 0.03, 0.3, 3.0)
BETTER = 0.9  # A violation counts as lowered at this share.
FIRST_STEPS, BENDING_STEPS, LAST_STEPS = 200, 10, 100
# Distances from the constraints, in the variables' sizes: beyond the first a point is outside, within the second on them.
OUTSIDE, ON = 1e-8, 1e-12
LEVEL = 1.001  # Outside, a step may raise the violation by this factor, to move along a set of least violation.
NEEDLESS = 1e-7
NUDGE = 0.01  # The constraints' curvature is measured over this distance.


class Position(Record):
    """A point, with c and J there. `distance` is from the constraints, and `violation` is in their own units."""

    def __init__(self, m: int, n: int) -> None:
        self.x, self.c, self.J = np.zeros(n), np.zeros(m), np.zeros((m, n))
        self.distance, self.violation = 0.0, 0.0

    def assign(self, other: "Position") -> None:
        copy(other.x, self.x)
        copy(other.c, self.c)
        for i in range(self.c.size):
            copy(other.J[i], self.J[i])
        self.distance, self.violation = other.distance, other.violation

    def is_outside(self) -> bool:
        return self.distance > OUTSIDE


class Guide(Record):
    """Holds the present point and the trial point. Lengths are in `sizes`, which the caller keeps up to date."""

    def __init__(self, it: Iterate) -> None:
        self.feasibility, self.here, self.trial = Feasibility(it), Position(it.m, it.n), Position(it.m, it.n)
        self.sizes, self.work = self.feasibility.steps.units, np.zeros(it.n)
        self.k = Knobs()

    def leave_bounds(self, it: Iterate) -> None:
        """A start on a bound is often a point where a function is singular, or a derivative zero."""
        for j in range(it.n):
            margin = BOUND_PUSH * min(it.x_upper[j] - it.x_lower[j], self.sizes[j])
            it.x[j] += margin if it.x[j] == it.x_lower[j] else -margin if it.x[j] == it.x_upper[j] else 0.0

    def near(self, it: Iterate, x: Vector, distance: float) -> Vector:
        """A random point, in `trial`."""
        return add_scaled(x, distance, multiply(draw_normal(it.rng, self.work), self.sizes, self.work), self.trial.x)

    @compiled_once
    def find_feasible(self, it: Iterate) -> None:
        """Put `here` on the constraints, from `it.x`; failing that, at the least violation found."""
        reach = np.sqrt(it.n)
        for attempt in range(len(RESTARTS)):
            self.feasibility.pull_back(it, self.near(it, it.x, RESTARTS[attempt]), reach, FIRST_STEPS)
            self.note_trial(it)
            if attempt == 0 or not self.trial.violation >= BETTER * self.here.violation:
                if attempt == 0 or np.isfinite(self.trial.violation):
                    self.here.assign(self.trial)
            if self.here.distance <= NEAR_ROUNDING * reach:
                return

    def note_trial(self, it: Iterate) -> None:
        """Complete `trial` after a restoration."""
        feasibility, trial = self.feasibility, self.trial
        it._other_J.write_to(trial.J)
        feasibility.release(it)
        copy(feasibility.c, trial.c)
        trial.distance, trial.violation = feasibility.violation(trial.c, False), feasibility.violation(trial.c, True)

    @compiled_once
    def bend(self, it: Iterate, end: Vector, side: Vector, length: float) -> bool:
        """Put `trial` on the limits with these sides, near the `end` of a step of this length, if that can be."""
        feasibility, here, trial = self.feasibility, self.here, self.trial
        copy(it._region.inside(end), trial.x)
        if it.m == 0:
            return True
        feasibility.hold(it, side)
        feasibility.own_units = here.is_outside()
        feasibility.restore(it, trial.x, max(length, here.distance), BENDING_STEPS)
        self.note_trial(it)
        if here.is_outside() and trial.violation <= LEVEL * here.violation:
            return True
        bent = norm(divide(add_scaled(trial.x, -1.0, end, self.work), self.sizes, self.work))
        is_near = bent <= self.k.bend * length + 2.0 * here.distance + OUTSIDE / 100.0
        return is_near and feasibility.distance <= max(ON, here.distance)

    def trial_is_nearer(self) -> bool:
        return self.here.is_outside() and self.trial.violation < BETTER * self.here.violation

    @compiled_once
    def widen(self, it: Iterate, y: Vector, slope: float) -> bool:
        """Give a margin to the rows whose multipliers have blown up beside the gradient's length. False if none has.

        The constraints are degenerate there, and a stationary point may exist only just beside them.
        """
        here, trial, margins, found = self.here, self.trial, self.feasibility.margins, False
        it.jacobian_at(self.near(it, here.x, NUDGE), trial.c).write_to(trial.J)
        for i in range(it.m):
            turn = norm(multiply(add_scaled(trial.J[i], -1.0, here.J[i], self.work), self.sizes, self.work))
            size = norm(multiply(here.J[i], self.sizes, self.work)) + turn / NUDGE
            if margins[i] == 0.0 and self.k.big * slope < abs(y[i]) * size < np.inf:
                margins[i], found = self.k.margin * size, True
        self.feasibility.release(it)
        return found

    @compiled_once
    def end(self, it: Iterate) -> None:
        """Pull `it.x` onto the constraints; without their margins, if that hardly moves it."""
        feasibility, exact = self.feasibility, self.trial.x
        feasibility.release(it)
        feasibility.pull_back(it, it.x, np.sqrt(it.n), LAST_STEPS)
        if norm(feasibility.margins) > 0.0:
            margins = feasibility.margins.copy()
            fill(0.0, feasibility.margins)
            feasibility.release(it)
            feasibility.pull_back(it, copy(it.x, exact), np.sqrt(it.n), LAST_STEPS)
            if feasibility.length(add_scaled(exact, -1.0, it.x, self.work)) <= NEEDLESS:
                copy(exact, it.x)
            copy(margins, feasibility.margins)
