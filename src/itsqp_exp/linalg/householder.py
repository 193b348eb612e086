"""Rank-revealing factorization of a small dense matrix, for compiled code."""

import numpy as np
from numpy.typing import NDArray

from itsqp_exp.linalg.jacobian import RANK_TOLERANCE
from itsqp_exp.linalg.vectors import add_scaled, copy, dot, fill, norm, norm_inf, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.native.simd import aligned_zeros, block_dot, block_subtract


class Householder(Record):
    """A[order] = L Q for the leading rows of A, by reflections with row pivoting.

    Row `order[k]` of `a` ends up holding row k of L; reflection k is I - w w' with w = `reflectors[k]`.
    `rotate` and `rotate_back` act on `z`.
    """

    def __init__(self, rows: int, columns: int) -> None:
        steps = min(rows, columns)
        memory = aligned_zeros(rows + steps + 1, columns)
        self.a, self.reflectors, self.z = memory[:rows], memory[rows:-1], memory[-1]
        self.remaining, self.exact = np.zeros(rows), np.zeros(rows)
        self.order: NDArray[np.int64] = np.zeros(rows, np.int64)
        self.rank = 0

    @compiled_once
    def factorize(self, rows: int, tolerance: float) -> None:
        """Stop when no row is further than `tolerance` from the span of those chosen."""
        a, order, remaining, exact = self.a, self.order, self.remaining, self.exact
        for i in range(rows):
            order[i] = i
            remaining[i] = exact[i] = block_dot(a[i], a[i], 0)
        self.rank = 0
        for k in range(min(rows, self.reflectors.shape[0])):
            pivot, largest = k, remaining[k]
            for i in range(k + 1, rows):
                if remaining[i] > largest:
                    pivot, largest = i, remaining[i]
            order[k], order[pivot] = order[pivot], order[k]
            remaining[pivot], exact[pivot] = remaining[k], exact[k]
            w = copy(a[order[k]], self.reflectors[k])
            fill(0.0, w[:k])
            length = np.sqrt(block_dot(w, w, k))
            if not length > tolerance:
                return
            a[order[k], k] = -np.copysign(length, w[k])
            w[k] -= a[order[k], k]
            scaled(1.0 / np.sqrt(length * abs(w[k])), w, w)
            for i in range(k + 1, rows):
                row = a[order[i]]
                overlap = block_dot(row, w, k)
                if overlap != 0.0:
                    block_subtract(row, w, k, overlap)
                remaining[i] -= row[k] * row[k]
                if remaining[i] < 1e-8 * exact[i]:  # The update has cancelled; measure again.
                    remaining[i] = exact[i] = dot(row[k + 1 :], row[k + 1 :])
            self.rank = k + 1

    def lower(self, k: int) -> Vector:
        """Row k of L, followed by entries that mean nothing."""
        row: Vector = self.a[self.order[k]]
        return row

    def rotate(self) -> None:
        """z = Q z."""
        for k in range(self.rank):
            block_subtract(self.z, self.reflectors[k], k, block_dot(self.z, self.reflectors[k], k))

    def rotate_back(self) -> None:
        """z = Q' z."""
        for k in range(self.rank - 1, -1, -1):
            block_subtract(self.z, self.reflectors[k], k, block_dot(self.z, self.reflectors[k], k))

    def load(self, g: Vector) -> None:
        copy(g, fill(0.0, self.z)[: g.size])

    @compiled_once
    def solve_transposed(self, g: Vector, out: Vector) -> None:
        """A y that minimizes |A' y - g|, with zeros for the dependent rows."""
        self.load(g)
        self.rotate()
        fill(0.0, out)
        for k in range(self.rank - 1, -1, -1):
            y = self.z[k] / self.lower(k)[k]
            out[self.order[k]] = y
            add_scaled(self.z[:k], -y, self.lower(k)[:k], self.z[:k])


class Pivoted(Record):
    """J = D L Q with D the row norms, so that the rank does not depend on the rows' scales."""

    def __init__(self, m: int, n: int) -> None:
        self.rows = Householder(m, n)
        self.weighted = Householder(min(m, n), m)  # (D L)', for systems that have no solution.
        self.weighted_ready = False
        self.lengths = np.zeros(m)
        self.by_length: NDArray[np.int64] = np.arange(m)
        self.right_side = np.zeros(m)

    @compiled_once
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

    @compiled_once
    def project(self, g: Vector, out: Vector) -> None:
        rows = self.rows
        rows.load(g)
        rows.rotate()
        fill(0.0, rows.z[: rows.rank])
        rows.rotate_back()
        copy(rows.z[: out.size], out)

    @compiled_once
    def multipliers(self, g: Vector, out: Vector) -> None:
        self.rows.solve_transposed(g, out)
        for i in range(out.size):
            if out[i] != 0.0:
                out[i] /= self.lengths[i]

    @compiled_once
    def least_squares(self, c: Vector, out: Vector) -> None:
        rows, rank = self.rows, self.rows.rank
        z = fill(0.0, rows.z)[:rank]
        for k in range(rank):
            i = rows.order[k]
            z[k] = (c[i] / self.lengths[i] - dot(rows.a[i, :k], z[:k])) / rows.a[i, k]
        slack = 1e-14 * norm(z)
        for k in range(rank, c.size):
            i = rows.order[k]
            if self.lengths[i] > 0.0 and abs(c[i] / self.lengths[i] - dot(rows.a[i, :rank], z)) > slack:
                self.fit(c, z)  # The dependent rows disagree with the others.
                break
        rows.rotate_back()
        copy(rows.z[: out.size], out)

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
                self.weighted.a[column, j] = length * rows.lower(k)[column] if column <= k else 0.0
        self.weighted.factorize(rows.rank, 0.0)
        self.weighted_ready = True
