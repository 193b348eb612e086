"""Fresh gradients at one point."""

from collections.abc import Callable

import numpy as np

from itsqp_exp.native.record import Vector

GROUPS = 20
MAX_NUMBERS = 2_000_000  # Beyond this, samples are kept only as the means of equal batches.


def column_norms(matrix: Vector) -> Vector:
    """With no copy of the matrix."""
    norms: Vector = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    return norms


class Sample:
    """`rows` holds independent means of `batch` gradients each. Identical gradients have a scatter of exactly zero."""

    def __init__(self, gradient: Callable[[Vector], Vector], x: Vector, count: int, trial: int) -> None:
        """It stops after `trial` gradients if those are all the same. `count` is rounded up to whole groups."""
        self.gradient, self.x, self.first = gradient, x, gradient(x)
        drawn = [np.zeros(x.size)]
        while len(drawn) < trial and not drawn[-1].any():
            change = gradient(x) - self.first
            drawn.append(change if change.any() else drawn[0])
        self.is_random = bool(drawn[-1].any())
        self.count, self.batch, self.rows = len(drawn), 1, np.zeros((2, x.size))  # Less the first gradient.
        if self.is_random:
            each = -(-count // GROUPS)
            rows_each = min(each, max(1, MAX_NUMBERS // (GROUPS * x.size)))
            self.batch = -(-each // rows_each)
            self.rows = self._draw(GROUPS * rows_each, drawn)
            self.count = self.batch * len(self.rows)

    def _draw(self, rows: int, drawn: list[Vector]) -> Vector:
        means = np.zeros((rows, self.x.size))
        for mean in means:
            for _ in range(self.batch):
                mean += (drawn.pop() if drawn else self.gradient(self.x) - self.first) / self.batch
        return means

    def double(self) -> None:
        more, self.count = self._draw(len(self.rows), []), 2 * self.count
        if more.size < MAX_NUMBERS:
            self.rows = np.vstack([self.rows, more])
        else:
            self.rows += more
            self.rows, self.batch = np.divide(self.rows, 2.0, out=more), 2 * self.batch

    def mean(self) -> Vector:
        return self.first + self.rows.mean(axis=0)

    def scatter(self, most: int | None = None, factors: Vector | float = 1.0) -> Vector:
        """A matrix R of at most so many rows, for which R'R estimates the covariance of a gradient times `factors`."""
        merged = 1 if most is None or len(self.rows) <= most else len(self.rows) // GROUPS
        means = self.rows.reshape(-1, merged, self.x.size).mean(axis=1)
        means -= means.mean(axis=0)
        means *= factors * np.sqrt(self.batch * merged / (len(means) - 1))
        return means

    def deviations(self) -> Vector:
        """Of each entry of one gradient."""
        return column_norms(self.scatter())
