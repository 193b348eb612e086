"""Gradient samples: those at one point, and the pool of those that still describe the present one."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, copy, fill, multiply, norm_inf, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once

# A batch keeps so many examples of the noise. Each sums the differences of some pairs, so that rare events show too.
PAIRS = 12
RECENCY = 0.15  # A sample's weight in the pool grows as this power of its place, so that early bias fades.


class Batch(Record):
    """Sums are taken around the first sample, so that equal samples have a variance of exactly zero."""

    def __init__(self, n: int) -> None:
        self.point, self.g, self.first, self.last, self.total, self.squares = np.zeros((6, n))
        self.differences = np.zeros((PAIRS, n))
        self.count, self.wanted, self.is_finite = 0, 0, True

    def begin(self, point: Vector, wanted: int) -> None:
        copy(point, self.point)
        fill(0.0, self.total)
        fill(0.0, self.squares)
        self.count, self.wanted = 0, wanted

    def add(self, g: Vector) -> bool:
        """True when the batch is full, or has met a value that is not finite. It overwrites g."""
        if self.count == 0:
            copy(g, self.first)
        if self.count % 2:
            pair = self.differences[self.count // 2 % PAIRS]
            add_scaled(pair if self.count > 2 * PAIRS else fill(0.0, pair), 1.0, self.last, pair)
            add_scaled(pair, -1.0, g, pair)
        else:
            copy(g, self.last)
        self.count += 1
        add_scaled(self.total, 1.0, add_scaled(g, -1.0, self.first, g), self.total)
        self.is_finite = bool(np.isfinite(norm_inf(add_scaled(self.squares, 1.0, multiply(g, g, g), self.squares))))
        return self.count >= self.wanted or not self.is_finite

    def example(self, index: int, factor: float, out: Vector) -> None:
        """Noise with the variance of one sample, times the factor."""
        pairs = (self.count // 2 - 1 - index) // PAIRS + 1
        scaled(factor / np.sqrt(2.0 * pairs), self.differences[index], out)

    def mean(self) -> Vector:
        return add_scaled(self.first, 1.0 / self.count, self.total, self.g)


class Pool(Record):
    """Weighted means of points, gradients and Jacobians, as precise as `count` samples.

    To first order the three belong together, whatever the Hessian is.
    """

    def __init__(self, m: int, n: int) -> None:
        self.x, self.g, self.J, self.count = np.zeros(n), np.zeros(n), np.zeros((m, n)), 0.0

    @compiled_once
    def add(self, x: Vector, g: Vector, J: Vector, count: float) -> None:
        old = self.count / (self.count + (1.0 + RECENCY) * count)
        self.count = 1.0 / (old * old / max(1e-300, self.count) + (1.0 - old) ** 2 / count)
        for mean, value in ((self.x, x), (self.g, g)):
            add_scaled(scaled(old, mean, mean), 1.0 - old, value, mean)
        for i in range(J.shape[0]):
            add_scaled(scaled(old, self.J[i], self.J[i]), 1.0 - old, J[i], self.J[i])

    def discount(self, variance: float) -> None:
        """Count a bias as this multiple of one sample's variance."""
        self.count = 1.0 / (1.0 / self.count + variance)
