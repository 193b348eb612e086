"""Running means and variances."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, copy, fill, multiply
from itsqp_exp.native.record import Record, Vector


class Moments(Record):
    """The mean and the variance of each entry of some vectors.

    Sums are taken around the first vector. That keeps a small variance beside a large mean, and gives equal vectors a
    variance of exactly zero, which is how a function is found to have no noise.
    """

    def __init__(self, size: int) -> None:
        self.first, self.total, self.squares = np.zeros((3, size))
        self.count = 0

    def clear(self) -> None:
        fill(0.0, self.total)
        fill(0.0, self.squares)
        self.count = 0

    def add(self, value: Vector) -> None:
        """It overwrites `value`."""
        if self.count == 0:
            copy(value, self.first)
        self.count += 1
        add_scaled(self.total, 1.0, add_scaled(value, -1.0, self.first, value), self.total)
        add_scaled(self.squares, 1.0, multiply(value, value, value), self.squares)

    def mean(self, out: Vector) -> Vector:
        return add_scaled(self.first, 1.0 / self.count, self.total, out)

    def sum_of_squares(self) -> Vector:
        """Of the deviations from the mean, as a new vector. Over `count - 1`, it is the sample variance."""
        squares: Vector = np.maximum(0.0, self.squares - self.total * self.total / self.count)
        return squares
