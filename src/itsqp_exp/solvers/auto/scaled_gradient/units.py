"""The diagonal metric: a unit for each variable, learned from gradients in a small cloud of points around x."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, copy, dot, draw_normal, fill, multiply, norm_inf
from itsqp_exp.native.record import Record, Vector, compiled_once, jitable
from itsqp_exp.solvers.iterate import Iterate

# The samples of each round. The first survey takes all rounds, and the later ones the last two.
ROUNDS, LATER_ROUNDS = (4, 4, 4, 4, 4, 4, 8, 8, 16), 2
SHARE = 0.25  # Of the budget, that the first survey may take. It leaves out rounds to fit.
SPACING = 2.0  # A survey begins at this many times the step at which the last one ended, until half of the budget.
# The cloud's radius, as a share of a typical entry. While the units are unknown it is smaller, and widens each round.
RADIUS, WIDENING, NARROW_ROUNDS = 0.03, 5.0, 4
MAX_FAILURES = 6  # A survey ends once it has had to narrow its cloud this often, for a function that is not finite.
SLOPE = 0.1  # An entry that is linear counts as if it changed by this share over a typical distance.
LARGEST_CHANGE = 4.0  # Of a unit's logarithm, in one round.
DOUBT = 0.5  # The sampling error of that change, times the root of the round's samples.
ROUNDING = 1e-12  # An entry that scatters by less than this share of itself is constant.
COLUMN_PROBES, COLUMN_DOUBT = 8, 0.5  # Products that estimate the columns' lengths, and the error of their logarithms.


class Scatter(Record):
    """The mean of some vectors, and the sums of their squared deviations, by Welford's updates."""

    def __init__(self, n: int) -> None:
        self.mean, self.squares = np.zeros((2, n))

    def add(self, value: Vector, count: int) -> None:
        """`value`, which is spoilt, is vector number `count`; number 1 starts afresh."""
        if count == 1:
            copy(value, self.mean)
            fill(0.0, self.squares)
            return
        deviation = add_scaled(value, -1.0, self.mean, value)
        add_scaled(self.mean, 1.0 / count, deviation, self.mean)
        add_scaled(self.squares, 1.0 - 1.0 / count, multiply(deviation, deviation, value), self.squares)


