"""The averaged finish: the mean of the last iterates, pulled onto the constraints."""

import numpy as np
from numpy.typing import NDArray

from itsqp_exp.linalg.vectors import add_scaled, copy, dot, fill, scaled
from itsqp_exp.native.record import Record, Vector, jitable
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.restoration import Restoration

# Where the windows start, as shares of the budget.
STARTS = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 7 / 8, 31 / 32)


def window_starts(averaging: str) -> tuple[float, ...]:
    return (0.5,) if averaging == "half" else STARTS


@jitable
def steepest_descent(it: Iterate, g: Vector, u: Vector) -> Vector:
    """u = -P g."""
    scaled(-1.0, it.J.project(g, u), u)
    return fill(0.0, u) if dot(u, u) < 1e-28 * dot(g, g) else u  # Rounding error is no direction.


class NoiseMeter(Record):
    """The variance of u, from |u - previous u|^2 / 2."""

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


class TailAverage(Record):
    """Running sums of x and of the projected gradient u, with a snapshot where each window starts."""

    def __init__(self, n: int, budget: int, starts: tuple[float, ...] = STARTS) -> None:
        self.starts: NDArray[np.int64] = (budget * np.array(starts)).astype(np.int64)
        self.x_before, self.u_before = np.zeros((2, len(starts), n))
        self.x_sum, self.u_sum, self.work = np.zeros((3, n))
        self.count, self.opened, self.chosen = 0, 0, 1  # The last is the length of the window that was used.

    def add(self, x: Vector, u: Vector, spent: int) -> None:
        """`spent` is the part of the budget used before this step. An open window's start is a count of steps."""
        while self.opened < self.starts.size and self.starts[self.opened] <= spent:
            self.starts[self.opened] = self.count
            copy(self.x_sum, self.x_before[self.opened])
            copy(self.u_sum, self.u_before[self.opened])
            self.opened += 1
        add_scaled(self.x_sum, 1.0, x, self.x_sum)
        add_scaled(self.u_sum, 1.0, u, self.u_sum)
        self.count += 1

    def improve(self, x: Vector, error: float, variance: float) -> None:
        """Replace x, whose squared KKT error is about `error`, by the best window's mean if that is better.

        On a quadratic, the gradient at a mean of T iterates is the mean of their u less the mean of
        their noise. So its square is about |mean u|^2 + variance / T.
        """
        for j in range(self.opened):
            length = self.count - self.starts[j]
            u = add_scaled(self.u_sum, -1.0, self.u_before[j], self.work)
            estimate = (dot(u, u) / length + variance) / length
            if estimate < error:
                error, self.chosen = estimate, length
                scaled(1.0 / length, add_scaled(self.x_sum, -1.0, self.x_before[j], self.work), x)

    def finish(self, it: Iterate, noise: NoiseMeter, restoration: Restoration) -> None:
        """Move `it.x` to the best mean, unless the last iterate is better, and then onto the constraints."""
        self.improve(it.x, dot(noise.previous_u, noise.previous_u) + noise.variance, noise.variance)
        restoration.pull_back(it)
