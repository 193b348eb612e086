"""The normal step onto the estimated constraints (Nocedal and Wright, section 18.5), damped by their noise."""

import numpy as np

from itsqp_exp.linalg.qp.active_set import ActiveSet
from itsqp_exp.linalg.vectors import add_scaled, clip, copy, divide, dot, excess, norm, pick, rows_times, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.newton.point import Point
from itsqp_exp.solvers.auto.sampled_newton import constants as const
from itsqp_exp.solvers.auto.sampled_newton.kalman import KalmanFilter
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.noisy_rank import NoisyRank


class NormalStep(Record):
    """Lengths are in `scales`, which the caller keeps up to date.

    After `measure`, `distance` is that from the rows, taken one by one, and `is_violated` says whether a violation is
    beyond noise and rounding error. After `compute`, the step of this `length` ends at `x`, with linearized `c`.
    """

    def __init__(self, it: Iterate, scales: Vector, uses: Heuristics) -> None:
        self.scales, self.uses, self.rank, self.qp = scales, uses, NoisyRank(it.m, it.n), ActiveSet(it.m, it.n)
        self.lower, self.upper = it.region.lower.copy(), it.region.upper.copy()
        self.row_lengths, self.errors, self.violations, self.is_near, self.c, self.work = np.zeros((6, it.m))
        self.is_equality = 1.0 * (it.c_lower == it.c_upper)
        self.p, self.x = np.zeros((2, it.n))
        self.length, self.distance, self.is_violated = 0.0, 0.0, False

    def fix_working_set(self, it: Iterate, working_set: Vector) -> None:
        """Treat these constraints and bounds as equalities."""
        pick(working_set, it.region.lower, it.region.upper, it.region.lower, self.lower)
        pick(working_set, it.region.lower, it.region.upper, it.region.upper, self.upper)

    def distance_of(self, c: Vector) -> float:
        """By the rows' lengths at the last `measure`."""
        outside = excess(c, self.lower[: c.size], self.upper[: c.size], self.work)
        return norm(divide(outside, self.row_lengths, outside))

    def distance_by_noise(self) -> float:
        return norm(self.errors * self.is_near / self.row_lengths)

    def gap(self) -> float:
        """How far the point is from the constraints, by the larger of the two measures."""
        return max(self.length, self.distance)

    @compiled_once
    def measure(self, estimate: KalmanFilter) -> None:
        m, self.is_violated = self.c.size, False
        excess(estimate.c, self.lower[:m], self.upper[:m], self.violations)
        for i in range(m):
            row, self.errors[i] = estimate.J[i] * self.scales, estimate.standard_error(i)
            squared = dot(row, row) + estimate.row_variance(i, self.scales) * estimate.J_share
            self.row_lengths[i] = max(1e-150, np.sqrt(squared))
            slack = min(estimate.c[i] - self.lower[i], self.upper[i] - estimate.c[i])
            allowed = const.CLEAR_VIOLATION * self.errors[i] + const.ROUNDING * self.row_lengths[i]
            self.is_near[i], self.is_violated = 1.0 * (slack <= allowed), self.is_violated or -slack > allowed
        self.distance = self.distance_of(estimate.c)

    @compiled_once
    def compute(self, estimate: KalmanFilter, damping: float, radius: float) -> float:
        """The least-squares step within the bounds, damped until it is within the radius. Returns the damping."""
        qp, m = self.qp, self.c.size
        self.measure(estimate)
        candidates = self.is_near if self.uses.rank_truncation else np.zeros(m)
        self.rank.truncate(
            estimate.J, estimate.J_variance, estimate.J_share, self.scales, self.is_equality, candidates,
            self.violations, self.errors,
        )  # fmt: skip
        copy(self.scales, qp.scales)
        for _ in range(const.DAMPING_TRIALS):
            qp.centre(estimate.c, estimate.x, self.lower, self.upper)
            for i in range(m):
                own = max(const.LEAST_DAMPING, damping * (const.EXACT_ROW_DAMPING if self.errors[i] == 0.0 else 1.0))
                by_noise = self.errors[i] / const.NOISE_STEP if self.uses.noise_damping else 0.0
                weight = 1.0 / np.hypot(own * self.row_lengths[i], by_noise)
                scaled(weight, self.rank.J[i], qp.rows[i])
                qp.lower[i], qp.upper[i] = weight * qp.lower[i], weight * qp.upper[i]
            qp.normalize()
            self.length = norm(qp.damped(1.0, True, self.p) / self.scales)
            if not self.length > radius:
                break
            damping = max(const.FIRST_DAMPING, const.DAMPING_FACTOR * damping)
        pick(qp.working_set[m:], self.lower[m:], self.upper[m:], add_scaled(estimate.x, 1.0, self.p, self.x), self.x)
        clip(self.x, self.lower[m:], self.upper[m:], self.x)
        add_scaled(estimate.c, 1.0, rows_times(estimate.J, self.p, self.c), self.c)
        return damping

    def write_end(self, out: Point) -> None:
        """The step's end, which counts as meeting its constraints."""
        m = self.c.size
        copy(self.x, out.x)
        clip(self.c, self.lower[:m], self.upper[:m], out.c)
        for i in range(m):
            copy(self.rank.J[i], out.J[i])
