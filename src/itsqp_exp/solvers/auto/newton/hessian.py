"""A positive semidefinite model of the Lagrangian's Hessian."""

import numpy as np

from itsqp_exp.linalg.vectors import add_rows, add_scaled, dot, fill, rows_times, scaled
from itsqp_exp.native.record import Matrix, Record, Vector, compiled_once, jitable
from itsqp_exp.solvers.auto.newton import constants as const


@jitable
def times(A: Matrix, p: Vector) -> Vector:
    """A p, as a new vector."""
    return rows_times(A, p, np.empty(p.size))


class HessianModel(Record):
    """Steps use W = B + weight U + R.

    B is the curvature that has been measured, U the uncertainty, which is curvature that the noise may have hidden, and
    R the proximal term. After `factorize`, the rows of `basis` are orthonormal in W plus the trust region's shift.
    """

    def __init__(self, n: int) -> None:
        self.B, self.U, self.R, self.L, self.basis = np.zeros((5, n, n))
        self.work, self.weight = np.zeros(n), 1.0

    def start_from(self, H: Matrix) -> None:
        """Take the magnitudes of a symmetric matrix's eigenvalues."""
        if np.isfinite(H).all():
            values, vectors = np.linalg.eigh(H)
            self.B = vectors * abs(values) @ vectors.T

    def clear(self) -> None:
        for j in range(self.work.size):
            fill(0.0, self.B[j])
            fill(0.0, self.U[j])

    @compiled_once
    def update(self, step: Vector, change: Vector) -> None:
        """Damped BFGS (Nocedal and Wright, Procedure 18.2), from a step and the change in the Lagrangian's gradient."""
        expected = times(self.B, step)
        old, new = dot(step, expected), dot(step, change)
        if new < const.POWELL_DAMPING * old:
            share = (1.0 - const.POWELL_DAMPING) * old / (old - new)
            change, new = share * change + (1.0 - share) * expected, const.POWELL_DAMPING * old
        if not (new > 0.0 and np.isfinite(dot(change, change) / new)):
            return
        for j in range(step.size):
            add_scaled(self.B[j], change[j] / new, change, self.B[j])
            if old > 0.0:
                add_scaled(self.B[j], -expected[j] / old, expected, self.B[j])

    @compiled_once
    def bound_uncertainty(self, step: Vector, most: float) -> None:
        """A step has shown that the true curvature along it exceeds step' B step by at most this."""
        image = times(self.U, step)
        old = dot(step, image)
        if old > most > 0.0:
            removed = 1.0 - max(const.POWELL_DAMPING, most / old)
            for j in range(step.size):
                add_scaled(self.U[j], -removed * image[j] / old, image, self.U[j])

    @compiled_once
    def factorize(self, shift: float, scales: Vector) -> None:
        """The Cholesky factor L of W + shift / scales^2, held by columns, and its inverse."""
        for j in range(scales.size):
            least = const.CHOLESKY_SHIFT * (abs(self.B[j, j]) + self.U[j, j] + self.R[j, j]) + shift / scales[j] ** 2
            earlier, column = self.work[:j], self.L[j]
            earlier[:] = self.L[:j, j]
            add_scaled(add_scaled(self.B[j], self.weight, self.U[j], column), 1.0, self.R[j], column)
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
