"""Least squares on the unscaled rows, where dependent rows are inconsistent with the others. For compiled code."""

import numpy as np

from itsqp_exp.linalg.compiled.householder import Householder, Indices
from itsqp_exp.linalg.vectors import fill, norm_inf, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once

MAX_DEPENDENT_ROWS = 24  # Each costs a pass over all of L, if the dependencies are what is factorized.


class WeightedLeastSquares(Record):
    """Minimizes |D L p - c|, where `rows` holds L and D has the `lengths` on its diagonal.

    It factorizes the columns of D L; or, if they are few, the dependencies among its rows, which span the residual.
    Reflections onto the largest entry stay accurate in both on rows of very different lengths.
    """

    def __init__(self, rows: Householder, lengths: Vector, capacity: int) -> None:
        steps = rows.diagonal.size
        self.rows, self.lengths, self.factor = (
            rows,
            lengths,
            Householder(steps, lengths.size, capacity + steps, capacity),
        )
        self.is_ready, self.has_dependencies, self.natural_order = False, False, np.arange(steps)
        self.sizes, self.spare = np.zeros((2, steps))
        self.weights = np.zeros(lengths.size)

    @compiled_once
    def solve(self, c: Vector, dependent: Indices, residuals: Vector, parts: Vector) -> None:
        """Write p into `parts`. `residuals` are c / D - L p on the `dependent` rows, for a p that solves the others."""
        rows, factor, count = self.rows, self.factor, dependent.size
        if not self.is_ready:
            is_few = (
                count <= min(MAX_DEPENDENT_ROWS, rows.rank // 2) and count * (rows.rank + 1) <= factor.lower.values.size
            )
            self.is_ready, self.has_dependencies = True, is_few
            if is_few:
                self.write_dependencies(dependent)
            else:
                self.write_columns()
            factor.factorize(self.natural_order, count if is_few else rows.rank, 0.0, 0.0)
        if not self.has_dependencies:
            factor.combine(c, self.spare, parts)
            return
        for k in range(factor.rank):
            j = factor.sources[k]
            self.spare[k] = (residuals[j] / self.sizes[j] - factor.lower.dot(j, self.spare)) / factor.diagonal[k]
        residual = factor.expand(self.spare)
        for k in range(rows.rank):
            i = rows.sources[k]
            parts[k] = ((c[i] - residual[i]) / self.lengths[i] - rows.lower.dot(i, parts)) / rows.diagonal[k]

    def write_dependencies(self, dependent: Indices) -> None:
        """For each dependent row, weights that make the rows of D L add up to 0."""
        rows, vectors, weights = self.rows, self.factor.vectors, self.weights
        vectors.used = 0
        for j in range(dependent.size):
            rows.lower.add_to(dependent[j], -1.0, fill(0.0, self.spare))
            rows.weigh(self.spare, weights)
            weights[dependent[j]], vectors.starts[j] = 1.0, vectors.used
            for i in range(weights.size):
                if weights[i] != 0.0:
                    vectors.append(i, weights[i] / self.lengths[i])
            vectors.ends[j], own = vectors.used, vectors.values[vectors.starts[j] : vectors.used]
            self.sizes[j] = norm_inf(own)
            scaled(1.0 / self.sizes[j], own, own)

    def write_columns(self) -> None:
        rows, lower, columns = self.rows, self.rows.lower, self.factor.vectors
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