class Survey(Record):
    """Ruiz's equilibration of the Lagrangian's Hessian, on random products with it.

    A variable's curvature is the scatter of its entry of the gradient over its own scatter. Noise counts as
    curvature, so a noisy entry takes short steps, and no sample needs repeating. The units' geometric mean stays 1.
    A budget too small for the narrow rounds gets no survey.
    """

    def __init__(self, it: Iterate, learns: bool) -> None:
        self.units, self.curvature = np.ones(it.n), 0.0  # The latter is that of a typical variable, in its unit.
        self.y, self.row_lengths = np.zeros(it.m), np.ones(it.m)  # The caller brings them up to date after each round.
        self.work_m = np.zeros(it.m)
        self.points, self.gradients, self.forces = Scatter(it.n), Scatter(it.n), Scatter(it.n)
        self.probe, self.g, self.work = np.zeros((3, it.n))
        self.sizes = np.array(ROUNDS, np.int64)[np.cumsum(ROUNDS) <= SHARE * it.budget]
        self.due = 0 if learns and self.sizes.size > NARROW_ROUNDS else it.budget
        self.is_first = True
        self.round, self.count, self.failures, self.narrowing = 0, 0, 0, WIDENING**-NARROW_ROUNDS

    def is_due(self, it: Iterate) -> bool:
        return it.k >= self.due

    @compiled_once
    def sample(self, it: Iterate) -> bool:
        """Take one sample. True if it ends a round, and so may have changed the units."""
        probe = self.place_probe(it)
        g, force = it.sample_at(probe, self.g), fill(0.0, self.work)
        if norm_inf(self.y) > 0.0:
            it.jacobian_at(probe, self.work_m).transpose_times(self.y, force)
        if not np.isfinite(dot(add_scaled(force, 1.0, g, force), force)):
            self.narrowing, self.count, self.failures = self.narrowing / WIDENING, 0, self.failures + 1
            if self.failures == MAX_FAILURES:
                self.close(it)
            return False
        self.count += 1
        self.forces.add(force, self.count)
        self.points.add(probe, self.count)
        self.gradients.add(g, self.count)
        if self.count < self.sizes[self.round]:
            return False
        self.revise_units(it)
        self.count, self.round, self.narrowing = 0, self.round + 1, min(1.0, WIDENING * self.narrowing)
        if self.round == self.sizes.size:
            self.close(it)
        return True

    def place_probe(self, it: Iterate) -> Vector:
        """A random corner of the cloud, within the bounds."""
        offset = np.sign(draw_normal(it.rng, self.work)) * self.units
        corner = add_scaled(it.x, RADIUS * self.narrowing * self.typical_size(it), offset, self.work)
        return copy(it.region.inside(corner), self.probe)

    def close(self, it: Iterate) -> None:
        self.round, self.failures, self.is_first = self.sizes.size - LATER_ROUNDS, 0, False
        self.due = int(SPACING * it.k) if SPACING * it.k < 0.5 * it.budget else it.budget

    def typical_size(self, it: Iterate) -> float:
        return float(np.exp(max(0.0, _finite_mean(np.log(np.abs(it.x) / self.units)))))

    @compiled_once
    def revise_units(self, it: Iterate) -> None:
        """A variable in which f is linear takes its unit from its column of J, or failing that, from its slope."""
        is_linear = self.gradients.squares <= (ROUNDING * self.gradients.mean) ** 2
        shortfall = self.column_shortfall(it) if it.m and is_linear.any() else fill(np.nan, self.work)
        follows_column = is_linear & np.isfinite(shortfall)
        slopes = np.where(follows_column, 0.0, SLOPE * RADIUS * self.narrowing * self.gradients.mean)
        squared_curvatures = (self.forces.squares + self.count * slopes * slopes) / self.points.squares
        logs = 0.5 * np.log(squared_curvatures) + 2.0 * np.log(self.units)
        level = _finite_mean(logs)
        change = _beyond(0.5 * (level - logs), DOUBT / np.sqrt(self.count))
        by_column = _beyond(shortfall, COLUMN_DOUBT)
        if not self.is_first:  # Other columns may vanish at the solution, and this unit must not chase them.
            by_column = np.maximum(by_column, 0.0)
        change = np.where(follows_column, np.minimum(by_column, np.where(np.isfinite(logs), change, np.inf)), change)
        self.units *= np.exp(change - change.sum() / it.n)
        self.curvature = float(np.exp(level)) if np.isfinite(logs).any() else 0.0

    @compiled_once
    def column_shortfall(self, it: Iterate) -> Vector:
        """The logarithm of a typical column's length over each one's, which is infinite for a column of zeros."""
        squares = fill(0.0, self.g)
        for _ in range(COLUMN_PROBES):
            column = it.J.transpose_times(np.sign(draw_normal(it.rng, self.work_m)) / self.row_lengths, self.work)
            add_scaled(squares, 1.0, multiply(column, column, column), squares)
        logs = np.log(np.sqrt(squares) * self.units)
        return copy(_finite_mean(logs) - logs, self.work)


@jitable
def _finite_mean(values: Vector) -> float:
    is_finite = np.isfinite(values)
    return float(np.where(is_finite, values, 0.0).sum() / max(1, is_finite.sum()))


@jitable
def _beyond(change: Vector, doubt: float) -> Vector:
    """The part of each change that is beyond doubt, up to the largest; none of one that is not finite."""
    sizes = np.minimum(LARGEST_CHANGE, np.maximum(0.0, np.abs(change) - doubt))
    return np.where(np.isfinite(change), np.sign(change) * sizes, 0.0)
