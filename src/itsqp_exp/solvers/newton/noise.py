"""What the scatter of samples says about the noise, and how large a statistic can be by chance."""

import numpy as np

from itsqp_exp.linalg.vectors import dot, fill, multiply, norm_inf
from itsqp_exp.native.record import Record, Vector, compiled_once, jitable
from itsqp_exp.solvers.newton.samples import PAIRS, Batch

MEMORY = 60.0  # The most samples that earlier estimates of the variance count for.
# A batch of this many samples whose variance is below this share of the estimate shows that the noise has fallen.
TELLING_BATCH, FALLEN = 5, 0.05
EXAMPLES = 32


class Noise(Record):
    """The deviation of each entry of a sample near the latest points, and examples of how entries go together."""

    def __init__(self, n: int) -> None:
        self.variance, self.deviation, self.work = np.zeros((3, n))
        self.shapes = np.zeros((EXAMPLES, n))  # The examples over the deviations of their time.
        self.weight, self.seen, self.is_random = 0.0, 0, False

    @compiled_once
    def observe(self, batch: Batch) -> None:
        if batch.count < 2 or not batch.is_finite:
            return
        freedom, scatter = batch.count - 1.0, self.work
        for j in range(scatter.size):
            scatter[j] = max(0.0, batch.squares[j] - batch.total[j] ** 2 / batch.count)
        self.is_random = self.is_random or norm_inf(scatter) > 0.0
        if batch.count >= TELLING_BATCH and self.relative(scatter) < FALLEN * freedom:
            self.weight = 0.0
        for j in range(scatter.size):
            self.variance[j] = (self.weight * self.variance[j] + scatter[j]) / (self.weight + freedom)
            self.deviation[j] = np.sqrt(self.variance[j])
        self.weight = min(MEMORY, self.weight + freedom)
        for pair in range(min(PAIRS, batch.count // 2) if self.is_random else 0):
            for j in range(scatter.size):
                spread = np.sqrt(2.0) * self.deviation[j] + 1e-300
                self.shapes[self.seen % EXAMPLES, j] = batch.differences[pair, j] / spread
            self.seen += 1

    def relative(self, variance: Vector) -> float:
        """The mean ratio of these variances to the present ones."""
        total, count = 0.0, 0
        for j in range(variance.size):
            if self.variance[j] > 0.0:
                total, count = total + variance[j] / self.variance[j], count + 1
        return total / max(1, count)

    def count(self) -> int:
        return min(self.seen, EXAMPLES)

    def example(self, index: int, out: Vector) -> Vector:
        """The noise of one sample."""
        return multiply(self.shapes[index], self.deviation, out) if self.seen else fill(0.0, out)

    @compiled_once
    def along(self, d: Vector) -> float:
        """The deviation of d'g."""
        total = 0.0
        for index in range(self.count()):
            total += dot(self.example(index, self.work), d) ** 2
        return float(np.sqrt(total / max(1, self.count())))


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
    for i in range(count):
        for other in range(i):
            overlap += (dot(examples[i], examples[other]) / mean) ** 2
    spread = 2.0 / 9.0 * (min(1.0, 2.0 * overlap / (count * (count - 1))) if count > 1 else 1.0)
    limit: float = mean * (1.0 - spread + deviations * np.sqrt(spread)) ** 3
    return limit
