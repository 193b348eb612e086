"""The mean of the last iterates, over a window that is chosen after the run."""

import numpy as np
from numpy.typing import NDArray

from itsqp_exp.linalg.vectors import add_scaled, copy, dot, scaled
from itsqp_exp.native.record import Record, Vector

STARTS = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 7 / 8, 31 / 32)


class TailAverage(Record):
    """Running sums of x and of the projected gradient u, with a snapshot where each window starts."""

    def __init__(self, n: int, budget: int, starts: tuple[float, ...] = STARTS) -> None:
        self.starts: NDArray[np.int64] = (budget * np.array(starts)).astype(np.int64)
        self.x_before, self.u_before = np.zeros((2, len(starts), n))
        self.x_sum, self.u_sum, self.work = np.zeros((3, n))
        self.count, self.opened = 0, 0

    def add(self, x: Vector, u: Vector) -> None:
        while self.opened < self.starts.size and self.starts[self.opened] <= self.count:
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
                error = estimate
                scaled(1.0 / length, add_scaled(self.x_sum, -1.0, self.x_before[j], self.work), x)
