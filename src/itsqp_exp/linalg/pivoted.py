"""Rank-revealing factorization of a small dense matrix, for compiled code."""

import numpy as np
from numpy.typing import NDArray

from itsqp_exp.linalg.jacobian import RANK_TOLERANCE
from itsqp_exp.linalg.vectors import add_scaled, copy, dot, fill, norm, norm_inf, scaled
from itsqp_exp.native.record import Record, Vector


class Householder(Record):
    """A[order] = L Q for the leading `rows` rows of A, by reflections with row pivoting.

    Row k of `a` ends up holding row k of L to the left of the diagonal, and reflector k from it on.
    """

    def __init__(self, rows: int, columns: int) -> None:
        self.a = np.zeros((rows, columns))
        self.diagonal = np.zeros(rows)
        self.remaining = np.zeros(rows)
        self.exact = np.zeros(rows)
        self.order: NDArray[np.int64] = np.zeros(rows, np.int64)
        self.rank = 0

    def factorize(self, rows: int, tolerance: float) -> None:
        """Stop when no row is further than `tolerance` from the span of those chosen."""
        a, remaining, exact = self.a, self.remaining, self.exact
        for i in range(rows):
            self.order[i] = i
            remaining[i] = exact[i] = dot(a[i], a[i])
        self.rank = 0
        for k in range(min(rows, a.shape[1])):
            pivot = k
            for i in range(k + 1, rows):
                if remaining[i] > remaining[pivot]:
                    pivot = i
            self.swap(k, pivot)
            w = a[k, k:]
            length = norm(w)
            if not length > tolerance:
                return
            self.diagonal[k] = -np.copysign(length, w[0])
            w[0] -= self.diagonal[k]
            scaled(1.0 / np.sqrt(length * abs(w[0])), w, w)  # Now the reflection is I - w w'.
            for i in range(k + 1, rows):
                row = a[i, k:]
                overlap = dot(w, row)
                if overlap != 0.0:
                    add_scaled(row, -overlap, w, row)
                remaining[i] -= row[0] * row[0]
                if remaining[i] < 1e-8 * exact[i]:  # The update has cancelled; measure again.
                    remaining[i] = exact[i] = dot(row[1:], row[1:])
            self.rank = k + 1

    def swap(self, i: int, j: int) -> None:
        if i != j:
            for column in range(self.a.shape[1]):
                self.a[i, column], self.a[j, column] = self.a[j, column], self.a[i, column]
            self.order[i], self.order[j] = self.order[j], self.order[i]
            self.remaining[j], self.exact[j] = self.remaining[i], self.exact[i]

    def reflect(self, k: int, z: Vector) -> None:
        w, tail = self.a[k, k:], z[k:]
        add_scaled(tail, -dot(w, tail), w, tail)

    def rotate(self, z: Vector) -> None:
        """z = Q z."""
        for k in range(self.rank):
            self.reflect(k, z)

    def rotate_back(self, z: Vector) -> None:
        """z = Q' z."""
        for k in range(self.rank - 1, -1, -1):
            self.reflect(k, z)

    def solve_transposed(self, g: Vector, out: Vector) -> None:
        """A y that minimizes |A' y - g|, with zeros for the dependent rows. Overwrites g."""
        self.rotate(g)
        fill(0.0, out)
        for k in range(self.rank - 1, -1, -1):
            y = g[k] / self.diagonal[k]
            out[self.order[k]] = y
            add_scaled(g[:k], -y, self.a[k, :k], g[:k])


class Pivoted(Record):
    """J = D L Q with D the row norms, so that the rank does not depend on the rows' scales."""

    def __init__(self, m: int, n: int) -> None:
        self.rows = Householder(m, n)
        self.weighted = Householder(min(m, n), m)  # (D L)', for systems that have no solution.
        self.weighted_ready = False
        self.lengths = np.zeros(m)
        self.by_length: NDArray[np.int64] = np.arange(m)
        self.right_side = np.zeros(m)
        self.work = np.zeros(n)

    def factorize(self) -> None:
        """Factorize the matrix that the caller has put in `rows.a`."""
        for i in range(self.lengths.size):
            row = self.rows.a[i]
            largest = norm_inf(row)
            if largest > 1e-300:
                length = norm(scaled(1.0 / largest, row, row))  # In two steps, against overflow.
                scaled(1.0 / length, row, row)
                self.lengths[i] = largest * length
            else:
                fill(0.0, row)
                self.lengths[i] = 0.0
        self.rows.factorize(self.lengths.size, RANK_TOLERANCE)
        self.weighted_ready = False

    def project(self, g: Vector, out: Vector) -> None:
        self.rows.rotate(copy(g, out))
        fill(0.0, out[: self.rows.rank])
        self.rows.rotate_back(out)

    def multipliers(self, g: Vector, out: Vector) -> None:
        self.rows.solve_transposed(copy(g, self.work), out)
        for i in range(out.size):
            if out[i] != 0.0:
                out[i] /= self.lengths[i]

    def least_squares(self, c: Vector, out: Vector) -> None:
        rows, rank = self.rows, self.rows.rank
        fill(0.0, out)
        for k in range(rank):
            i = rows.order[k]
            out[k] = (c[i] / self.lengths[i] - dot(rows.a[k, :k], out[:k])) / rows.diagonal[k]
        z = out[:rank]
        slack = 1e-14 * norm(z)
        for k in range(rank, c.size):
            i = rows.order[k]
            if self.lengths[i] > 0.0 and abs(c[i] / self.lengths[i] - dot(rows.a[k, :rank], z)) > slack:
                self.fit(c, z)  # The dependent rows disagree with the others.
                break
        rows.rotate_back(out)

    def fit(self, c: Vector, z: Vector) -> None:
        """z = argmin |D L z - c|."""
        if not self.weighted_ready:
            self.factorize_weighted()
        for j in range(c.size):
            self.right_side[j] = c[self.rows.order[self.by_length[j]]]
        self.weighted.solve_transposed(self.right_side, z)

    def factorize_weighted(self) -> None:
        # Reflections stay accurate on rows of very different lengths if the longest come first.
        rows, by_length = self.rows, self.by_length
        for j in range(1, by_length.size):
            k = by_length[j]
            while j > 0 and self.lengths[rows.order[by_length[j - 1]]] < self.lengths[rows.order[k]]:
                by_length[j] = by_length[j - 1]
                j -= 1
            by_length[j] = k
        for j in range(by_length.size):
            k = by_length[j]
            length = self.lengths[rows.order[k]]
            for column in range(rows.rank):
                entry = rows.a[k, column] if column < k else rows.diagonal[k] if column == k else 0.0
                self.weighted.a[column, j] = length * entry
        self.weighted.factorize(rows.rank, 0.0)
        self.weighted_ready = True
