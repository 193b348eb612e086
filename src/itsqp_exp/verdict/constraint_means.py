"""The means of fresh samples of the constraints and their Jacobian at one point."""

import numpy as np
from scipy import sparse

from itsqp_exp.native.record import Matrix, Vector
from itsqp_exp.solvers.shared.noisy_rank import NoisyRank
from itsqp_exp.verdict.black_box import ConstraintOracle
from itsqp_exp.verdict.functions import LinearMap, Mask, as_dense
from itsqp_exp.verdict.gradient_sample import GROUPS

MAX_SVD_SIZE = 2_000  # Rows or variables, for the SVD that finds the rank.
MAX_NUMBERS = 2_000_000  # Of the values, beyond which their covariance comes from the first samples only.


def _mean_jacobian(rows: ConstraintOracle, x: Vector, count: int) -> tuple[LinearMap, LinearMap]:
    """The mean, and the variance of each entry of one sample."""
    first = rows.jacobian(x)
    first = sparse.csr_array(first, copy=True) if sparse.issparse(first) else first
    total, squares = 0.0 * first, 0.0 * first
    for _ in range(count - 1):
        J = rows.jacobian(x)
        change = (sparse.csr_array(J) if sparse.issparse(J) else J) - first
        total, squares = total + change, squares + change * change
    return first + total / count, abs(squares - total * total / count) / (count - 1)


class ConstraintMeans:
    """`errors` are the standard errors of `c`, and R'R for R = `covariance_factor` is the covariance of one sample."""

    def __init__(self, rows: ConstraintOracle, x: Vector, count: int) -> None:
        self._rows, self.x = rows, x
        self.count: int = max(GROUPS, count)
        first = rows.values(x)
        kept: list[Vector] = [np.zeros(rows.m)]
        total, squares = np.zeros((2, rows.m))
        for _ in range(self.count - 1):
            change = rows.values(x) - first
            total, squares = total + change, squares + change**2
            kept += [change] * (len(kept) < max(GROUPS, MAX_NUMBERS // rows.m))
        self.c: Vector = first + total / self.count
        errors = np.sqrt(np.abs(squares - total**2 / self.count) / (self.count * (self.count - 1)))
        # A row that varied during the run, but not here, has rare events. One of them would have made this error.
        self.errors: Vector = np.where(errors == 0.0, rows.last_jumps() / self.count, errors)
        self.covariance_factor: Matrix = (kept - np.mean(kept, axis=0)) / np.sqrt(len(kept) - 1)
        self.J, self._J_variances = _mean_jacobian(rows, x, self.count)
        self.is_random: Mask = (self.errors > 0.0) | (self._J_variances @ np.ones(x.size) > 0.0)

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.c + self.errors + self._J_variances @ np.ones(self.x.size)).all())

    def without_spurious_rank(self, scales: Vector, is_active: Mask) -> LinearMap:
        """The mean J, less what only noise makes independent among the active rows."""
        m, n = self.J.shape
        if max(m, n) > MAX_SVD_SIZE:
            return self.J
        rank, zeros = NoisyRank(m, n), np.zeros(m)
        J, variances = as_dense(self.J), as_dense(self._J_variances)
        flags = is_active.astype(np.float64)
        rank.truncate(J, variances, 1.0 / self.count, scales, flags, flags, zeros, zeros)
        return rank.J

    def linearized(self, c: Vector, J: LinearMap) -> ConstraintOracle:
        """The random rows have the values c at x, and this Jacobian everywhere. The others stay as they are."""
        rows, is_random = self._rows, self.is_random
        random, exact = (sparse.diags_array(1.0 * mask) for mask in (is_random, ~is_random))

        def values(x: Vector) -> Vector:
            return np.where(is_random, c + J @ (x - self.x), 0.0 if is_random.all() else rows.values(x))

        def jacobian(x: Vector) -> LinearMap:
            return J if is_random.all() else random @ J + exact @ rows.jacobian(x)

        return rows._replace(values=values, jacobian=jacobian)
