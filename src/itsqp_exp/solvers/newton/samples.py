"""Gradient samples at one point, and what their scatter says about the noise."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, copy, fill, multiply, norm_inf, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once

MEMORY = 30.0  # The most samples that earlier estimates of the variance count for.
# A batch of this many samples whose variance is below this share of the estimate shows that the noise has fallen.
TELLING_BATCH, FALLEN = 5, 0.05


class Batch(Record):
    """Sums are taken around the first sample, so that equal samples have a variance of exactly zero."""

    def __init__(self, n: int) -> None:
        self.point, self.g, self.first, self.total, self.squares = np.zeros((5, n))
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
        self.count += 1
        add_scaled(self.total, 1.0, add_scaled(g, -1.0, self.first, g), self.total)
        self.is_finite = bool(np.isfinite(norm_inf(add_scaled(self.squares, 1.0, multiply(g, g, g), self.squares))))
        return self.count >= self.wanted or not self.is_finite

    def mean(self) -> Vector:
        return add_scaled(self.first, 1.0 / self.count, self.total, self.g)


class Noise(Record):
    """The variance of each entry of a sample, near the latest points."""

    def __init__(self, n: int) -> None:
        self.variance, self.weight, self.is_random = np.zeros(n), 0.0, False

    @compiled_once
    def observe(self, batch: Batch) -> None:
        if batch.count < 2 or not batch.is_finite:
            return
        freedom = batch.count - 1.0
        scatter = np.maximum(0.0, batch.squares - batch.total * batch.total / batch.count)
        if batch.count >= TELLING_BATCH and scatter.sum() < FALLEN * freedom * self.variance.sum():
            self.weight = 0.0
        self.variance = (self.weight * self.variance + scatter) / (self.weight + freedom)
        self.weight = min(MEMORY, self.weight + freedom)
        self.is_random = self.is_random or norm_inf(scatter) > 0.0


class Pool(Record):
    """The means of points, gradients and Jacobians over recent samples. To first order, they belong together."""

    def __init__(self, m: int, n: int) -> None:
        self.x, self.g, self.J, self.count = np.zeros(n), np.zeros(n), np.zeros((m, n)), 0.0

    @compiled_once
    def add(self, x: Vector, g: Vector, J: Vector, count: float) -> None:
        self.count += count
        new = count / self.count
        for mean, value in ((self.x, x), (self.g, g)):
            add_scaled(scaled(1.0 - new, mean, mean), new, value, mean)
        for i in range(J.shape[0]):
            add_scaled(scaled(1.0 - new, self.J[i], self.J[i]), new, J[i], self.J[i])
