"""The block of the Hessian between the null space and the normal directions.

Each better estimate of c moves x in a normal direction, and this block says what that does to the reduced gradient.
"""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled
from itsqp_exp.native.record import Matrix, Vector, compiled_once
from itsqp_exp.solvers.auto.newton.gradient import NoCoupling
from itsqp_exp.solvers.auto.newton.hessian import times


class Coupling(NoCoupling):
    """It stays out of B, which only a huge normal curvature could then keep positive semidefinite."""

    def __init__(self, n: int, is_used: bool) -> None:
        self.block, self.is_used = np.zeros((n, n)), is_used

    def add_change(self, g: Vector, factor: float, offset: Vector) -> Vector:
        return add_scaled(g, factor, times(self.block, offset), g)

    @compiled_once
    def fit(self, directions: Matrix, changes: Matrix, P: Matrix, scales: Vector) -> None:
        """By symmetry, differences along the null space show this block too."""
        if self.is_used:
            rows = directions.T.copy() @ changes.copy()
            self.block = (rows - rows @ P) / np.outer(scales, scales)
