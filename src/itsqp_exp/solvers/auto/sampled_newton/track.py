"""Estimates of c and J from batches of their samples, carried from point to point."""

import numpy as np

from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.linalg.vectors import add_scaled, copy, dot, fill, multiply, norm, norm_inf, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once

MEMORY = 60.0  # The most samples that earlier estimates of a variance count for.
TELLING_BATCH, FALLEN = (
    4,
    0.01,
)  # A batch of so many, with a variance below this share, shows that the noise has fallen.
# A squared error exceeds its variance by the first factor rarely, and by the second never. Between them, a long mean is
# given up only if the move can explain the misfit: one false alarm would cost all its samples.
RARELY, NEVER = 12.0, 36.0
BEND = 3.0  # A row may miss its linearization by this many times its length, times the square of the move in the sizes.
MOST_DRIFT = 3.0  # Variances of a row, for a move of one size. A row that is far above its noise shows a change itself.
LONG = 10.0  # A mean is long beside a batch that is this many times smaller.


class Reading(Record):
    """A batch at one point. Each row holds a constraint's gradient, then its value.

    Sums are taken around the first sample, so that an exact constraint has a variance of exactly zero.
    """

    def __init__(self, m: int, n: int) -> None:
        self.x, self.c, self.J, self.count = np.zeros(n), np.zeros(m), np.zeros((m, n)), 0
        self.first, self.total, self.squares = np.zeros((3, m, n + 1))

    def begin(self, x: Vector) -> None:
        copy(x, self.x)
        self.count = 0

    def add(self, J: Jacobian) -> None:
        """The sample whose values are in `c`."""
        J.write_to(self.J)
        self.count += 1
        self.accumulate()

    @compiled_once
    def accumulate(self) -> None:
        n = self.x.size
        for i in range(self.c.size):
            first, total, squares, row = self.first[i], self.total[i], self.squares[i], self.J[i]
            if self.count == 1:
                copy(row, first[:n])
                first[n] = self.c[i]
                fill(0.0, total)
                fill(0.0, squares)
            change = add_scaled(row, -1.0, first[:n], row)
            add_scaled(total[:n], 1.0, change, total[:n])
            add_scaled(squares[:n], 1.0, multiply(change, change, change), squares[:n])
            total[n] += self.c[i] - first[n]
            squares[n] += (self.c[i] - first[n]) ** 2

    @compiled_once
    def close(self) -> None:
        """Put the means into `c` and `J`. More samples may follow."""
        n = self.x.size
        for i in range(self.c.size):
            add_scaled(self.first[i, :n], 1.0 / self.count, self.total[i, :n], self.J[i])
            self.c[i] = self.first[i, n] + self.total[i, n] / self.count


