"""Gradient averaging over the iterates, and the gradient that the average predicts nearby."""

import numpy as np

from itsqp_exp.linalg.vectors import add_rows, add_scaled, scaled
from itsqp_exp.native.record import Matrix, Record, Vector, compiled_once
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.newton import constants as const
from itsqp_exp.solvers.auto.newton.hessian import times


class NoCoupling(Record):
    """With exact constraints, x stays on them, and the Hessian's block across their null space is not needed."""

    def add_change(self, g: Vector, factor: float, offset: Vector) -> Vector:
        """Add to g this multiple of what that block makes of the offset."""
        return g

    def fit(self, directions: Matrix, changes: Matrix, P: Matrix, scales: Vector) -> None:
        """Take that block from the results of a `FiniteDifferenceHessian`."""


class GradientAverage(Record):
    """Weighted means of points, gradients and Jacobians, as precise as `count` samples.

    To first order g and J are those at the mean x, whatever the Hessian is. A step to the model's minimum from
    there is one of dual averaging (Xiao, 2010), which stays on a weakly active constraint despite the noise.
    """

    def __init__(self, m: int, n: int, coupling: NoCoupling, uses: Heuristics) -> None:
        self.x, self.g, self.J, self.count = np.zeros(n), np.zeros(n), np.zeros((m, n)), 0.0
        self.coupling, self.recency = coupling, const.RECENCY if uses.recency_weights else 0.0

    def clear(self) -> None:
        self.count = 0.0

    @compiled_once
    def add(self, x: Vector, g: Vector, J: Matrix, count: float) -> None:
        """g is the mean of `count` samples."""
        old = self.count / (self.count + (1.0 + self.recency) * count)
        self.count = 1.0 / (old * old / max(1e-300, self.count) + (1.0 - old) ** 2 / count)
        for mean, value in ((self.x, x), (self.g, g)):
            add_scaled(scaled(old, mean, mean), 1.0 - old, value, mean)
        for i in range(J.shape[0]):
            add_scaled(scaled(old, self.J[i], self.J[i]), 1.0 - old, J[i], self.J[i])

    def discount(self, variance: float) -> None:
        """Count a bias as this multiple of one sample's variance."""
        self.count = 1.0 / (1.0 / self.count + variance)

    def offset(self, x: Vector) -> Vector:
        """x less the mean point, as a new vector."""
        return add_scaled(x, -1.0, self.x, np.empty(x.size))

    @compiled_once
    def predict(self, x: Vector, y: Vector, B: Matrix) -> Vector:
        """The Lagrangian's gradient at x, for the multipliers y and the Hessian B, as a new vector."""
        offset = self.offset(x)
        g = self.coupling.add_change(times(B, offset), 1.0, offset)
        return add_rows(self.J, 1.0, y, add_scaled(g, 1.0, self.g, g))
