"""Projection and least squares for a Jacobian that is an array."""

import numpy as np
from scipy import linalg

from itsqp_exp.linalg.jacobian import RANK_TOLERANCE
from itsqp_exp.linalg.vectors import norm
from itsqp_exp.native.record import Matrix, Vector

SMALL = 1_000  # Entries, up to which the time goes into calls and not into arithmetic.


def _unit_rows(matrix: Matrix) -> tuple[Matrix, Vector, Vector]:
    """The scaled matrix, the rows' lengths, and those with infinity for zero."""
    if 0 < matrix.size <= SMALL:
        lengths = np.hypot.reduce(matrix, 1, initial=0.0)
        if all(0.0 < length < np.inf for length in lengths.tolist()):
            return matrix / lengths[:, None], lengths, lengths
    largest = np.abs(matrix).max(axis=1, initial=0.0)
    unit = matrix / np.where(largest > 0, largest, 1.0)[:, None]
    lengths = np.linalg.norm(unit, axis=1)
    # A NaN in J comes back through the products, which ends the solve as diverged.
    unit = np.nan_to_num(unit / np.maximum(lengths, 1.0)[:, None], copy=False)
    return unit, largest * lengths, np.where(largest > 0, largest * lengths, np.inf)


def _svd(matrix: Matrix) -> tuple[Matrix, Vector, Matrix]:
    if 0 < matrix.size <= SMALL:
        right, values, left, failure = linalg.lapack.dgesvd(matrix.T, full_matrices=False)
        if not failure:
            return left.T, values, right.T
    return np.linalg.svd(matrix, False)


class DenseFactor:
    """The SVD of J with its rows scaled to length 1."""

    def __init__(self, matrix: Matrix) -> None:
        unit, self.lengths, self.divisors = _unit_rows(matrix)
        left, values, right = _svd(unit)
        self.rank = sum(value > RANK_TOLERANCE for value in values.tolist())
        self.left, self.values, self.right = left[:, : self.rank], values[: self.rank], right[: self.rank]

    def project(self, g: Vector) -> Vector:
        projected: Vector = g - self.right.dot(g).dot(self.right)
        return projected

    def least_squares(self, c: Vector) -> Vector:
        b = c / self.divisors
        z = b.dot(self.left)
        if 0 < self.rank < c.size and norm(self.left.dot(z) - b) > 1e-14 * norm(b):
            # No solution, so the rows' scales matter. QR is accurate if the longest rows come first.
            rows = np.argsort(-self.lengths)
            q, r, order = linalg.qr(
                (self.lengths[:, None] * self.left)[rows], mode="economic", pivoting=True, check_finite=False
            )
            z[order] = linalg.solve_triangular(r, c[rows] @ q, check_finite=False)
        step: Vector = (z / self.values).dot(self.right)
        return step

    def multipliers(self, g: Vector) -> Vector:
        return self.left @ (self.right @ g / self.values) / self.divisors
