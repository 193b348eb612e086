"""A point with its linearized constraints."""

import numpy as np

from itsqp_exp.linalg.vectors import copy
from itsqp_exp.native.record import Record
from itsqp_exp.solvers.auto.newton import constants as const


class Point(Record):
    """x, c and J. `distance` is from the constraints, in scaled variables, and `violation` is in their own units."""

    def __init__(self, m: int, n: int) -> None:
        self.x, self.c, self.J = np.zeros(n), np.zeros(m), np.zeros((m, n))
        self.distance, self.violation = 0.0, 0.0

    def assign(self, other: "Point") -> None:
        copy(other.x, self.x)
        copy(other.c, self.c)
        for i in range(self.c.size):
            copy(other.J[i], self.J[i])
        self.distance, self.violation = other.distance, other.violation

    def is_infeasible(self) -> bool:
        return self.distance > const.INFEASIBLE
