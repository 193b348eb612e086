"""Projection and least squares for a sparse Jacobian of any rank, with nothing dense of size m x n."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import qr, solve_triangular
from scipy.sparse.linalg import LinearOperator, SuperLU, splu

from itsqp_exp.errors import report_inexact
from itsqp_exp.linalg.jacobian import RANK_TOLERANCE
from itsqp_exp.linalg.jacobians.operator import reciprocal, tight_lsmr
from itsqp_exp.linalg.sparsity import is_dense
from itsqp_exp.linalg.vectors import norm
from itsqp_exp.native.record import Matrix, Vector

# Added to J J' (rows of length 1) so that it can be factorized at any rank. Refinement removes its
# effect on singular values above about 1e-6; smaller ones count as zero.
SHIFT = 1e-13
_REFINEMENTS = 30
FEW_DEPENDENCIES, MAX_DEPENDENCY_ENTRIES = 100, 10_000_000  # Up to these, the dependencies are written out.
UNRESOLVED = 1e-11  # A projection that leaves this share of its input in the rows has missed such a singular value.


def notify_unresolved() -> None:
    report_inexact(
        "Some constraints are nearly, but not exactly, dependent: with rows of length 1, the sparse Jacobian has a "
        "singular value below about 1e-6, which counts as zero. x may then be far from meeting a constraint, and "
        "more steps will not help. Remove a row that nearly repeats others, or replace it by its difference from them."
    )


class SparseFactor:
    """A sparse factorization of J J' + SHIFT I. Columns that would fill it in form a border."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        m = matrix.shape[0]
        self.matrix = matrix
        self.scales = reciprocal(sparse.linalg.norm(matrix, axis=1))
        self.unit = sparse.csr_array(sparse.diags_array(self.scales) @ matrix)
        self.unit.data[~np.isfinite(self.unit.data)] = 0.0  # The products with J still show the NaN.
        self.transposed = self.unit.T
        dense = is_dense(np.bincount(self.unit.indices, minlength=matrix.shape[1]), m)
        own, border = self.unit[:, ~dense], self.unit[:, dense]
        gram, self.padding = own @ own.T, np.zeros(border.shape[1])

        def factorize(shift: float) -> SuperLU:
            system, pivoting = gram + shift * sparse.eye_array(m), 0.0
            if dense.any():
                system = sparse.block_array([[system, border], [border.T, -sparse.eye_array(border.shape[1])]])
                pivoting = 1e-3
            return splu(sparse.csc_array(system), "MMD_AT_PLUS_A", pivoting, options={"SymmetricMode": True})

        self.lu, self.rank = factorize(SHIFT), m
        pivots = np.abs(self.lu.U.diagonal())
        if (pivots < 1e7 * SHIFT).any():
            # A dependent row's pivot is the shift times a factor of any size, so see which pivots follow the shift.
            # One that grows less than this has a singular value that refinement may still resolve.
            self.rank -= int((np.abs(factorize(4 * SHIFT).U.diagonal()) > 3.3 * pivots).sum())
        if self.drops_a_singular_value():
            notify_unresolved()

    def drops_a_singular_value(self) -> bool:
        """Random weights have a part near 1 along each singular vector, and refinement removes those it resolves."""
        weights, previous = np.random.default_rng(0).standard_normal(self.scales.size), np.inf
        for _ in range(_REFINEMENTS):
            left = self.transposed @ weights
            if not (floor := 0.1 * RANK_TOLERANCE + 1e-15 * norm(weights)) < (length := norm(left)) < 0.9 * previous:
                break
            weights, previous = weights - self.gram_solve(self.unit @ left), length
        return bool(length > floor)

    def gram_solve(self, b: Vector) -> Vector:
        solution: Vector = self.lu.solve(np.concatenate([b, self.padding]))[: b.size]
        return solution

    def refine(self, correction: Callable[[Vector], Vector], size: int, scale: float = 0.0) -> Vector:
        """Add up corrections to a solution that starts at 0, while they shrink and matter."""
        solution, previous = np.zeros(size), np.inf
        for _ in range(_REFINEMENTS):
            step = correction(solution)
            length = norm(step)
            if length > 0.9 * previous:
                break
            solution += step
            # The next step would be about length^2 / previous.
            if not length * (length / previous if previous < np.inf else 1.0) > 1e-15 * max(scale, norm(solution)):
                break
            previous = length
        return solution

    def shortest(self, b: Vector) -> Vector:
        return self.refine(lambda p: self.transposed @ self.gram_solve(b - self.unit @ p), self.unit.shape[1])

    def project(self, g: Vector) -> Vector:
        def correction(p: Vector) -> Vector:
            return self.transposed @ self.gram_solve(self.unit @ (g - p))

        return g - self.refine(correction, g.size, norm(g))

    def multipliers(self, g: Vector) -> Vector:
        y = self.refine(lambda y: self.gram_solve(self.unit @ (g - self.transposed @ y)), self.scales.size)
        return self.scales * y

    def least_squares(self, c: Vector, rounding: float = 0.0) -> Vector:
        """Dependent rows count as consistent if the scaled residual is at most `rounding`."""
        b = self.scales * c
        if self.rank < c.size:
            reachable = self.range_part(b)
            if norm(b - reachable) > max(rounding, 1e-10 * norm(b)):  # No solution, so the rows' scales matter.
                count = np.count_nonzero(self.scales) - self.rank
                is_few = count <= min(FEW_DEPENDENCIES, MAX_DEPENDENCY_ENTRIES // c.size)
                reachable = self.range_part(b - self.least_residual(b) if is_few else self.fit_in_range(c))
            b = reachable
        return self.shortest(b)

    @cached_property
    def dependencies(self) -> Matrix:
        """Orthonormal columns of weights with which the scaled rows add up to zero."""
        is_row = self.scales > 0.0
        probes = is_row * np.random.default_rng(0).standard_normal((max(0, is_row.sum() - self.rank) + 4, is_row.size))
        vectors, values, _ = np.linalg.svd(np.transpose([z - self.range_part(z) for z in probes]), full_matrices=False)
        return np.asarray(vectors[:, values > 1e-3])

    def least_residual(self, b: Vector) -> Vector:
        """The e for which b - e is in the range, and that is shortest with the rows unscaled."""
        order = np.argsort(-self.scales)  # With pivoting, this keeps a QR accurate on rows of very different lengths.
        Q, R, columns = qr((self.scales[:, None] * self.dependencies)[order], mode="economic", pivoting=True)
        residual = np.empty(b.size)
        residual[order] = Q @ solve_triangular(R, (b @ self.dependencies)[columns], trans="T", check_finite=False)
        return self.scales * residual

    def fit_in_range(self, c: Vector) -> Vector:
        """The same fit of c, by iteration. That is slow if the rows' lengths differ much."""
        lengths = reciprocal(self.scales)
        weighted = LinearOperator(
            (c.size, c.size),
            lambda z: lengths * self.range_part(z),
            lambda r: self.range_part(lengths * r),
            dtype=float,
        )
        return tight_lsmr(weighted, c)

    def range_part(self, b: Vector) -> Vector:
        """The projection of b onto the range of the scaled rows. J' goes first, to remove the rest exactly."""
        target = self.transposed @ b
        return self.refine(lambda r: self.gram_range(target - self.transposed @ r), b.size, norm(b))

    def gram_range(self, g: Vector) -> Vector:
        """About (J')+ g, passed through J once more so that it has no part in Null(J')."""
        result: Vector = self.unit @ (self.transposed @ self.gram_solve(self.gram_solve(self.unit @ g)))
        return result
