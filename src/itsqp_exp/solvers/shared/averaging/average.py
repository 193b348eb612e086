"""What every averaged finish offers, and the sums over windows of iterates."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from itsqp_exp.linalg.vectors import add_scaled, copy, scaled
from itsqp_exp.native.record import Record, Vector
from itsqp_exp.solvers.iterate import Iterate

# Where the windows start, as shares of the budget. Each runs to the end.
STARTS = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 7 / 8, 31 / 32)


class Average(Record, ABC):
    """Chooses among windows of the last iterates by the KKT error that their gradients show. It draws no sample."""

    def __init__(self) -> None:
        self.chosen = 1  # After `finish`, the number of iterates in the window that was used.

    @abstractmethod
    def add(self, it: Iterate, x: Vector, g: Vector, spent: int) -> None:
        """An iterate x, to which `it.c` and `it.J` belong, with its gradient and the budget spent before it."""

    @abstractmethod
    def finish(self, it: Iterate) -> None:
        """Move `it.x` to the best window's mean, and then onto the constraints."""


class WindowSums(Record):
    """Running sums of x and of a gradient u, with a snapshot where each window starts. `opened` windows have begun."""

    def __init__(self, n: int, budget: int, averaging: str) -> None:
        starts = (0.5,) if averaging == "half" else STARTS
        self.starts: NDArray[np.int64] = (budget * np.array(starts)).astype(np.int64)
        self.x_before, self.u_before = np.zeros((2, len(starts), n))
        self.x_sum, self.u_sum = np.zeros((2, n))
        self.count, self.opened = 0, 0

    def add(self, x: Vector, u: Vector, spent: int) -> None:
        """Once a window has opened, its start is a count of iterates."""
        while self.opened < self.starts.size and self.starts[self.opened] <= spent:
            self.starts[self.opened] = self.count
            copy(self.x_sum, self.x_before[self.opened])
            copy(self.u_sum, self.u_before[self.opened])
            self.opened += 1
        add_scaled(self.x_sum, 1.0, x, self.x_sum)
        add_scaled(self.u_sum, 1.0, u, self.u_sum)
        self.count += 1

    def length(self, window: int) -> int:
        return int(self.count - self.starts[window])

    def mean_x(self, window: int, out: Vector) -> Vector:
        return scaled(1.0 / self.length(window), add_scaled(self.x_sum, -1.0, self.x_before[window], out), out)

    def total_u(self, window: int, out: Vector) -> Vector:
        return add_scaled(self.u_sum, -1.0, self.u_before[window], out)
