"""The Jacobians of uncompiled solves: arrays, sparse matrices and operators, through SciPy."""

from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from itsqp_exp.errors import Refusal
from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.linalg.jacobians.dense import DenseFactor
from itsqp_exp.linalg.jacobians.operator import OperatorFactor
from itsqp_exp.linalg.jacobians.sparse import SparseFactor
from itsqp_exp.linalg.krylov import Identity
from itsqp_exp.linalg.vectors import UNTHREADED, norm
from itsqp_exp.native.record import Matrix, Vector

# A sparse matrix with at most this many entries, zeros included, is faster as an array.
SMALL = 2_500
_PROBES = 16
NO_OPERATORS = "Sampled constraints need the Jacobian's entries; return an array or a sparse matrix, not an operator."


class Factor(Protocol):
    rank: int

    def project(self, g: Vector) -> Vector: ...
    def least_squares(self, c: Vector) -> Vector: ...
    def multipliers(self, g: Vector) -> Vector: ...


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray):
        return isinstance(b, np.ndarray) and a.shape == b.shape and not np.count_nonzero(a != b)
    parts = ("data", "indices", "indptr")
    both = sparse.issparse(a) and sparse.issparse(b)
    return both and all(np.array_equal(getattr(a, part), getattr(b, part)) for part in parts)


def _product(matrix: Any, vector: Vector) -> Vector:
    if type(matrix) is not np.ndarray:
        return matrix @ vector
    return matrix.dot(vector) if matrix.size <= UNTHREADED else np.einsum("ij,j", matrix, vector)


def _diagonal(entries: Vector, partner: Any) -> Any:
    diagonal = sparse.diags_array(entries)
    return aslinearoperator(diagonal) if isinstance(partner, LinearOperator) else diagonal


class MatrixJacobian(Jacobian):
    """Holds whatever the problem's `jacobian(x)` returns, and factorizes it only when it has changed."""

    def __init__(self, m: int, n: int, preconditioner: Identity | None) -> None:
        super().__init__(m, n)
        self.preconditioner = preconditioner
        self.held: list[Any] = [None, None]  # The matrix and its transpose.
        self.factor: Factor
        self.rounding = 0.0  # The length of a move whose effect on the constraints' values is rounding error.

    def update(self, matrix: Any, row_factors: Vector | None = None, column_factors: Vector | None = None) -> None:
        if type(matrix) is not np.ndarray and sparse.issparse(matrix):
            matrix = matrix.toarray() if self.m * self.n <= SMALL else sparse.csr_array(matrix)
        if row_factors is not None and self.m:
            matrix = _diagonal(row_factors, matrix) @ matrix
        if column_factors is not None:
            matrix = matrix @ _diagonal(column_factors, matrix)
        if not _same(matrix, self.held[0]):
            # A copy, since the caller may fill the same array again.
            matrix = matrix if isinstance(matrix, LinearOperator) else matrix.astype(np.float64)
            self.held = [matrix, matrix.T]
            self.factorized = False
            self.version += 1

    def factors(self) -> Factor:
        if not self.factorized:
            matrix = self.held[0]
            vars(self).pop("factor", None)  # Free the old one first.
            if isinstance(matrix, np.ndarray):
                self.factor = DenseFactor(matrix)
            elif isinstance(matrix, LinearOperator):
                self.factor = OperatorFactor(matrix, self.preconditioner, self.row_norms(np.empty(self.m), 2.0))
            else:
                self.factor = SparseFactor(matrix)
            self.factorized = True
            self.factorizations += 1
        return self.factor

    def times(self, p: Vector, out: Vector) -> Vector:
        self.products += 1
        out[:] = _product(self.held[0], p)
        return out

    def transpose_times(self, y: Vector, out: Vector) -> Vector:
        self.products += 1
        out[:] = _product(self.held[1], y)
        return out

    def project(self, g: Vector, out: Vector) -> Vector:
        out[:] = self.factors().project(g)
        return out

    def least_squares(self, c: Vector, out: Vector) -> Vector:
        factor = self.factors()
        out[:] = factor.least_squares(c, self.rounding) if isinstance(factor, SparseFactor) else factor.least_squares(c)
        return out

    def multipliers(self, g: Vector, out: Vector) -> Vector:
        out[:] = self.factors().multipliers(g)
        return out

    def rank(self) -> int:
        return self.factors().rank

    def row_norms(self, out: Vector, order: float) -> Vector:
        out[:] = row_norms(self.held[0], order)
        return out

    def toarray(self) -> Matrix:
        matrix = self.held[0]
        if isinstance(matrix, LinearOperator):
            return np.array([self.held[1] @ np.eye(1, self.m, i)[0] for i in range(self.m)]).reshape(self.m, self.n)
        array: Matrix = matrix.toarray() if sparse.issparse(matrix) else matrix.copy()
        return array

    def distance(self, other: Any) -> float:
        return norm(row_norms(self.held[0] - other.held[0], 2.0))

    def blend(self, other: Any, share: float) -> None:
        if isinstance(other.held[0], LinearOperator):
            raise Refusal(NO_OPERATORS)
        self.update(other.held[0] if share == 1.0 else self.held[0] + share * (other.held[0] - self.held[0]))


def row_norms(matrix: Any, order: float) -> Vector:
    """Exact for a matrix. For an operator, the 2-norms as estimated from a few fixed random products."""
    if isinstance(matrix, LinearOperator):
        rng = np.random.default_rng(0)
        return np.sqrt(sum((matrix @ rng.standard_normal(matrix.shape[1])) ** 2 for _ in range(_PROBES)) / _PROBES)
    return (sparse.linalg.norm if sparse.issparse(matrix) else np.linalg.norm)(matrix, order, axis=1)
