"""Estimates the noise of the gradient, and how large a statistic can be by chance."""

import numpy as np

from itsqp_exp.linalg.vectors import dot, norm_inf, rows_times, scaled
from itsqp_exp.native.record import Matrix, Record, Vector, compiled_once, jitable
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.newton import constants as const
from itsqp_exp.solvers.auto.newton.batch import Batch


@jitable
def geometric_mean(values: Vector) -> float:
    """Of the magnitudes that are not negligible; 1 if there is none."""
    total, count, least = 0.0, 0, const.NEGLIGIBLE * norm_inf(values)
    for value in values:
        if abs(value) > least:
            total, count = total + np.log(abs(value)), count + 1
    return float(np.exp(total / max(1, count)))


class NoiseEstimate(Record):
    """The standard deviation of each entry of one sample near the latest points, and recent draws of the noise.

    The draws stand for the covariance matrix: every test is calibrated on them, so it holds for correlated noise too.
    `is_random` is False until two samples at one point have differed.
    """

    def __init__(self, n: int, uses: Heuristics) -> None:
        self.uses = uses
        self.variance, self.deviation, self.work = np.zeros((3, n))
        # Draws are stored over the typical deviation of their time. A factor for each entry would blur correlations.
        self.draws, self.level = np.zeros((const.NOISE_DRAWS, n)), 1.0
        self.products = np.zeros(const.NOISE_DRAWS)
        self.weight, self.drawn, self.is_random = 0.0, 0, False
        self.is_missed = False  # Whether the last batch showed no noise in an entry that has some.

    @compiled_once
    def update(self, batch: Batch) -> None:
        if batch.count < 2 or not batch.is_finite:
            return
        freedom, squares = batch.count - 1.0, batch.moments.sum_of_squares()
        self.is_random = self.is_random or norm_inf(squares) > 0.0
        if not self.is_random:
            return
        self.is_missed = False
        for j in range(squares.size):  # A huge gradient loses its noise to rounding, which larger batches cannot mend.
            if squares[j] == 0.0 and self.deviation[j] > const.NEGLIGIBLE * abs(batch.moments.first[j]):
                self.is_missed = True
        if self.uses.noise_reset and batch.count >= const.NOISE_DROP_BATCH and self.has_fallen(squares, freedom):
            self.weight = 0.0
        self.variance = (self.weight * self.variance + squares) / (self.weight + freedom)
        self.deviation, self.weight = np.sqrt(self.variance), min(const.NOISE_MEMORY, self.weight + freedom)
        self.level = geometric_mean(self.deviation)
        for pair in range(min(const.NOISE_PAIRS, batch.count // 2)):
            batch.noise_draw(pair, 1.0 / self.level, self.draws[self.drawn % const.NOISE_DRAWS])
            self.drawn += 1

    def has_fallen(self, squares: Vector, freedom: float) -> bool:
        is_noisy = np.sign(self.variance)
        ratios = dot(squares / (self.variance + (1.0 - is_noisy)), is_noisy)
        return not self.is_missed and ratios < const.NOISE_DROP * freedom * is_noisy.sum()

    def count(self) -> int:
        return min(self.drawn, const.NOISE_DRAWS)

    def draw(self, index: int, out: Vector) -> Vector:
        """The noise of one sample, for an index below `count()`."""
        return scaled(self.level, self.draws[index], out)

    @compiled_once
    def deviation_along(self, d: Vector) -> float:
        """The standard deviation of d'g."""
        products = rows_times(self.draws, scaled(self.level, d, self.work), self.products[: self.count()])
        return float(np.sqrt(dot(products, products) / max(1, self.count())))


@jitable
def squared_norm_quantile(draws: Matrix, count: int, deviations: float) -> float:
    """The squared norm that vectors like the first `count` rows reach only at that many standard deviations.

    The quantile (Wilson and Hilferty, 1931) of a chi-square of the same mean and variance (Satterthwaite, 1946).
    """
    mean, overlap = 0.0, 0.0
    for i in range(count):
        mean += dot(draws[i], draws[i]) / count
    if not mean > 0.0:
        return 0.0
    products = np.empty(count)
    for i in range(1, count):
        shares = scaled(1.0 / mean, rows_times(draws, draws[i], products[:i]), products[:i])
        overlap += dot(shares, shares)
    variance = 2.0 / 9.0 * (min(1.0, 2.0 * overlap / (count * (count - 1))) if count > 1 else 1.0)
    quantile: float = mean * (1.0 - variance + deviations * np.sqrt(variance)) ** 3
    return quantile