class Track(Record):
    """A Kalman filter for each value at `x`, and a mean of recent Jacobians.

    The trapezoidal rule carries a value to another point. It is exact for a quadratic constraint, so samples stay of
    use while the point wanders. A `spread` is a squared error over the variance of one sample. All rows of J share one,
    since rows that lag by different amounts would lose their redundancy.
    """

    def __init__(self, m: int, n: int) -> None:
        self.x, self.c, self.spread = np.zeros(n), np.zeros(m), np.zeros(m)
        self.J, self.last_J = np.zeros((2, m, n))  # The mean; and that of the last batch alone, which has no lag.
        self.J_spread, self.last_count = np.inf, 0
        self.variance, self.weight = np.zeros((m, n + 1)), np.zeros(m)  # Of one sample, laid out as in a `Reading`.
        self.work = np.zeros(n)

    def clear(self) -> None:
        self.last_count, self.J_spread = 0, np.inf
        fill(0.0, self.weight)

    @compiled_once
    def assign(self, other: "Track") -> None:
        copy(other.x, self.x)
        copy(other.c, self.c)
        copy(other.spread, self.spread)
        copy(other.weight, self.weight)
        for i in range(self.c.size):
            copy(other.J[i], self.J[i])
            copy(other.last_J[i], self.last_J[i])
            copy(other.variance[i], self.variance[i])
        self.J_spread, self.last_count = other.J_spread, other.last_count

    def error(self, i: int) -> float:
        """The standard error of a value."""
        return float(np.sqrt(self.variance[i, -1] * self.spread[i]))

    def row_variance(self, i: int, d: Vector) -> float:
        """Of one sample's row times d, if its entries are independent."""
        return dot(self.variance[i, :-1], multiply(d, d, self.work))

    @compiled_once
    def move_to(self, reading: Reading, sizes: Vector) -> None:
        """Take in a batch, and go to its point."""
        self.learn_noise(reading)
        self.merge_values(reading, sizes, True)
        self.merge_jacobians(reading, sizes, True)
        copy(reading.x, self.x)
        for i in range(self.c.size):
            copy(reading.J[i], self.last_J[i])
        self.last_count = reading.count

    @compiled_once
    def stay(self, reading: Reading, sizes: Vector) -> None:
        """Take from a batch elsewhere what it says about the present point."""
        self.merge_values(reading, sizes, False)
        self.merge_jacobians(reading, sizes, False)

    def learn_noise(self, reading: Reading) -> None:
        freedom = reading.count - 1.0
        for i in range(self.c.size if freedom else 0):
            scatter = np.maximum(0.0, reading.squares[i] - reading.total[i] * reading.total[i] / reading.count)
            if reading.count >= TELLING_BATCH and 0.0 < scatter[-1] < FALLEN * freedom * self.variance[i, -1]:
                self.weight[i] = min(self.weight[i], freedom)
            total = self.weight[i] + freedom
            add_scaled(
                scaled(self.weight[i] / total, self.variance[i], self.variance[i]),
                1.0 / total,
                scatter,
                self.variance[i],
            )
            self.weight[i] = min(MEMORY, total)

    @compiled_once
    def merge_values(self, reading: Reading, sizes: Vector, moves: bool) -> None:
        """The value that is carried over gets the error of its slopes, and any misfit that chance does not explain."""
        d = reading.x - self.x
        for i in range(self.c.size):
            variance, own, new = self.variance[i, -1], self.spread[i], 1.0 / reading.count
            if variance == 0.0 or self.last_count == 0:
                if moves:
                    self.c[i], self.spread[i] = reading.c[i], new
                continue
            rise = 0.5 * (dot(self.last_J[i], d) + dot(reading.J[i], d))
            carried = 0.5 * self.row_variance(i, d) * (1.0 / self.last_count + new) / variance
            misfit = reading.c[i] - self.c[i] - rise
            surprise = misfit * misfit / (variance * (own + new + carried))
            if surprise > RARELY:
                turn = abs(dot(reading.J[i], d) - dot(self.last_J[i], d))
                bend = turn + BEND * norm(reading.J[i] * sizes) * norm(d / sizes) ** 2
                carried += RARELY * (misfit * misfit if surprise > NEVER or bend > abs(misfit) else 0.0) / variance
            own, new = (own + carried, new) if moves else (own, new + carried)
            gain = 1.0 / (1.0 + new / own)
            self.c[i] = reading.c[i] - (1.0 - gain) * misfit if moves else self.c[i] + gain * misfit
            self.spread[i] = 1.0 / (1.0 / own + 1.0 / new)

    @compiled_once
    def merge_jacobians(self, reading: Reading, sizes: Vector, moves: bool) -> None:
        """A move of one size is taken to change a row by its noise, or by its length; and by more if that shows."""
        own, new, misfit, faintest = self.J_spread, 1.0 / reading.count, 0.0, np.inf
        for i in range(self.c.size):
            variance, change = self.row_variance(i, sizes), (reading.J[i] - self.J[i]) * sizes
            if variance > 0.0:
                misfit = max(misfit, dot(change, change) / variance)
                faintest = min(faintest, norm(reading.J[i] * sizes) ** 2 / variance)
        drift = max(1.0, min(faintest, MOST_DRIFT)) * norm_inf((reading.x - self.x) / sizes) ** 2
        drift += misfit if misfit > (NEVER if LONG * own < new else RARELY) * (own + new) else 0.0
        own, new = (own + drift, new) if moves else (own, new + drift)
        for i in range(self.c.size):
            gain = 1.0 / (1.0 + new / own) if norm_inf(self.variance[i, :-1]) > 0.0 else 1.0 * moves
            add_scaled(scaled(1.0 - gain, self.J[i], self.J[i]), gain, reading.J[i], self.J[i])
        self.J_spread = 1.0 / (1.0 / own + 1.0 / new)
