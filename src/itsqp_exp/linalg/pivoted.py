"""Projection and least squares for a sparse Jacobian of any rank and condition, in compiled code."""

import numpy as np

from itsqp_exp.linalg.householder import PIVOT_SHARE, Householder
from itsqp_exp.linalg.jacobian import RANK_TOLERANCE
from itsqp_exp.linalg.structure import Structure
from itsqp_exp.linalg.vectors import copy, fill, norm, norm_inf
from itsqp_exp.native.record import Record, Vector, compiled_once

# The factors may hold this many numbers for each entry, row and column of J. What they do not use is not touched.
FILL = 200
AGREEMENT = 1e-14  # A dependent row agrees with the others if it misses its value by less than this share of the step.


class Pivoted(Record):
    """J = D L Q with D the row norms, so that the rank does not depend on the rows' scales."""

    def __init__(self, structure: Structure) -> None:
        (m, n), columns = structure.shape, structure.columns
        steps, self.starts, self.columns, self.order = min(m, n), structure.starts, columns, structure.order
        room = min(max(m, n) * steps, FILL * (columns.size + m + n))
        self.rows = Householder(m, n, columns.size, room)
        self.weighted = Householder(steps, m, room + steps, room)  # The columns of D L, for systems with no solution.
        self.weighted_ready, self.in_turn, self.owner = False, np.arange(steps), 0
        self.lengths, self.work = np.zeros((2, m))
        self.parts, self.spare = np.zeros((2, steps))

    @compiled_once
    def factorize(self, values: Vector) -> None:
        vectors = self.rows.vectors
        vectors.used = 0
        for i in range(self.lengths.size):
            row = values[self.starts[i] : self.starts[i + 1]]
            largest, square = norm_inf(row), 0.0
            self.lengths[i], vectors.starts[i] = 0.0, vectors.used
            if largest > 1e-300:
                for value in row:  # In two steps, against overflow.
                    square += (value / largest) ** 2
                self.lengths[i] = largest * np.sqrt(square)
                for p in range(self.starts[i], self.starts[i + 1]):
                    if values[p] != 0.0:
                        vectors.append(self.columns[p], values[p] / self.lengths[i])
            vectors.ends[i] = vectors.used
        self.rows.factorize(self.order, self.order.size, RANK_TOLERANCE, PIVOT_SHARE)
        self.weighted_ready = False

    def project(self, g: Vector, out: Vector) -> Vector:
        rows = self.rows
        copy(g, rows.z)
        rows.rotate()
        for j in rows.pivots[: rows.rank]:
            rows.z[j] = 0.0
        rows.rotate_back()
        return copy(rows.z, out)

    def multipliers(self, g: Vector, out: Vector) -> Vector:
        self.rows.combine(g, self.parts, out)
        for i in range(out.size):
            if out[i] != 0.0:
                out[i] /= self.lengths[i]
        return out

    @compiled_once
    def least_squares(self, c: Vector, out: Vector) -> Vector:
        rows, parts = self.rows, self.parts[: self.rows.rank]
        is_dependent = copy(self.lengths, self.work)
        for k in range(rows.rank):
            i = rows.sources[k]
            parts[k], is_dependent[i] = (c[i] / self.lengths[i] - rows.lower.dot(i, parts)) / rows.diagonal[k], 0.0
        slack = AGREEMENT * norm(parts)
        for i in range(c.size):
            if is_dependent[i] > 0.0 and abs(c[i] / self.lengths[i] - rows.lower.dot(i, parts)) > slack:
                if not self.weighted_ready:
                    self.factorize_weighted()
                self.weighted.combine(c, self.spare, parts)
                break
        fill(0.0, rows.z)
        for k in range(rows.rank):
            rows.z[rows.pivots[k]] = parts[k]
        rows.rotate_back()
        return copy(rows.z, out)

    @compiled_once
    def factorize_weighted(self) -> None:
        """Reflections onto the largest entry stay accurate on rows of very different lengths."""
        rows, lower, columns = self.rows, self.rows.lower, self.weighted.vectors
        for k in range(rows.rank):
            columns.ends[k] = 1
        for k in lower.places[: lower.used]:
            columns.ends[k] += 1
        used = 0
        for k in range(rows.rank):
            i, count = rows.sources[k], columns.ends[k]
            columns.starts[k], columns.ends[k] = used, used + 1
            columns.places[used], columns.values[used] = i, self.lengths[i] * rows.diagonal[k]
            used += count
        for i in range(self.lengths.size):
            for p in range(lower.starts[i], lower.ends[i]):
                end = columns.ends[lower.places[p]]
                columns.places[end], columns.values[end] = i, self.lengths[i] * lower.values[p]
                columns.ends[lower.places[p]] = end + 1
        self.weighted.factorize(self.in_turn, rows.rank, 0.0, 0.0)
        self.weighted_ready = True
