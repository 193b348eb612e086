"""Variable scaling, learned from gradients at random points near x."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, copy, dot, draw_normal, fill, multiply, norm_inf
from itsqp_exp.native.record import Record, Vector, compiled_once, jitable
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.scaled_gradient import constants as const
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.moments import Moments


class Equilibration(Record):
    """Equilibrates the Lagrangian's Hessian (Ruiz, 2001), from random products with it, in rounds of a few samples.

    A variable's curvature is the deviation of its entry of the gradient over its own deviation. Noise counts as
    curvature, so a noisy entry takes short steps, and no sample needs repeating. The scales' geometric mean stays 1.
    A budget too small for the narrow rounds keeps the given scales.
    """

    def __init__(self, it: Iterate, learns: bool, uses: Heuristics) -> None:
        self.scales, self.curvature = np.ones(it.n), 0.0  # The latter is that of a typical variable, once scaled.
        self.y, self.row_lengths = np.zeros(it.m), np.ones(it.m)
        self.work_m, self.uses = np.zeros(it.m), uses
        self.points, self.gradients, self.lagrangians = Moments(it.n), Moments(it.n), Moments(it.n)
        self.point, self.g, self.work = np.zeros((3, it.n))
        sizes = np.array(const.ROUND_SIZES, np.int64)
        self.round_sizes = sizes[np.cumsum(sizes) <= const.BUDGET_SHARE * it.budget]
        self.due = 0 if learns and self.round_sizes.size > const.NARROW_ROUNDS else it.budget
        self.is_first = True
        self.round, self.count, self.failures, self.radius_share = 0, 0, 0, const.RADIUS_GROWTH**-const.NARROW_ROUNDS

    def is_due(self, it: Iterate) -> bool:
        return it.k >= self.due

    def set_multipliers(self, y: Vector, row_lengths: Vector) -> None:
        """Call it after each round."""
        self.y, self.row_lengths = y, row_lengths

    @compiled_once
    def add_sample(self, it: Iterate) -> bool:
        """Take one sample. True if it ends a round, and so may have changed the scales."""
        point = self.random_point(it)
        g, lagrangian = it.sample_at(point, self.g), fill(0.0, self.work)
        if norm_inf(self.y) > 0.0:
            it.jacobian_at(point, self.work_m).transpose_times(self.y, lagrangian)
        if not np.isfinite(dot(add_scaled(lagrangian, 1.0, g, lagrangian), lagrangian)):
            self.radius_share, self.count, self.failures = self.radius_share / const.RADIUS_GROWTH, 0, self.failures + 1
            if self.failures == const.MAX_FAILURES:
                self.end_rounds(it)
            return False
        if self.count == 0:
            for moments in (self.lagrangians, self.points, self.gradients):
                moments.clear()
        self.count += 1
        self.lagrangians.add(lagrangian)
        self.points.add(point)
        self.gradients.add(g)
        if self.count < self.round_sizes[self.round]:
            return False
        self.update_scales(it)
        self.count, self.round, self.radius_share = 0, self.round + 1, min(1.0, const.RADIUS_GROWTH * self.radius_share)
        if self.round == self.round_sizes.size:
            self.end_rounds(it)
        return True

    def random_point(self, it: Iterate) -> Vector:
        """A random corner of a box around x, within the bounds."""
        offset = np.sign(draw_normal(it.rng, self.work)) * self.scales
        corner = add_scaled(it.x, const.SAMPLING_RADIUS * self.radius_share * self.typical_size(it), offset, self.work)
        return copy(it.region.inside(corner), self.point)

    def end_rounds(self, it: Iterate) -> None:
        self.round, self.failures, self.is_first = self.round_sizes.size - const.LATER_ROUNDS, 0, False
        self.due = (
            int(const.SPACING * it.k)
            if const.SPACING * it.k < 0.5 * it.budget and self.uses.repeated_equilibration
            else it.budget
        )

    def typical_size(self, it: Iterate) -> float:
        return float(np.exp(max(0.0, _finite_mean(np.log(np.abs(it.x) / self.scales)))))

    @compiled_once
    def update_scales(self, it: Iterate) -> None:
        """A variable in which f is linear takes its scale from its column of J, or failing that, from its slope."""
        g = self.gradients.mean(np.empty(it.n))
        is_linear = self.gradients.sum_of_squares() <= (const.CONSTANT_ENTRY * g) ** 2
        shortfall = (
            self.column_shortfall(it)
            if it.m and is_linear.any() and self.uses.column_scaling
            else fill(np.nan, self.work)
        )
        follows_column = is_linear & np.isfinite(shortfall)
        slopes = np.where(follows_column, 0.0, const.LINEAR_SLOPE * const.SAMPLING_RADIUS * self.radius_share * g)
        squared_curvatures = (
            self.lagrangians.sum_of_squares() + self.count * slopes * slopes
        ) / self.points.sum_of_squares()
        logs = 0.5 * np.log(squared_curvatures) + 2.0 * np.log(self.scales)
        level = _finite_mean(logs)
        change = _soft_threshold(0.5 * (level - logs), const.SAMPLING_ERROR / np.sqrt(self.count))
        by_column = _soft_threshold(shortfall, const.COLUMN_ERROR)
        if not self.is_first:  # Other columns may vanish at the solution, and this scale must not chase them.
            by_column = np.maximum(by_column, 0.0)
        change = np.where(follows_column, np.minimum(by_column, np.where(np.isfinite(logs), change, np.inf)), change)
        self.scales *= np.exp(change - change.sum() / it.n)
        self.curvature = float(np.exp(level)) if np.isfinite(logs).any() else 0.0

    @compiled_once
    def column_shortfall(self, it: Iterate) -> Vector:
        """The logarithm of a typical column's length over each one's, which is infinite for a column of zeros."""
        squares = fill(0.0, self.g)
        for _ in range(const.COLUMN_PRODUCTS):
            column = it.J.transpose_times(np.sign(draw_normal(it.rng, self.work_m)) / self.row_lengths, self.work)
            add_scaled(squares, 1.0, multiply(column, column, column), squares)
        logs = np.log(np.sqrt(squares) * self.scales)
        return copy(_finite_mean(logs) - logs, self.work)


@jitable
def _finite_mean(values: Vector) -> float:
    is_finite = np.isfinite(values)
    return float(np.where(is_finite, values, 0.0).sum() / max(1, is_finite.sum()))


@jitable
def _soft_threshold(change: Vector, error: float) -> Vector:
    """The part of each change that is beyond the error, up to the largest; none of one that is not finite."""
    sizes = np.minimum(const.LARGEST_CHANGE, np.maximum(0.0, np.abs(change) - error))
    return np.where(np.isfinite(change), np.sign(change) * sizes, 0.0)
