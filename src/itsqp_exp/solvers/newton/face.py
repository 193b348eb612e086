"""The directions that the active limits leave free, and tests of vectors in them against the noise."""

import numpy as np

from itsqp_exp.linalg.active_set import ActiveSet
from itsqp_exp.linalg.vectors import copy, dot, fill, rows_times
from itsqp_exp.native.record import Record, Vector, compiled_once, jitable

# An entry's variance counts as at least this share of the mean, so that one without noise does not decide alone.
LEAST_VARIANCE = 1e-3


@jitable
def chance_limit(freedom: float, deviations: float) -> float:
    """The chi-square value that many standard deviations out, by Wilson and Hilferty's approximation."""
    spread = 2.0 / (9.0 * max(1.0, freedom))
    limit: float = max(1.0, freedom) * (1.0 - spread + deviations * np.sqrt(spread)) ** 3
    return limit


class Face(Record):
    """P projects onto the face, for variables in their units. `freedom` is its dimension."""

    def __init__(self, m: int, n: int) -> None:
        self.limits, self.P, self.freedom = ActiveSet(m, n), np.zeros((n, n)), 0
        self.units, self.weights, self.work = np.ones((3, n))

    @compiled_once
    def take(self, J: Vector, side: Vector, units: Vector, variance: Vector) -> None:
        """`variance` is that of a gradient's entries."""
        limits, P = self.limits, self.P
        copy(units, self.units)
        for i in range(limits.m):
            copy(J[i], limits.rows[i])
            limits.rows[i] *= units
        limits.normalize()
        limits.impose(side)
        noise, trace, total = variance * units * units, 0.0, 0.0
        for j in range(units.size):
            fill(0.0, self.work)[j] = 1.0
            limits.along_face(self.work, P[j])
            trace, total = trace + P[j, j], total + P[j, j] * noise[j]
        self.freedom = int(trace + 0.5)
        for j in range(units.size):
            spread = dot(P[j] * P[j], noise) + LEAST_VARIANCE * P[j, j] * total / max(1.0, trace)
            self.weights[j] = P[j, j] / max(1e-300, spread) if P[j, j] > 1e-14 else 0.0

    def part(self, g: Vector) -> Vector:
        """The part of a gradient that the active limits cannot balance."""
        return rows_times(self.P, g * self.units, self.work) / self.units

    @compiled_once
    def score(self, g: Vector) -> float:
        """The square of that part, over its variance in one sample. For pure noise it is about `freedom`."""
        part = rows_times(self.P, g * self.units, self.work)
        return dot(part * part, self.weights)
