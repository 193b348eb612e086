"""A Jacobian with its variables scaled and its rows of length 1, in the storage that it came in."""

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from itsqp_exp.linalg.jacobians.matrices import MatrixJacobian, row_norms
from itsqp_exp.native.record import Vector

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

# An operator with at most this many rows or columns has its lengths measured, by one product for each.
MEASURED = 64
# The neighbourhood of some rows reaches this many shared columns far, or to this share of all rows.
HOPS, NEARBY = 8, 0.1
_SHORTEST = 1e-300  # A row with no larger entry counts as zeros.


class UnitRows:
    """`matrix` is diag(1 / lengths) J diag(scales). The lengths of a large operator are estimates."""

    def __init__(self, J: MatrixJacobian, scales: Vector) -> None:
        self.source, self.version, self.scales = J, J.version, scales.copy()
        given = J.held[0]
        self.is_operator = isinstance(given, LinearOperator)
        self.matrix, self.lengths = (_scale_operator if self.is_operator else _scale_entries)(given, self.scales)
        self.transposed = self.matrix.T
        self.is_finite = bool(np.isfinite(self.lengths).all())

    def is_of(self, J: MatrixJacobian, scales: Vector) -> bool:
        return J is self.source and J.version == self.version and np.array_equal(scales, self.scales)

    def neighbourhood(self, chosen: Mask) -> tuple[Indices, Indices, "UnitRows"]:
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
        weighted = M.times(self.lengths * r, np.empty_like(r))
        return self.lengths * weighted


def _scale_entries(given: Any, scales: Vector) -> tuple[Any, Vector]:
    """Each row is first divided by its largest entry, so that no square leaves the range of floats."""
    m = given.shape[0]
    if not sparse.issparse(given):
        array = given * scales
        largest = np.abs(array).max(axis=1, initial=0.0)
        divisors = np.where(largest <= _SHORTEST, 1.0, largest)
        lengths = np.where(largest <= _SHORTEST, 1.0, divisors * np.linalg.norm(array / divisors[:, None], axis=1))
        return array / lengths[:, None], lengths
    matrix = given.copy()
    matrix.sum_duplicates()
    matrix.data *= scales[matrix.indices]
    row_of, largest = np.repeat(np.arange(m), np.diff(matrix.indptr)), np.zeros(m)
    np.maximum.at(largest, row_of, np.abs(matrix.data))
    divisors = np.where(largest <= _SHORTEST, 1.0, largest)
    squares = np.bincount(row_of, (matrix.data / divisors[row_of]) ** 2, m)
    lengths = np.where(largest <= _SHORTEST, 1.0, divisors * np.sqrt(squares))
    matrix.data /= lengths[row_of]
    return matrix, lengths


def _scale_operator(given: LinearOperator, scales: Vector) -> tuple[Any, Vector]:
    m, n = given.shape
    column_scaled = given @ aslinearoperator(sparse.diags_array(scales))
    if m <= MEASURED:
        lengths = np.array([np.linalg.norm(column_scaled.rmatvec(np.eye(1, m, i)[0])) for i in range(m)])
    elif n <= MEASURED:
        lengths = np.sqrt(sum(column_scaled.matvec(np.eye(1, n, j)[0]) ** 2 for j in range(n)))
    else:
        lengths = row_norms(column_scaled, 2.0)
    lengths[lengths == 0.0] = 1.0
    scaled = LinearOperator(
        (m, n), lambda p: given.matvec(scales * p) / lengths, lambda y: scales * given.rmatvec(y / lengths), dtype=float
    )
    return scaled, lengths
