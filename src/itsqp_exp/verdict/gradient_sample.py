"""Fresh stochastic gradients at one point, with their mean and covariance."""

from collections.abc import Callable

import numpy as np

from itsqp_exp.native.record import Matrix, Vector

GROUPS = 20  # The fewest batch means from which a covariance is estimated.
MAX_NUMBERS = 2_000_000  # Beyond this, gradients are kept only as the means of equal batches.


def column_norms(matrix: Matrix) -> Vector:
    """With no copy of the matrix."""
    norms: Vector = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    return norms


class GradientSample:
    """`count` gradients, kept as independent batch means. Identical gradients have a covariance of exactly zero."""

    def __init__(self, gradient: Callable[[Vector], Vector], x: Vector, count: int, confirmations: int) -> None:
        """It stops after `confirmations` gradients if those are all the same. `count` is rounded up to whole groups."""
        self._gradient, self._x, self._first = gradient, x, gradient(x)
        drawn: list[Vector] = [np.zeros(x.size)]
        while len(drawn) < confirmations and not drawn[-1].any():
            change = gradient(x) - self._first
            drawn.append(change if change.any() else drawn[0])
        self.is_random = bool(drawn[-1].any())
        self.count, self._batch = len(drawn), 1
        self._means: Matrix = np.zeros((2, x.size))  # Less the first gradient.
        if self.is_random:
            per_group = -(-count // GROUPS)
            batches_per_group = min(per_group, max(1, MAX_NUMBERS // (GROUPS * x.size)))
            self._batch = -(-per_group // batches_per_group)
            self._means = self._draw(GROUPS * batches_per_group, drawn)
            self.count = self._batch * len(self._means)

    def _draw(self, batches: int, drawn: list[Vector]) -> Matrix:
        means = np.zeros((batches, self._x.size))
        for mean in means:
            for _ in range(self._batch):
                mean += (drawn.pop() if drawn else self._gradient(self._x) - self._first) / self._batch
        return means

    def double(self) -> None:
        more, self.count = self._draw(len(self._means), []), 2 * self.count
        if more.size < MAX_NUMBERS:
            self._means = np.vstack([self._means, more])
        else:
            self._means += more
            self._means, self._batch = np.divide(self._means, 2.0, out=more), 2 * self._batch

    def mean(self) -> Vector:
        return self._first + self._means.mean(axis=0)

    def covariance_factor(self, max_rows: int | None = None, scales: Vector | float = 1.0) -> Matrix:
        """A matrix R for which R'R estimates the covariance of one gradient times `scales`."""
        merged = 1 if max_rows is None or len(self._means) <= max_rows else len(self._means) // GROUPS
        means = self._means.reshape(-1, merged, self._x.size).mean(axis=1)
        means -= means.mean(axis=0)
        means *= scales * np.sqrt(self._batch * merged / (len(means) - 1))
        return means

    def deviations(self) -> Vector:
        """The standard deviation of each entry of one gradient."""
        return column_norms(self.covariance_factor())
