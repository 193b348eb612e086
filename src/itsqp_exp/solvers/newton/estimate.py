"""The Lagrangian's gradient near the present point: the pool's mean, carried there by the metric."""

import numpy as np

from itsqp_exp.linalg.vectors import add_rows, add_scaled, copy, divide, dot, multiply, norm, rows_times, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.newton.guide import Position
from itsqp_exp.solvers.newton.metric import Metric
from itsqp_exp.solvers.newton.noise import Noise
from itsqp_exp.solvers.newton.samples import Pool

EPSILON = 1e-15  # The relative error of a gradient's terms.
WANDER = 0.5  # Where f is flat, the pool's noise moves each variable by about this share of its size.
# That share becomes the first multiple of a distance that proved too far, but falls by at most the second. It recovers
# by the third with each clear step.
TIGHTER, DEEPEST, LOOSER, LEAST_WANDER = 0.7, 0.3, 1.2, 1e-4
TRUSTED = 2.0  # Curvature that is this many standard errors beyond what a step has met is not there.


class Estimate(Record):
    """`y` holds the rows' multipliers, and belongs to the caller."""

    def __init__(self, y: Vector, n: int) -> None:
        self.y, self.pool, self.metric = y, Pool(y.size, n), Metric(n)
        self.g, self.offset = np.zeros((2, n))
        self.wander = WANDER

    def from_pool(self, x: Vector) -> Vector:
        return add_scaled(x, -1.0, self.pool.x, self.offset)

    @compiled_once
    def at(self, x: Vector) -> Vector:
        g = self.metric.times(self.from_pool(x))
        return add_rows(self.pool.J, 1.0, self.y, add_scaled(g, 1.0, self.pool.g, g))

    def tighten(self, x: Vector, sizes: Vector, freedom: int) -> None:
        """A step within the noise has gone to x, further from the pool than the gradient is linear."""
        reached = norm(divide(self.from_pool(x), sizes, self.offset)) / np.sqrt(max(1, freedom))
        self.wander = max(LEAST_WANDER, min(self.wander, max(DEEPEST * self.wander, TIGHTER * reached)))

    def loosen(self) -> None:
        self.wander = min(WANDER, LOOSER * self.wander)

    def be_cautious(self, caution: float, noise: Noise, sizes: Vector) -> None:
        self.metric.caution = caution
        scaled(
            1.0 / (self.wander * np.sqrt(self.pool.count)),
            divide(noise.deviation, sizes, self.offset),
            self.metric.tether,
        )

    @compiled_once
    def renew(self, here: Position) -> None:
        """Set `g` to the objective's gradient in the cautious model, whose minimum does not depend on `here`."""
        lagrangian = self.at(here.x)
        add_scaled(lagrangian, self.metric.caution, self.metric.hidden(self.offset), lagrangian)
        add_scaled(lagrangian, 1.0, multiply(self.metric.tether, self.offset, self.offset), lagrangian)
        copy(add_rows(here.J, -1.0, self.y, lagrangian), self.g)

    @compiled_once
    def rounding(self, x: Vector) -> Vector:
        """The error in each entry of a gradient at x that has no noise."""
        terms = rows_times(np.abs(self.metric.B), np.abs(x), np.empty(x.size))
        return EPSILON * (terms + np.abs(self.g))

    @compiled_once
    def limit_doubt(self, x: Vector, measured: Vector, noise: Noise, spread: float) -> None:
        """The Lagrangian's gradient was `measured` at x. Its error against `at(x)` is that of 1 / spread samples."""
        excess = dot(measured - self.at(x), self.from_pool(x))
        self.metric.limit_doubt(self.offset, max(0.0, excess) + TRUSTED * np.sqrt(spread) * noise.along(self.offset))

    def take_secant(self, x: Vector, measured: Vector) -> None:
        change = measured - self.at(self.pool.x)
        self.metric.update(self.from_pool(x), change)
