"""What the scatter of samples says about the noise, and how large a statistic can be by chance."""

import numpy as np

from itsqp_exp.linalg.vectors import dot, norm_inf, rows_times, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once, jitable
from itsqp_exp.solvers.auto.newton.samples import PAIRS, Batch

MEMORY = 60.0  # The most samples that earlier estimates of the variance count for.
# A batch of this many samples whose variance is below this share of the estimate shows that the noise has fallen.
TELLING_BATCH, FALLEN = 5, 0.05
EXAMPLES = 32
NEGLIGIBLE = 1e-9  # An entry below this share of the largest is a rounded zero.


@jitable
def typical(values: Vector) -> float:
    """The geometric mean of the magnitudes that are not negligible; 1 if there is none."""
    total, count, least = 0.0, 0, NEGLIGIBLE * norm_inf(values)
    for value in values:
        if abs(value) > least:
            total, count = total + np.log(abs(value)), count + 1
    return float(np.exp(total / max(1, count)))


class Noise(Record):
    """The deviation of each entry of a sample near the latest points, and examples of how entries go together."""

    def __init__(self, n: int) -> None:
        self.variance, self.deviation, self.work = np.zeros((3, n))
        # The examples over the typical deviation of their time. A factor for each entry would blur their correlations.
        self.shapes, self.level = np.zeros((EXAMPLES, n)), 1.0
        self.parts = np.zeros(EXAMPLES)
        self.weight, self.seen, self.is_random = 0.0, 0, False
        self.is_hidden = False  # Whether the last batch showed no noise in an entry that has some.

    @compiled_once
    def observe(self, batch: Batch) -> None:
        if batch.count < 2 or not batch.is_finite:
            return
        freedom = batch.count - 1.0
        scatter = np.maximum(0.0, batch.squares - batch.total * batch.total / batch.count)
        self.is_random = self.is_random or norm_inf(scatter) > 0.0
        if not self.is_random:
            return
        is_noisy = np.sign(self.variance)
        self.is_hidden = False
        for j in range(scatter.size):  # A huge gradient loses its noise to rounding, which larger batches cannot mend.
            if scatter[j] == 0.0 and self.deviation[j] > NEGLIGIBLE * abs(batch.first[j]):
                self.is_hidden = True
        ratios = dot(scatter / (self.variance + (1.0 - is_noisy)), is_noisy)
        if batch.count >= TELLING_BATCH and not self.is_hidden and ratios < FALLEN * freedom * is_noisy.sum():
            self.weight = 0.0
        self.variance = (self.weight * self.variance + scatter) / (self.weight + freedom)
        self.deviation, self.weight = np.sqrt(self.variance), min(MEMORY, self.weight + freedom)
        self.level = typical(self.deviation)
        for pair in range(min(PAIRS, batch.count // 2)):
            batch.example(pair, 1.0 / self.level, self.shapes[self.seen % EXAMPLES])
            self.seen += 1

    def count(self) -> int:
        return min(self.seen, EXAMPLES)

    def example(self, index: int, out: Vector) -> Vector:
        """The noise of one sample."""
        return scaled(self.level, self.shapes[index], out)

    @compiled_once
    def along(self, d: Vector) -> float:
        """The deviation of d'g."""
        parts = rows_times(self.shapes, scaled(self.level, d, self.work), self.parts[: self.count()])
        return float(np.sqrt(dot(parts, parts) / max(1, self.count())))


@jitable
def chance_limit(examples: Vector, count: int, deviations: float) -> float:
    """The squared length that vectors like the first `count` rows reach only at that many standard deviations.

    Satterthwaite's chi-square has the same mean and variance; Wilson and Hilferty's cube root is its quantile.
    """
    mean, overlap = 0.0, 0.0
    for i in range(count):
        mean += dot(examples[i], examples[i]) / count
    if not mean > 0.0:
        return 0.0
    products = np.empty(count)
    for i in range(1, count):
        shares = scaled(1.0 / mean, rows_times(examples, examples[i], products[:i]), products[:i])
        overlap += dot(shares, shares)
    spread = 2.0 / 9.0 * (min(1.0, 2.0 * overlap / (count * (count - 1))) if count > 1 else 1.0)
    limit: float = mean * (1.0 - spread + deviations * np.sqrt(spread)) ** 3
    return limit
