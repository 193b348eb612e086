"""A Jacobian with its variables in their units and its rows of length 1, in the storage that it came in."""

import copy
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from itsqp_exp.linalg.jacobians.matrices import MatrixJacobian, row_norms
from itsqp_exp.native.record import Vector

# An operator with at most this many rows or columns has its lengths measured, by one product for each.
MEASURED = 64
# The surroundings of some rows reach this many shared columns far, or to this share of all rows.
HOPS, NEARBY = 8, 0.1
_SHORTEST = 1e-300  # A row with no larger entry counts as zeros.


class UnitRows:
    """`matrix` is diag(1 / lengths) J diag(units). The lengths of a large operator are estimates."""

    def __init__(self, J: MatrixJacobian, units: Vector) -> None:
        self.source, self.version, self.scales = J, J.version, units.copy()
        held = J.held[0]
        self.is_operator = isinstance(held, LinearOperator)
        self.matrix, self.lengths = (_scale_operator if self.is_operator else _scale_entries)(held, self.scales)
        self.transposed = self.matrix.T
        self.is_finite = bool(np.isfinite(self.lengths).all())

    def is_of(self, J: MatrixJacobian, units: Vector) -> bool:
        return J is self.source and J.version == self.version and np.array_equal(units, self.scales)

    def around(self, chosen: Any) -> tuple[Any, Any, "UnitRows"]:
        """For a sparse matrix: the rows near those of a mask, the columns that they touch, and that block."""
        sizes = abs(self.matrix)
        for _ in range(HOPS):
            wider = chosen | (sizes @ (sizes.T @ chosen) > 0.0)
            if wider.sum() > NEARBY * wider.size:
                break
            chosen = wider
        rows, columns, block = np.flatnonzero(chosen), np.flatnonzero(sizes.T @ chosen), copy.copy(self)
        block.matrix = self.matrix[rows][:, columns]
        block.transposed, block.lengths = block.matrix.T, self.lengths[rows]
        return rows, columns, block

    def precondition(self, r: Vector) -> Vector:
        """About (A A')^-1 r, by the problem's own preconditioner if it has one."""
        M = self.source.preconditioner
        if M is None or M.is_identity:
            return r
        weighted: Vector = M.times(self.lengths * r, np.empty_like(r))
        return self.lengths * weighted


def _scale_entries(held: Any, units: Vector) -> tuple[Any, Vector]:
    """Each row is first divided by its largest entry, so that no square leaves the range of floats."""
    m = held.shape[0]
    if not sparse.issparse(held):
        array = held * units
        largest = np.abs(array).max(axis=1, initial=0.0)
        divisors = np.where(largest <= _SHORTEST, 1.0, largest)
        lengths = np.where(largest <= _SHORTEST, 1.0, divisors * np.linalg.norm(array / divisors[:, None], axis=1))
        return array / lengths[:, None], lengths
    matrix = held.copy()
    matrix.sum_duplicates()
    matrix.data *= units[matrix.indices]
    row_of, largest = np.repeat(np.arange(m), np.diff(matrix.indptr)), np.zeros(m)
    np.maximum.at(largest, row_of, np.abs(matrix.data))
    divisors = np.where(largest <= _SHORTEST, 1.0, largest)
    squares = np.bincount(row_of, (matrix.data / divisors[row_of]) ** 2, m)
    lengths = np.where(largest <= _SHORTEST, 1.0, divisors * np.sqrt(squares))
    matrix.data /= lengths[row_of]
    return matrix, lengths


def _scale_operator(held: LinearOperator, units: Vector) -> tuple[Any, Vector]:
    m, n = held.shape
    stretched = held @ aslinearoperator(sparse.diags_array(units))
    if m <= MEASURED:
        lengths = np.array([np.linalg.norm(stretched.rmatvec(np.eye(1, m, i)[0])) for i in range(m)])
    elif n <= MEASURED:
        lengths = np.sqrt(sum(stretched.matvec(np.eye(1, n, j)[0]) ** 2 for j in range(n)))
    else:
        lengths = row_norms(stretched, 2.0)
    lengths[lengths == 0.0] = 1.0
    scaled = LinearOperator(
        (m, n), lambda p: held.matvec(units * p) / lengths, lambda y: units * held.rmatvec(y / lengths), dtype=float
    )
    return scaled, lengths
