"""Keeps the search on the constraints. It draws no sample."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, copy, divide, draw_normal, fill, multiply, norm
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.feasibility import BOUND_PUSH, NEAR_ROUNDING, Feasibility

# Where restoration fails, it starts again this far from x0, in the variables' sizes.
RESTARTS = (0.0, 0.03, 0.1, 0.3, 1.0, 3.0, 0.03, 0.3, 3.0)
BETTER = 0.9  # A violation counts as lowered at this share.
FIRST_STEPS, BENDING_STEPS, LAST_STEPS = 200, 10, 100
# Distances from the constraints, in the variables' sizes: beyond the first is outside, within the second is on.
OUTSIDE, ON = 1e-6, 1e-12
# Restoration goes on for further rounds while each leaves less than this share, as with an inexact Jacobian.
BENDING_ROUNDS, CLOSING = 5, 0.01
LEVEL = 1.001  # Outside, a step may raise the violation by this factor, to move along a set of least violation.
BENT = 0.5  # The way back to the constraints may be this share of a step.
# A row is degenerate if its multiplier times its size exceeds the gradient by this factor. Its size is its change over
# the variables' sizes, to second order, with the curvature measured over this distance. Its margin is a share of that.
BLOWN_UP, NUDGE, MARGIN = 1e6, 0.01, 1e-10
SHRUNK = 0.1  # A margin follows its row's size once that has fallen to this share.
NEEDLESS = 1e-7  # Margins are dropped at the end if that moves the point by less than this.
# A slow approach first takes this share of the way, and moves that share by these factors.
FIRST_SHARE, BOLDER, SHYER, LEAST_SHARE = 0.5, 2.0, 0.25, 1e-9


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
        self.sizes, self.work, self.x0 = self.feasibility.steps.scales, np.zeros(it.n), it.x.copy()
        self.starts, self.share = 0, 0.0  # The share is positive in a slow approach.

    def leave_bounds(self, it: Iterate) -> None:
        """A start on a bound is often a point where a function is singular, or a derivative zero."""
        for j in range(it.n):
            margin = BOUND_PUSH * min(it.x_upper[j] - it.x_lower[j], self.sizes[j])
            it.x[j] += margin if it.x[j] == it.x_lower[j] else -margin if it.x[j] == it.x_upper[j] else 0.0

    def near(self, it: Iterate, x: Vector, distance: float) -> Vector:
        """A random point, in `trial`."""
        return add_scaled(x, distance, multiply(draw_normal(it.rng, self.work), self.sizes, self.work), self.trial.x)

    def start_elsewhere(self, it: Iterate) -> Vector:
        """For an x0 where the gradient is not finite. `it.x` becomes NaN once the attempts are spent."""
        if self.starts == len(RESTARTS):
            return fill(np.nan, it.x)
        it.x = it.region.inside(self.near(it, self.x0, RESTARTS[self.starts]))
        self.starts += 1
        self.leave_bounds(it)
        return it.x

    @compiled_once
    def find_feasible(self, it: Iterate) -> None:
        """Put `trial` on the constraints, from `it.x`; failing that, at the least violation found."""
        reach, best = np.sqrt(it.n), self.here
        copy(it.x, self.x0)
        self.leave_bounds(it)
        for attempt in range(len(RESTARTS)):
            self.feasibility.pull_back(it, self.near(it, it.x, RESTARTS[attempt]), reach, FIRST_STEPS)
            self.note_trial(it)
            if attempt == 0 or self.trial.violation < BETTER * best.violation or np.isnan(best.violation):
                best.assign(self.trial)
            if best.distance <= NEAR_ROUNDING * reach:
                break
        self.trial.assign(best)

    @compiled_once
    def go_on_restoring(self, it: Iterate) -> bool:
        """After `find_feasible` has failed. Unless this succeeds, `trial` stays as it was."""
        self.feasibility.pull_back(it, self.trial.x, np.sqrt(it.n), FIRST_STEPS)
        self.note_trial(it)
        has_arrived = self.trial.distance <= NEAR_ROUNDING * np.sqrt(it.n)
        if not has_arrived:
            self.trial.assign(self.here)
        return bool(has_arrived)

    def approach_slowly(self, it: Iterate) -> None:
        """Where the gradient is not finite at the first feasible point: go back to x0, and close in by margins."""
        if self.is_approaching():
            it.x, it.moved = fill(np.nan, self.work), True
        self.share = FIRST_SHARE
        self.feasibility.restore(it, copy(self.x0, self.trial.x), 0.0, 0)
        self.note_trial(it)

    def is_approaching(self) -> bool:
        return self.share > 0.0

    @compiled_once
    def tighten(self, it: Iterate) -> None:
        """In a slow approach, set the margins that the next step is to meet."""
        feasibility, here = self.feasibility, self.here
        if not self.is_approaching():
            return
        for i in range(it.m):
            violation = max(0.0, it.c_lower[i] - here.c[i], here.c[i] - it.c_upper[i])
            feasibility.margins[i] = (1.0 - self.share) * violation
        self.remeasure(it)

    def remeasure(self, it: Iterate) -> None:
        """After a change of margins."""
        feasibility, here = self.feasibility, self.here
        feasibility.release(it)
        feasibility.steps.load(it.jacobian_at(here.x, feasibility.c))
        here.distance, here.violation = feasibility.violation(here.c, False), feasibility.violation(here.c, True)

    def after_trial(self, is_finite: bool) -> None:
        if self.is_approaching():
            has_arrived = is_finite and self.share == 1.0 and not self.trial.is_outside()
            share = min(1.0, BOLDER * self.share) if is_finite else max(LEAST_SHARE, SHYER * self.share)
            self.share = 0.0 if has_arrived else share

    def accept(self) -> None:
        self.here.assign(self.trial)

    def note_trial(self, it: Iterate) -> None:
        """Complete `trial` after a restoration."""
        feasibility, trial = self.feasibility, self.trial
        it.trial_J.write_to(trial.J)
        feasibility.release(it)
        copy(feasibility.c, trial.c)
        trial.distance, trial.violation = feasibility.violation(trial.c, False), feasibility.violation(trial.c, True)

    @compiled_once
    def bend(self, it: Iterate, end: Vector, side: Vector, length: float) -> bool:
        """Put `trial` on the limits with these sides, near the `end` of a step of this length, if that can be."""
        feasibility, here, trial = self.feasibility, self.here, self.trial
        copy(it.region.inside(end), trial.x)
        if it.m == 0:
            return True
        feasibility.hold(it, side)
        feasibility.own_units = here.is_outside()
        before = length
        for _ in range(BENDING_ROUNDS):
            feasibility.restore(it, trial.x, max(length, here.distance), BENDING_STEPS)
            if not ON < feasibility.distance < CLOSING * before:
                break
            before = feasibility.distance
        self.note_trial(it)
        if here.is_outside() and trial.violation <= LEVEL * here.violation:
            return True
        bent = norm(divide(add_scaled(trial.x, -1.0, end, self.work), self.sizes, self.work))
        is_near = bent <= BENT * length + 2.0 * here.distance + NEAR_ROUNDING
        return is_near and feasibility.distance <= max(ON, here.distance, min(OUTSIDE, CLOSING**2 * length))

    def trial_is_nearer(self) -> bool:
        return self.here.is_outside() and self.trial.violation < BETTER * self.here.violation

    @compiled_once
    def widen(self, it: Iterate, y: Vector, g: Vector) -> bool:
        """Give a margin to the rows whose multipliers have blown up beside the gradient. False if none has.

        The constraints are degenerate there, and a stationary point may exist only just beside them.
        """
        margins, found = self.feasibility.margins, False
        if it.m == 0 or self.is_approaching():
            return False
        sizes, slope = self.row_sizes(it), norm(multiply(g, self.sizes, self.work))
        for i in range(it.m):
            if margins[i] == 0.0 and BLOWN_UP * slope < abs(y[i]) * sizes[i] < np.inf:
                margins[i], found = MARGIN * sizes[i], True
        if found:
            self.remeasure(it)
        return found

    @compiled_once
    def narrow(self, it: Iterate) -> None:
        """Shrink the margins of rows that have become much smaller since they were widened."""
        margins = self.feasibility.margins
        if norm(margins) > 0.0 and not self.is_approaching():
            wanted = MARGIN * self.row_sizes(it)
            for i in range(it.m):
                margins[i] = wanted[i] if 0.0 < wanted[i] < SHRUNK * margins[i] else margins[i]
            self.remeasure(it)

    @compiled_once
    def row_sizes(self, it: Iterate) -> Vector:
        """It overwrites `trial`."""
        here, trial, sizes = self.here, self.trial, np.empty(it.m)
        it.jacobian_at(self.near(it, here.x, NUDGE), trial.c).write_to(trial.J)
        for i in range(it.m):
            turn = norm(multiply(add_scaled(trial.J[i], -1.0, here.J[i], self.work), self.sizes, self.work))
            sizes[i] = norm(multiply(here.J[i], self.sizes, self.work)) + turn / NUDGE
        return sizes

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
