"""Projection and least squares for a sparse Jacobian of any rank and condition, in compiled code."""

import numpy as np

from itsqp_exp.linalg.compiled.householder import PIVOT_THRESHOLD, Householder
from itsqp_exp.linalg.compiled.structure import Structure
from itsqp_exp.linalg.compiled.weighted_least_squares import WeightedLeastSquares
from itsqp_exp.linalg.jacobian import RANK_TOLERANCE
from itsqp_exp.linalg.vectors import copy, norm, norm_inf
from itsqp_exp.native.record import Record, Vector, compiled_once

# The factors may hold this many numbers for each entry, row and column of J. What they do not use is not touched.
FILL = 200
CONSISTENCY = 1e-14  # A dependent row is consistent with the others if its residual is below this share of the step.


class Pivoted(Record):
    """J = D L Q with D the row norms, so that the rank does not depend on the rows' scales."""

    def __init__(self, structure: Structure) -> None:
        (m, n), columns = structure.shape, structure.columns
        steps, self.starts, self.columns, self.order = min(m, n), structure.starts, columns, structure.order
        capacity = min(max(m, n) * steps, FILL * (columns.size + m + n))
        self.rows = Householder(m, n, columns.size, capacity)
        self.lengths, self.work = np.zeros((2, m))
        self.weighted, self.owner = WeightedLeastSquares(self.rows, self.lengths, capacity), 0
        self.parts, self.dependent = np.zeros(steps), np.zeros(m, np.int64)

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
        self.rows.factorize(self.order, self.order.size, RANK_TOLERANCE, PIVOT_THRESHOLD)
        self.weighted.is_ready = False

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
        tolerance, residuals, count, consistent = CONSISTENCY * norm(parts), self.work, 0, True
        for i in range(c.size):
            if is_dependent[i] > 0.0:  # A residual overwrites only flags that have been read.
                self.dependent[count], residuals[count] = i, c[i] / self.lengths[i] - rows.lower.dot(i, parts)
                consistent, count = consistent and not abs(residuals[count]) > tolerance, count + 1
        if not consistent:
            self.weighted.solve(c, self.dependent[:count], residuals, parts)
        return copy(rows.expand(parts), out)
