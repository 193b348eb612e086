"""The Lagrangian's gradient near the present point: the pool's mean, carried there by the metric."""

import numpy as np

from itsqp_exp.linalg.vectors import add_rows, add_scaled, copy, divide, dot, norm, rows_times
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.newton.guide import Position
from itsqp_exp.solvers.auto.newton.metric import Metric
from itsqp_exp.solvers.auto.newton.noise import Noise
from itsqp_exp.solvers.auto.newton.samples import Pool
from itsqp_exp.solvers.auto.newton.tether import Tether

EPSILON = 1e-15  # The relative error of a gradient's terms.
EVIDENT = 6.0  # Curvature of this many standard errors counts as measured, though the doubt would explain it.
TRUSTED = 2.0  # Curvature that is this many standard errors beyond what a step has met is not there.


class Estimate(Record):
    """`y` holds the rows' multipliers, and belongs to the caller."""

    def __init__(self, y: Vector, n: int) -> None:
        self.y, self.pool, self.metric = y, Pool(y.size, n), Metric(n)
        self.g, self.offset = np.zeros((2, n))
        self.tether = Tether(n)

    def from_pool(self, x: Vector) -> Vector:
        return add_scaled(x, -1.0, self.pool.x, self.offset)

    @compiled_once
    def at(self, x: Vector) -> Vector:
        g = self.metric.times(self.from_pool(x))
        return add_rows(self.pool.J, 1.0, self.y, add_scaled(g, 1.0, self.pool.g, g))

    def tighten(self, x: Vector, sizes: Vector, freedom: int) -> None:
        """A step within the noise has gone to x, further from the pool than the gradient is linear."""
        self.tether.tighten(norm(divide(self.from_pool(x), sizes, self.offset)) / np.sqrt(max(1, freedom)))

    def be_cautious(self, caution: float, noise: Noise, sizes: Vector) -> None:
        self.metric.caution = caution
        self.tether.write(noise, sizes, self.pool.count, self.metric.tether)

    @compiled_once
    def renew(self, here: Position) -> None:
        """Set `g` to the objective's gradient in the cautious model, whose minimum does not depend on `here`."""
        lagrangian = self.at(here.x)
        add_scaled(lagrangian, self.metric.caution, self.metric.hidden(self.offset), lagrangian)
        add_scaled(lagrangian, 1.0, self.metric.tethered(self.offset), lagrangian)
        copy(add_rows(here.J, -1.0, self.y, lagrangian), self.g)

    @compiled_once
    def rounding(self, x: Vector) -> Vector:
        """The error in each entry of a gradient at x that has no noise."""
        terms = rows_times(np.abs(self.metric.B), np.abs(x), np.empty(x.size))
        return EPSILON * (terms + np.abs(self.g))

    @compiled_once
    def limit_doubt(self, x: Vector, measured: Vector, noise: Noise, spread: float) -> bool:
        """The Lagrangian's gradient was `measured` at x. Its error against `at(x)` is that of 1 / spread samples.

        True if the way from the pool to x has met more curvature than was measured, far beyond chance.
        """
        excess, deviation = dot(measured - self.at(x), self.from_pool(x)), noise.along(self.offset)
        self.metric.limit_doubt(self.offset, max(0.0, excess) + TRUSTED * np.sqrt(spread) * deviation)
        return bool(excess > EVIDENT * np.sqrt(spread) * deviation)

    def take_secant(self, x: Vector, measured: Vector) -> None:
        change = measured - self.at(self.pool.x)
        self.metric.update(self.from_pool(x), change)
