"""Estimates of c and J at the present point, from batches at that point and at earlier ones."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, copy, dot, fill, multiply, norm, norm_inf, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.sampled_newton import constants as const
from itsqp_exp.solvers.auto.sampled_newton.constraint_batch import ConstraintBatch


class KalmanFilter(Record):
    """A scalar Kalman filter (Kalman, 1960) for each value at `x`, and one gain for the whole Jacobian.

    The trapezoidal rule predicts a value at another point. It is exact for a quadratic constraint, so samples stay of
    use while x moves. `c_variance` and `J_variance` are those of one sample, and the estimates' variances are
    `c_share` and `J_share` times those. Rows of J that lagged by different amounts would lose their redundancy.
    """

    def __init__(self, m: int, n: int, uses: Heuristics) -> None:
        self.x, self.work = np.zeros((2, n))
        self.c, self.c_variance, self.c_share, self.weight = np.zeros((4, m))
        self.J, self.J_variance, self.last_J = np.zeros((3, m, n))  # The last batch's J alone has no lag.
        self.J_share, self.last_count, self.uses = np.inf, 0, uses

    def clear(self) -> None:
        self.last_count, self.J_share = 0, np.inf
        fill(0.0, self.weight)

    def has_estimate(self) -> bool:
        return self.last_count > 0

    @compiled_once
    def assign(self, other: "KalmanFilter") -> None:
        copy(other.x, self.x)
        copy(other.c, self.c)
        copy(other.c_variance, self.c_variance)
        copy(other.c_share, self.c_share)
        copy(other.weight, self.weight)
        for i in range(self.c.size):
            copy(other.J[i], self.J[i])
            copy(other.last_J[i], self.last_J[i])
            copy(other.J_variance[i], self.J_variance[i])
        self.J_share, self.last_count = other.J_share, other.last_count

    def standard_error(self, i: int) -> float:
        """Of a value."""
        return float(np.sqrt(self.c_variance[i] * self.c_share[i]))

    def row_variance(self, i: int, d: Vector) -> float:
        """Of one sample's row times d, if its entries are independent."""
        return dot(self.J_variance[i], multiply(d, d, self.work))

    @compiled_once
    def move_to(self, batch: ConstraintBatch, scales: Vector) -> None:
        """Take in a batch, and go to its point."""
        self.update_variances(batch)
        self.update_values(batch, scales, True)
        self.update_jacobian(batch, scales, True)
        copy(batch.x, self.x)
        for i in range(self.c.size):
            copy(batch.J[i], self.last_J[i])
        self.last_count = batch.count

    @compiled_once
    def stay(self, batch: ConstraintBatch, scales: Vector) -> None:
        """Take from a batch elsewhere what it says about the present point."""
        if self.uses.rejected_samples:
            self.update_values(batch, scales, False)
            self.update_jacobian(batch, scales, False)

    def update_variances(self, batch: ConstraintBatch) -> None:
        freedom, n = batch.count - 1.0, self.x.size
        c_squares, J_squares = batch.c_moments.sum_of_squares(), batch.J_moments.sum_of_squares()
        for i in range(self.c.size if freedom else 0):
            total = self.weight[i] + freedom
            of_value, of_row = self.c_variance[i : i + 1], self.J_variance[i]
            for variance, squares in ((of_value, c_squares[i : i + 1]), (of_row, J_squares[i * n : (i + 1) * n])):
                add_scaled(scaled(self.weight[i] / total, variance, variance), 1.0 / total, squares, variance)
            self.weight[i] = min(const.NOISE_MEMORY, total)

    @compiled_once
    def update_values(self, batch: ConstraintBatch, scales: Vector, moves: bool) -> None:
        """The process noise is the error of the slopes, and any innovation that chance does not explain."""
        d = batch.x - self.x
        for i in range(self.c.size):
            variance, old, new = self.c_variance[i], self.c_share[i], 1.0 / batch.count
            if variance == 0.0 or self.last_count == 0:
                if moves:
                    self.c[i], self.c_share[i] = batch.c[i], new
                continue
            old_slope, new_slope = dot(self.last_J[i], d), dot(batch.J[i], d)
            process = 0.5 * self.row_variance(i, d) * (1.0 / self.last_count + new) / variance
            innovation = batch.c[i] - self.c[i] - 0.5 * (old_slope + new_slope)
            statistic = innovation * innovation / (variance * (old + new + process))
            if statistic > const.RARE_INNOVATION and self.uses.innovation_test:
                by_curvature = const.ROW_CURVATURE * norm(batch.J[i] * scales) * norm(d / scales) ** 2
                is_explained = abs(new_slope - old_slope) + by_curvature > abs(innovation)
                if statistic > const.IMPOSSIBLE_INNOVATION or is_explained:
                    process += const.RARE_INNOVATION * (innovation * innovation) / variance
            old, new = (old + process, new) if moves else (old, new + process)
            gain = 1.0 / (1.0 + new / old)
            self.c[i] = batch.c[i] - (1.0 - gain) * innovation if moves else self.c[i] + gain * innovation
            self.c_share[i] = 1.0 / (1.0 / old + 1.0 / new)

    @compiled_once
    def update_jacobian(self, batch: ConstraintBatch, scales: Vector, moves: bool) -> None:
        """A move of length 1 is taken to change a row by its noise, or by its length; and by more if that shows."""
        old, new, statistic, weakest = self.J_share, 1.0 / batch.count, 0.0, np.inf
        for i in range(self.c.size):
            variance, change = self.row_variance(i, scales), (batch.J[i] - self.J[i]) * scales
            if variance > 0.0:
                statistic = max(statistic, dot(change, change) / variance)
                weakest = min(weakest, norm(batch.J[i] * scales) ** 2 / variance)
        process = max(1.0, min(weakest, const.LARGEST_DRIFT)) * norm_inf((batch.x - self.x) / scales) ** 2
        by_chance = const.IMPOSSIBLE_INNOVATION if const.LONG_MEAN * old < new else const.RARE_INNOVATION
        process += statistic if statistic > by_chance * (old + new) and self.uses.jacobian_change_test else 0.0
        old, new = (old + process, new) if moves else (old, new + process)
        for i in range(self.c.size):
            gain = 1.0 / (1.0 + new / old) if norm_inf(self.J_variance[i]) > 0.0 else 1.0 * moves
            add_scaled(scaled(1.0 - gain, self.J[i], self.J[i]), gain, batch.J[i], self.J[i])
        self.J_share = 1.0 / (1.0 / old + 1.0 / new)
