"""Turns finite differences into a positive semidefinite Hessian, by modifying its eigenvalues.

Nocedal and Wright, section 3.4, flip the negative ones. Here the part of each that noise may explain is also set apart.
"""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, copy, divide, dot, fill, scaled
from itsqp_exp.native.record import Matrix, Record, Vector, compiled_once
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.newton import constants as const
from itsqp_exp.solvers.auto.newton.hessian import HessianModel
from itsqp_exp.solvers.auto.newton.noise import geometric_mean


class Eigendecomposition(Record):
    """Of the reduced Hessian in scaled variables: `count` magnitudes of eigenvalues, and their eigenvectors as rows.

    `uncertainties` holds how much of each the noise may account for. `negative_curvature` is the magnitude of the first
    if that is clearly negative, and else 0.
    """

    def __init__(self, n: int, uses: Heuristics) -> None:
        self.vectors, self.count, self.uses = np.zeros((n, n)), 0, uses
        self.values, self.uncertainties = np.zeros((2, n))
        self.negative_curvature = 0.0

    @compiled_once
    def fit(self, directions: Matrix, changes: Matrix, noise: Vector, intervals: Vector) -> bool:
        """Each direction has a change of gradient per length, its noise, and its interval. False if not finite."""
        r = self.count = intervals.size
        V = directions.copy()
        M = V @ changes.copy().T  # Entry (i, j) is from difference j, along direction i.
        errors = np.outer(noise + 1e-150, 1.0 / intervals) / np.sqrt(2.0)
        ratio = np.minimum(1e100, errors / errors.T) ** 2 if self.uses.weighted_symmetrization else np.ones((r, r))
        M = (M + ratio * M.T) / (1.0 + ratio)  # The two measurements of an entry, weighted by their precisions.
        if not np.isfinite(np.abs(M).max()):
            return False
        values, vectors = np.linalg.eigh(M)
        squares, rows = vectors * vectors, vectors.T.copy() @ V
        variances = squares.T.copy() @ (np.minimum(errors, errors.T) ** 2) @ squares
        is_uncertain = np.zeros(r)
        for i in range(r):
            self.values[i], error = abs(values[i]), np.sqrt(variances[i].sum())
            is_uncertain[i] = abs(values[i]) < const.UNCERTAIN_EIGENVALUE * const.EIGENVALUE_SPREAD * error
            copy(rows[i], self.vectors[i])
        for i in range(r):  # Errors beside a large eigenvalue hardly move a small one.
            self.uncertainties[i] = is_uncertain[i] * const.EIGENVALUE_SPREAD * np.sqrt(dot(variances[i], is_uncertain))
        by_noise = const.NEGATIVE_EIGENVALUE * np.sqrt(variances[0, 0] * r)
        is_negative = values[0] < -by_noise - const.NEGLIGIBLE_EIGENVALUE * self.values[:r].max()
        self.negative_curvature = -values[0] if is_negative else 0.0
        return True

    @compiled_once
    def write(self, P: Matrix, scales: Vector, is_random: bool, out: HessianModel) -> None:
        """B gets the eigenvalues less their uncertainties, and U those. P projects onto the null space."""
        values, uncertainties = self.values[: self.count], self.uncertainties[: self.count]
        if not (is_random and self.uses.eigenvalue_uncertainty):
            fill(0.0, uncertainties)
        least = uncertainties.max()
        for i in range(self.count):
            values[i] = max(0.0, values[i] - uncertainties[i])
            least = uncertainties[i] if 0.0 < uncertainties[i] < least else least
        normal = max(geometric_mean(values), const.LEAST_NORMAL_CURVATURE * values.max()) if values.max() > 0.0 else 0.0
        self.assemble(values, normal, P, scales, out.B)
        self.assemble(uncertainties, least, P, scales, out.U)

    @compiled_once
    def assemble(self, values: Vector, normal: float, P: Matrix, scales: Vector, out: Matrix) -> None:
        """Off the null space the curvature is `normal`."""
        vectors = self.vectors[: self.count]
        matrix = (vectors * values.reshape((self.count, 1))).T.copy() @ vectors
        for j in range(scales.size):
            row = add_scaled(matrix[j], -normal, P[j], matrix[j])
            row[j] += normal
            divide(scaled(1.0 / scales[j], row, row), scales, out[j])
