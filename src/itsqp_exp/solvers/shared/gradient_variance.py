"""Estimates the noise of a stream of directions, where each point has only one sample."""

import numpy as np

from itsqp_exp.linalg.vectors import copy, dot
from itsqp_exp.native.record import Record, Vector


class GradientVariance(Record):
    """The variance of u, summed over its entries, from successive differences: |u - previous u|^2 / 2."""

    def __init__(self, n: int) -> None:
        self.previous_u = np.zeros(n)
        self.recent_variance, self.variance = 0.0, 0.0
        self.product, self.mean_square = 0.0, 0.0  # Of the last two u.

    def observe(self, u: Vector, count: int) -> None:
        """`count` is the number of earlier observations."""
        self.product = dot(u, self.previous_u)
        self.mean_square = 0.5 * (dot(u, u) + dot(self.previous_u, self.previous_u))
        copy(u, self.previous_u)
        first = 1.0 / (count + 1)
        self.recent_variance += max(0.1, first) * (max(0.0, self.mean_square - self.product) - self.recent_variance)
        self.variance += max(first, min(0.1, 20.0 * first)) * (self.recent_variance - self.variance)
        self.variance = min(self.variance, 10.0 * self.recent_variance)  # Forgets a huge early gradient.
