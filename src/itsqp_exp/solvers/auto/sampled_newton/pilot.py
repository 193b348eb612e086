"""Steers points onto the estimated constraints."""

import numpy as np

from itsqp_exp.linalg.qp.active_set import ActiveSet
from itsqp_exp.linalg.vectors import add_scaled, clip, copy, divide, dot, excess, norm, pick, rows_times, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.newton.guide import Position
from itsqp_exp.solvers.auto.sampled_newton.rank import Rank
from itsqp_exp.solvers.auto.sampled_newton.track import Track
from itsqp_exp.solvers.iterate import Iterate

CLEARLY = 4.0  # A violation of so many standard errors is real, and a limit within them may be active.
JITTER = 0.1  # Corrections are damped where the values' noise alone would move x by more than this, in its sizes.
FIRST_DAMPING, DAMPING_FACTOR, TRIALS = 1e-4, 4.0, 30
LEFT = 0.3  # A correction falls short if it leaves this share of the distance.
FIRMER = 1e-3  # Exact rows get this share of the damping, so that no estimate pulls a point off them.
ROUNDING = 1e-11  # Of a distance.


class Pilot(Record):
    """After `aim`, `p` is the correction, `length` its length, and `distance` that from the rows one by one.

    Lengths are in `sizes`, which the caller keeps up to date.
    """

    def __init__(self, it: Iterate, sizes: Vector) -> None:
        self.sizes, self.rank, self.steps = sizes, Rank(it.m, it.n), ActiveSet(it.m, it.n)
        self.lower, self.upper = np.zeros((2, it.m + it.n))
        self.lengths, self.errors, self.weights, self.violations, self.is_near, self.c = np.zeros((6, it.m))
        self.is_equality = 1.0 * (it.c_lower == it.c_upper)
        self.p, self.x = np.zeros((2, it.n))
        self.length, self.distance, self.is_off = 0.0, 0.0, False

    def hold(self, it: Iterate, side: Vector) -> None:
        """Treat the limits with these sides as equalities."""
        pick(side, it.region.lower, it.region.upper, it.region.lower, self.lower)
        pick(side, it.region.lower, it.region.upper, it.region.upper, self.upper)

    def distance_of(self, c: Vector) -> float:
        """By the rows' lengths at the last `aim`."""
        return norm(
            divide(excess(c, self.lower[: c.size], self.upper[: c.size], self.weights), self.lengths, self.weights)
        )

    def chance_distance(self) -> float:
        return norm(self.errors * self.is_near / self.lengths)

    @compiled_once
    def measure(self, track: Track) -> None:
        """`is_off` if a violation is beyond both noise and rounding error."""
        m, self.is_off = self.c.size, False
        excess(track.c, self.lower[:m], self.upper[:m], self.violations)
        for i in range(m):
            row, error = track.J[i] * self.sizes, track.error(i)
            self.lengths[i] = max(1e-150, np.sqrt(dot(row, row) + track.row_variance(i, self.sizes) * track.J_spread))
            self.errors[i], room = error, min(track.c[i] - self.lower[i], self.upper[i] - track.c[i])
            allowed = CLEARLY * error + ROUNDING * self.lengths[i]
            self.is_near[i], self.is_off = 1.0 * (room <= allowed), self.is_off or -room > allowed
        self.distance = self.distance_of(track.c)

    @compiled_once
    def aim(self, track: Track, damping: float, reach: float) -> float:
        """The least-squares step within the bounds, damped until it is within reach. Returns the damping."""
        steps, m = self.steps, self.c.size
        self.measure(track)
        self.rank.resolve(track, self.sizes, self.is_equality, self.is_near, self.violations)
        copy(self.sizes, steps.scales)
        for _ in range(TRIALS):
            steps.centre(track.c, track.x, self.lower, self.upper)
            for i in range(m):
                weight = 1.0 / np.hypot(
                    max(1e-6, damping * (FIRMER if self.errors[i] == 0.0 else 1.0)) * self.lengths[i],
                    self.errors[i] / JITTER,
                )
                scaled(weight, self.rank.J[i], steps.rows[i])
                steps.lower[i], steps.upper[i] = weight * steps.lower[i], weight * steps.upper[i]
            steps.normalize()
            self.length = norm(steps.damped(1.0, True, self.p) / self.sizes)
            if not self.length > reach:
                break
            damping = max(FIRST_DAMPING, DAMPING_FACTOR * damping)
        pick(steps.working_set[m:], self.lower[m:], self.upper[m:], add_scaled(track.x, 1.0, self.p, self.x), self.x)
        clip(self.x, self.lower[m:], self.upper[m:], self.x)
        add_scaled(track.c, 1.0, rows_times(track.J, self.p, self.c), self.c)
        return damping

    def falls_short(self) -> bool:
        """After `aim`: whether much of the distance is left even to first order."""
        return self.distance_of(self.c) > LEFT * self.distance + self.chance_distance() + ROUNDING

    def write(self, here: Position) -> None:
        """The corrected point, which counts as being on the limits that it is to meet."""
        m = self.c.size
        copy(self.x, here.x)
        clip(self.c, self.lower[:m], self.upper[:m], here.c)
        for i in range(m):
            copy(self.rank.J[i], here.J[i])
