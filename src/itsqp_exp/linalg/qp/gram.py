"""Solves with A D A' + E on some of the rows of A, for diagonal D and E: the dual Hessian of a projection."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from itsqp_exp.linalg.jacobians.sparse import SHIFT
from itsqp_exp.linalg.qp.unit_rows import Mask, UnitRows
from itsqp_exp.linalg.sparsity import is_dense
from itsqp_exp.linalg.vectors import dot, norm
from itsqp_exp.native.record import Vector

Inverse = Callable[[Vector], Vector]

TALL = 2  # With this many rows for each column, the columns' Gram matrix is the one to factorize.
# A factorization with k entries in each row costs about k / this many solves with it.
ENTRIES_PER_SOLVE = 8
FEWEST_ITERATIONS = 10  # If it costs fewer solves than this, an old one is no use as a preconditioner.
TOLERANCE = 1e-8  # Of conjugate gradients; the caller's next iteration refines.
MAX_ITERATIONS = 2_000


class Gram:
    """Keeps its factorization while the system is the same, and a costly one longer, as a preconditioner.

    An operator gets conjugate gradients alone. E is raised to `shift`, so the rows may have any rank.
    """

    def __init__(self) -> None:
        self.system: tuple[UnitRows, Mask, Vector, Vector] | None = None
        self.inverse: Inverse | None = None
        self.is_current, self.is_accurate = False, True  # The factorization, and the last solution.
        self.factorization_cost, self.spent = (
            0,
            0,
        )  # In iterations: a factorization's cost, and what this system has taken.
        self.shift, self.factorizations = SHIFT, 0

    def solve(self, A: UnitRows, rows: Mask, D: Vector, E: Vector, r: Vector) -> Vector:
        """All vectors have full size. The solution is 0 outside `rows`."""
        self.take(A, rows, D, E)
        d = np.zeros(rows.size)
        if not r[rows].any():
            return d
        if A.is_operator:
            return self.iterate(lambda r: rows * A.precondition(r), r, min(MAX_ITERATIONS, 10 * rows.sum() + 50))
        if self.inverse is not None and not self.is_current and self.spent < self.factorization_cost:
            d = self.iterate(partial(self.apply_inverse, rows), r, self.factorization_cost)
            if self.is_accurate:
                return d
        if not self.is_current:
            self.factorize(A, rows, D, E)
        self.is_accurate = True
        return self.apply_inverse(rows, r)

    def take(self, A: UnitRows, rows: Mask, D: Vector, E: Vector) -> None:
        old = self.system
        if old is None or not np.array_equal(rows, old[1]):
            self.inverse = None
        elif A is old[0] and np.array_equal(D, old[2]) and np.array_equal(E, old[3]):
            return
        self.system, self.is_current, self.spent = (A, rows, D, E), False, 0

    def apply_inverse(self, rows: Mask, r: Vector) -> Vector:
        assert self.inverse is not None
        d = np.zeros(rows.size)
        d[rows] = self.inverse(r[rows])
        return d

    def factorize(self, A: UnitRows, rows: Mask, D: Vector, E: Vector) -> None:
        self.inverse = None  # Free the old one first.
        columns = np.flatnonzero(D)
        B = (A.matrix if rows.all() else A.matrix[rows])[:, columns]
        if sparse.issparse(B):
            B.data *= np.sqrt(D[columns])[B.indices]
            largest_square = np.bincount(B.indices, B.data**2).max(initial=1.0)
        else:
            B *= np.sqrt(D[columns])
            largest_square = np.einsum("ij,ij->j", B, B).max(initial=1.0)
        self.shift = SHIFT * largest_square  # Rounding error grows with the number of rows that share a column.
        self.inverse, entries = _inverse(B, np.maximum(E[rows], self.shift))
        cost = entries // (ENTRIES_PER_SOLVE * B.shape[0])
        self.factorization_cost = cost if cost >= FEWEST_ITERATIONS else 0
        self.is_current = True
        self.factorizations += 1

    def iterate(self, precondition: Inverse, b: Vector, cap: int) -> Vector:
        """Conjugate gradients. Wherever they stop, the result has a positive product with b."""
        assert self.system is not None
        A, rows, D, E = self.system
        E, r, d = np.maximum(E, self.shift), rows * b, np.zeros(b.size)
        direction = precondition(r)
        product, target = dot(r, direction), TOLERANCE * norm(r)
        self.is_accurate = False
        for _ in range(cap):
            self.spent += 1
            image = A.transposed @ direction
            weighted_image = D * image
            curvature = dot(image, weighted_image) + dot(direction, E * direction)
            if not (curvature > 0.0 and product > 0.0):
                break
            d += product / curvature * direction
            r = r - product / curvature * (rows * (A.matrix @ weighted_image) + E * direction)
            if norm(r) <= target:
                self.is_accurate = True
                break
            weighted, previous = precondition(r), product
            product = dot(r, weighted)
            direction = weighted + product / previous * direction
        return d


def _inverse(B: Any, E: Vector) -> tuple[Inverse, int]:
    """(B B' + E)^-1, and the number of entries in its sparse factors."""
    m, n = B.shape
    if n == 0:
        return lambda r: r / E, 0
    if m > TALL * n:  # Woodbury's identity.
        C = B.T @ sparse.diags_array(E**-0.5)
        inner, _ = _inverse(sparse.csr_array(C) if sparse.issparse(C) else C, np.ones(n))
        return lambda r: (r - B @ inner(B.T @ (r / E))) / E, 0
    if not sparse.issparse(B):
        factors = linalg.lu_factor(B @ B.T + np.diag(E), overwrite_a=True, check_finite=False)
        return partial(linalg.lu_solve, factors, check_finite=False), 0
    dense = is_dense(np.bincount(B.indices, minlength=n), m)
    own, padding = B[:, ~dense] if dense.any() else B, np.zeros(dense.sum())
    system = own @ own.T + sparse.diags_array(E)
    if padding.size:
        border = B[:, dense]
        system = sparse.block_array([[system, border], [border.T, -sparse.eye_array(padding.size)]], format="csr")
    # Minimum degree takes quadratic time over a dense row, which COLAMD sets aside. Being quasi-definite, the system
    # needs no pivoting, which would fill it in.
    ordering = "COLAMD" if is_dense(np.diff(system.indptr), m).any() else "MMD_AT_PLUS_A"
    # Wider panels double the time for a banded system, and gain nothing on a mesh.
    lu = splu(sparse.csc_array(system.T), ordering, 0.0, relax=1, panel_size=1, options={"SymmetricMode": True})
    return lambda r: lu.solve(np.concatenate([r, padding]))[:m], lu.nnz
