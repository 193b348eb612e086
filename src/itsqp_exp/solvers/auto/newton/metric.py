"""The learned metric: a positive semidefinite model of the Lagrangian's Hessian."""

import numpy as np

from itsqp_exp.linalg.vectors import add_rows, add_scaled, dot, fill, rows_times, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once

JITTER = 1e-14  # Of the diagonal, so that rounding error cannot break the factorization.
LEAST_CURVATURE = 0.2  # Powell's damping: a secant update lowers the curvature along its step to at most this share.


class Metric(Record):
    """B is the curvature that has been measured, and `doubt` what the noise may have hidden.

    Steps take B + caution * doubt + tether. After `factorize`, the rows of `basis` are conjugate and of length 1
    in that sum plus the damping.
    """

    def __init__(self, n: int) -> None:
        self.B, self.doubt, self.tether, self.L, self.basis = np.zeros((5, n, n))
        self.work = np.zeros(n)
        self.caution = 1.0

    def start_from(self, H: Vector) -> None:
        """Take the magnitudes of a symmetric matrix's eigenvalues."""
        if np.isfinite(H).all():
            values, vectors = np.linalg.eigh(H)
            self.B = vectors * abs(values) @ vectors.T

    def clear(self) -> None:
        for j in range(self.work.size):
            fill(0.0, self.B[j])
            fill(0.0, self.doubt[j])

    def hidden(self, p: Vector) -> Vector:
        return rows_times(self.doubt, p, np.empty(p.size))

    def tethered(self, p: Vector) -> Vector:
        return rows_times(self.tether, p, np.empty(p.size))

    def times(self, p: Vector) -> Vector:
        return rows_times(self.B, p, np.empty(p.size))

    @compiled_once
    def update(self, step: Vector, change: Vector) -> None:
        """BFGS, from a step and the change in the Lagrangian's gradient along it."""
        expected = self.times(step)
        old, new = dot(step, expected), dot(step, change)
        if new < LEAST_CURVATURE * old:
            share = (1.0 - LEAST_CURVATURE) * old / (old - new)
            change, new = share * change + (1.0 - share) * expected, LEAST_CURVATURE * old
        if not (new > 0.0 and np.isfinite(dot(change, change) / new)):
            return
        for j in range(step.size):
            add_scaled(self.B[j], change[j] / new, change, self.B[j])
            if old > 0.0:
                add_scaled(self.B[j], -expected[j] / old, expected, self.B[j])

    @compiled_once
    def limit_doubt(self, step: Vector, most: float) -> None:
        """A step has shown that step' H step exceeds B's by at most this."""
        hidden = self.hidden(step)
        old = dot(step, hidden)
        if old > most > 0.0:
            for j in range(step.size):
                add_scaled(
                    self.doubt[j], -(1.0 - max(LEAST_CURVATURE, most / old)) * hidden[j] / old, hidden, self.doubt[j]
                )

    @compiled_once
    def factorize(self, damping: float, units: Vector) -> None:
        """Cholesky's factor L, held by columns, and its inverse. The damping is in the variables' units."""
        for j in range(units.size):
            least = JITTER * (abs(self.B[j, j]) + self.doubt[j, j] + self.tether[j, j]) + damping / units[j] ** 2
            earlier, column = self.work[:j], self.L[j]
            earlier[:] = self.L[:j, j]
            add_scaled(add_scaled(self.B[j], self.caution, self.doubt[j], column), 1.0, self.tether[j], column)
            add_rows(self.L, -1.0, earlier, column)
            pivot = np.sqrt(max(0.0, column[j]) + least)
            if column[j] <= 0.0:  # Rounding error, and so is the rest of the column.
                fill(0.0, column)
            scaled(1.0 / pivot, column, column)
            fill(0.0, column[:j])
            column[j] = pivot
            row = fill(0.0, self.basis[j])[: j + 1]
            row[j] = 1.0
            scaled(1.0 / pivot, add_rows(self.basis, -1.0, earlier, row), row)
