"""The gradient samples at one point."""

import numpy as np

from itsqp_exp.linalg.vectors import add_rows, add_scaled, copy, fill, norm_inf, scaled
from itsqp_exp.native.record import Matrix, Record, Vector, jitable
from itsqp_exp.solvers.auto.newton import constants as const
from itsqp_exp.solvers.shared.moments import Moments


@jitable
def initial_size(budget: int) -> int:
    """Of the batch at x0."""
    return min(2 * const.NOISE_PAIRS, int(const.INITIAL_SHARE * budget))


class Batch(Record):
    """Besides their moments it keeps differences of pairs of samples, which are draws of the noise alone.

    In a large batch each draw sums several differences, so that rare events show too. `g` has room for one sample.
    """

    def __init__(self, n: int) -> None:
        self.moments, self.differences = Moments(n), np.zeros((const.NOISE_PAIRS, n))
        self.point, self.g, self.previous = np.zeros((3, n))
        self.size, self.is_finite = 0, True

    @property
    def count(self) -> int:
        return self.moments.count

    def begin(self, point: Vector, size: int) -> None:
        copy(point, self.point)
        self.moments.clear()
        self.size = size

    def extend(self, size: int) -> None:
        self.size = size

    def is_complete(self) -> bool:
        """Whether it is full, or has met a value that is not finite."""
        return self.count >= self.size or not self.is_finite

    def add(self, g: Vector) -> bool:
        """It overwrites g, and returns `is_complete()`."""
        count = self.count
        if count % 2:
            pair = self.differences[count // 2 % const.NOISE_PAIRS]
            add_scaled(pair if count > 2 * const.NOISE_PAIRS else fill(0.0, pair), 1.0, self.previous, pair)
            add_scaled(pair, -1.0, g, pair)
        else:
            copy(g, self.previous)
        self.moments.add(g)
        self.is_finite = bool(np.isfinite(norm_inf(self.moments.squares)))
        return self.is_complete()

    def subtract_rows(self, J: Matrix, y: Vector) -> None:
        """Take J'y out of the mean."""
        add_rows(J, -1.0, y, self.moments.first)

    def varies(self) -> bool:
        return norm_inf(self.moments.squares) > 0.0

    def noise_draw(self, index: int, factor: float, out: Vector) -> None:
        """Noise with the variance of one sample, times the factor."""
        pairs = (self.count // 2 - 1 - index) // const.NOISE_PAIRS + 1
        scaled(factor / np.sqrt(2.0 * pairs), self.differences[index], out)

    def mean(self) -> Vector:
        """In `g`."""
        return self.moments.mean(self.g)
