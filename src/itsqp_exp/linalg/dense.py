"""Projection and least squares for a Jacobian that is an array."""

import numpy as np
from scipy import linalg

from itsqp_exp.linalg.jacobian import RANK_TOLERANCE
from itsqp_exp.native.record import Vector


class DenseFactor:
    """The SVD of J with its rows scaled to length 1."""

    def __init__(self, matrix: Vector) -> None:
        largest = np.abs(matrix).max(axis=1, initial=0.0)
        unit = matrix / np.where(largest > 0, largest, 1.0)[:, None]
        lengths = np.linalg.norm(unit, axis=1)
        self.lengths = largest * lengths
        self.divisors = np.where(largest > 0, self.lengths, np.inf)
        # A NaN in J comes back through the products, which ends the solve as diverged.
        left, values, right = np.linalg.svd(np.nan_to_num(unit / np.maximum(lengths, 1.0)[:, None]), False)
        self.rank = int((values > RANK_TOLERANCE).sum())
        self.left, self.values, self.right = left[:, : self.rank], values[: self.rank], right[: self.rank]

    def project(self, g: Vector) -> Vector:
        return g - (self.right @ g) @ self.right

    def least_squares(self, c: Vector) -> Vector:
        b = c / self.divisors
        z = b @ self.left
        if 0 < self.rank < c.size and np.linalg.norm(self.left @ z - b) > 1e-14 * np.linalg.norm(b):
            # No solution, so the rows' scales matter. QR is accurate if the longest rows come first.
            rows = np.argsort(-self.lengths)
            q, r, order = linalg.qr(
                (self.lengths[:, None] * self.left)[rows], mode="economic", pivoting=True, check_finite=False
            )
            z[order] = linalg.solve_triangular(r, c[rows] @ q, check_finite=False)
        return (z / self.values) @ self.right

    def multipliers(self, g: Vector) -> Vector:
        return self.left @ (self.right @ g / self.values) / self.divisors
