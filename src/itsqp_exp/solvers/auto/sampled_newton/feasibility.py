"""The feasibility phase: Levenberg and Marquardt's method on the sampled constraints, with random restarts."""

import numpy as np

from itsqp_exp.linalg.vectors import copy, norm
from itsqp_exp.native.record import Record, compiled_once
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.newton.constants import LOWER_VIOLATION
from itsqp_exp.solvers.auto.newton.starts import StartingPoints
from itsqp_exp.solvers.auto.sampled_newton import constants as const
from itsqp_exp.solvers.auto.sampled_newton.constraint_batch import ConstraintBatch
from itsqp_exp.solvers.auto.sampled_newton.kalman import KalmanFilter
from itsqp_exp.solvers.auto.sampled_newton.normal_step import NormalStep
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.levenberg_marquardt import SUFFICIENT_GAIN


class FeasibilityPhase(Record):
    """`point` and `batch_size` are those of the next batch. It leaves the caller's estimate at the best point found."""

    def __init__(self, it: Iterate, starts: StartingPoints, uses: Heuristics) -> None:
        self.starts, self.candidate, self.best = starts, KalmanFilter(it.m, it.n, uses), KalmanFilter(it.m, it.n, uses)
        self.point, self.x0, self.batch_size = np.zeros(it.n), np.zeros(it.n), const.LEAST_BATCH
        self.attempts, self.began, self.stalls, self.least_violation = 0, 0, 0, np.inf
        self.damping, self.radius = 0.0, 0.0

    def begin(self, it: Iterate, estimate: KalmanFilter) -> None:
        self.starts.push_off_bounds(it)
        copy(it.x, self.x0)
        self.restart(it, estimate)

    def restart(self, it: Iterate, estimate: KalmanFilter) -> None:
        copy(it.region.inside(self.starts.restart(it, self.x0, self.attempts)), self.point)
        estimate.clear()
        self.attempts += 1
        self.begin_attempt(it, 4 * const.LEAST_BATCH)

    def resume(self, it: Iterate, estimate: KalmanFilter) -> None:
        """From the estimate's point, after the main loop has left the constraints; with no restart."""
        copy(estimate.x, self.point)
        self.attempts, self.least_violation = self.starts.attempts, np.inf
        self.best.assign(estimate)
        self.begin_attempt(it, 2 * const.LEAST_BATCH)

    def begin_attempt(self, it: Iterate, batch_size: int) -> None:
        self.began, self.stalls, self.damping, self.radius, self.batch_size = it.k, 0, 0.0, np.sqrt(it.n), batch_size

    @compiled_once
    def advance(
        self, it: Iterate, batch: ConstraintBatch, is_finite: bool, estimate: KalmanFilter, normal: NormalStep
    ) -> bool:
        """Take the batch at `point`. True when the phase is over."""
        if estimate.has_estimate():
            self.test_step(it, batch, is_finite, estimate, normal)
        elif is_finite:
            estimate.move_to(batch, normal.scales)
        if estimate.has_estimate():
            self.damping = normal.compute(estimate, self.damping, self.radius) / const.DAMPING_FACTOR**2
            self.damping *= self.damping > const.FIRST_DAMPING
            if not normal.is_violated or normal.gap() < const.NEARLY_FEASIBLE:
                return True
            if self.stalls < const.MAX_STALLS and it.k - self.began < const.ATTEMPT_SHARE * it.budget:
                copy(normal.x, self.point)
                return False
            if norm(normal.violations) < LOWER_VIOLATION * self.least_violation:
                self.least_violation = norm(normal.violations)
                self.best.assign(estimate)
        if self.attempts < self.starts.attempts and it.k < const.PHASE_SHARE * it.budget:
            self.restart(it, estimate)
            return False
        estimate.assign(self.best)
        return True

    def test_step(
        self, it: Iterate, batch: ConstraintBatch, is_finite: bool, estimate: KalmanFilter, normal: NormalStep
    ) -> None:
        """Accept the last normal step unless it has clearly failed, and adapt the radius and the batch."""
        predicted, gain = normal.distance - normal.distance_of(normal.c), -np.inf
        if is_finite:
            self.candidate.assign(estimate)
            self.candidate.move_to(batch, normal.scales)
            gain = normal.distance - normal.distance_of(self.candidate.c)
        by_noise = normal.distance_by_noise()
        self.stalls = self.stalls + 1 if gain < const.STALLED_GAIN * normal.distance + by_noise else 0
        larger = max(2 * const.LEAST_BATCH, min(2 * self.batch_size, int(const.LARGEST_BATCH_SHARE * it.budget)))
        if predicted > 0.0 and gain > SUFFICIENT_GAIN * predicted - by_noise:
            estimate.assign(self.candidate)
            self.batch_size = max(const.LEAST_BATCH, self.batch_size // 2) if self.stalls == 0 else larger
            if gain > 0.5 * predicted:
                self.radius = max(self.radius, const.RADIUS_FACTOR * normal.length)
            return
        if is_finite:
            estimate.stay(batch, normal.scales)
        self.batch_size, self.radius = larger, normal.length / const.RADIUS_FACTOR
