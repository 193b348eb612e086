"""The samples of the constraints at one point."""

import numpy as np

from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.linalg.vectors import copy
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.shared.moments import Moments


class ConstraintBatch(Record):
    """`c` and `J` have room for one sample. After `take_means` they hold the means, and more samples may follow."""

    def __init__(self, m: int, n: int) -> None:
        self.x, self.c, self.J = np.zeros(n), np.zeros(m), np.zeros((m, n))
        self.entries = self.J.reshape(-1)
        self.c_moments, self.J_moments = Moments(m), Moments(m * n)

    @property
    def count(self) -> int:
        return self.c_moments.count

    def begin(self, x: Vector) -> None:
        copy(x, self.x)
        self.c_moments.clear()
        self.J_moments.clear()

    def add(self, J: Jacobian) -> None:
        """The sample whose values are in `c`."""
        J.write_to(self.J)
        self.c_moments.add(self.c)
        self.J_moments.add(self.entries)

    @compiled_once
    def take_means(self) -> None:
        self.c_moments.mean(self.c)
        self.J_moments.mean(self.entries)
