"""Fresh samples of the constraints at one point, and exact constraints made from their means."""

import copy
from typing import Any

import numpy as np
from scipy import sparse

from itsqp_exp.interface.constraints import Constraints, as_dense
from itsqp_exp.interface.sample import GROUPS
from itsqp_exp.native.record import Vector
from itsqp_exp.solvers.auto.sampled_newton.rank import Rank
from itsqp_exp.solvers.auto.sampled_newton.track import Track

MAX_RESOLVED = 2_000  # Rows or variables, for the SVD that finds the rank.
MAX_NUMBERS = 2_000_000  # Of the values, beyond which their covariance comes from the first samples only.


def _mean_jacobian(rows: Constraints, x: Vector, count: int) -> tuple[Any, Any]:
    """The mean, and the variance of each entry of one sample."""
    first = rows.jacobian(x)
    first = sparse.csr_array(first, copy=True) if sparse.issparse(first) else first
    total, squares = 0.0 * first, 0.0 * first
    for _ in range(count - 1):
        J = rows.jacobian(x)
        change = (sparse.csr_array(J) if sparse.issparse(J) else J) - first
        total, squares = total + change, squares + change * change
    return first + total / count, abs(squares - total * total / count) / (count - 1)


class Means:
    """`errors` are the standard errors of `c`, and R'R for R = `scatter` is the covariance of one sample of it."""

    def __init__(self, rows: Constraints, x: Vector, count: int) -> None:
        self.rows, self.x = rows, x
        self.count: int = max(GROUPS, count)
        first, kept = rows.values(x), [np.zeros(rows.m)]
        total, squares = np.zeros((2, rows.m))
        for _ in range(self.count - 1):
            change = rows.values(x) - first
            total, squares = total + change, squares + change**2
            kept += [change] * (len(kept) < max(GROUPS, MAX_NUMBERS // rows.m))
        self.c = first + total / self.count
        self.errors = np.sqrt(np.abs(squares - total**2 / self.count) / (self.count * (self.count - 1)))
        # A row that varied during the run, but not here, has rare events. One of them would have made this error.
        self.errors = np.where(self.errors == 0.0, getattr(rows, "jumps", 0.0) / self.count, self.errors)
        self.scatter = (kept - np.mean(kept, axis=0)) / np.sqrt(len(kept) - 1)
        self.J, self.variance = _mean_jacobian(rows, x, self.count)
        self.is_random = (self.errors > 0.0) | (self.variance @ np.ones(x.size) > 0.0)

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.c + self.errors + self.variance @ np.ones(self.x.size)).all())

    def without_spurious_rank(self, sizes: Vector, is_near: Any) -> Any:
        """The mean J, less what only noise makes independent among these rows."""
        m, n = self.J.shape
        if max(m, n) > MAX_RESOLVED:
            return self.J
        track, rank = Track(m, n), Rank(m, n)
        track.J, track.J_spread = as_dense(self.J), 1.0 / self.count
        track.variance[:, :n] = as_dense(self.variance)
        rank.resolve(track, sizes, 1.0 * is_near, 1.0 * is_near, np.zeros(m))
        return rank.J

    def linearized(self, values: Vector, J: Any) -> Constraints:
        """The random rows have these values at x and this Jacobian everywhere. The others stay as they are."""
        rows, is_random, linear = self.rows, self.is_random, copy.copy(self.rows)
        random, exact = (sparse.diags_array(1.0 * mask) for mask in (is_random, ~is_random))

        def value(x: Vector) -> Vector:
            return np.where(is_random, values + J @ (x - self.x), 0.0 if is_random.all() else rows.values(x))

        vars(linear).update(
            values=value, jacobian=lambda x: J if is_random.all() else random @ J + exact @ rows.jacobian(x)
        )
        return linear
