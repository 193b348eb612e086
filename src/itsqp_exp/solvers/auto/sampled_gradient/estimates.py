"""A small batch of samples at one point, and running means of c and J over the batches."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, fill, norm
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.sampled_gradient import constants as const
from itsqp_exp.solvers.iterate import Iterate


class JointBatch(Record):
    """Means of g, c and J, and of J'y for earlier multipliers y.

    `is_noisy` is 1 for each value that has ever varied, and `J_variance` is that of one sample, summed over J.
    """

    def __init__(self, it: Iterate) -> None:
        self.J, self.count, self.J_variance = it.new_jacobian(), 0, 0.0
        self.c, self.is_noisy, self.work_m = np.zeros((3, it.m))
        self.g, self.Jty, self.work = np.zeros((3, it.n))

    @compiled_once
    def add(self, it: Iterate, x: Vector, y: Vector, batches: int) -> bool:
        """Draw a sample at x, after so many whole batches. True when this one is complete."""
        it.draw_constraints()
        c, self.count = self.work_m, self.count % const.BATCH + 1
        J = it.jacobian_at(x, c)
        if self.count == 1:
            fill(0.0, self.g)
            fill(0.0, self.Jty)
            fill(0.0, self.c)
        else:
            self.is_noisy = np.maximum(self.is_noisy, np.sign(np.abs(c - self.c)))
        is_last, share = self.count == const.BATCH, 1.0 / self.count
        variance = J.distance(self.J) ** 2 * (const.BATCH - 1) / const.BATCH if is_last else np.nan
        if np.isfinite(variance):
            self.J_variance += max(0.1, 1.0 / (batches + 1)) * (variance - self.J_variance)
        add_scaled(self.g, 1.0 / const.BATCH, it.sample_at(x, self.work), self.g)
        add_scaled(self.c, share, add_scaled(c, -1.0, self.c, c), self.c)
        self.J.blend(J, share)
        if not is_last:  # The last J carries c along the step, so the step must not depend on its noise.
            add_scaled(self.Jty, 1.0 / (const.BATCH - 1), J.transpose_times(y, self.work), self.Jty)
        return is_last

    def is_finite(self, x: Vector) -> bool:
        return bool(np.isfinite(norm(self.g) + norm(self.c) + norm(self.J.times(x, self.work_m))))


class RunningMeans(Record):
    """Of c and J at the present point. `J_share` is the variance of that J over the variance of one sample."""

    def __init__(self, it: Iterate, uses: Heuristics) -> None:
        self.J, self.J_share, self.uses = it.new_jacobian(), np.inf, uses
        self.c, self.work = np.zeros((2, it.m))

    @compiled_once
    def update(self, batch: JointBatch, batches: int, d: Vector, earlier_slopes: Vector) -> None:
        """With batch number `batches`, after the step d. The trapezoidal rule carries c along it."""
        gain, is_noisy = 1.0, batch.J_variance > 0.0
        if batches > 1 and is_noisy:
            change = batch.J.distance(self.J) ** 2 / batch.J_variance
            if change > const.JACOBIAN_CHANGE * (self.J_share + 1.0 / const.BATCH) and self.uses.mean_jacobian_reset:
                self.J_share += change
            gain = min(1.0, max(const.MEAN_WINDOWS / batches, self.J_share / (self.J_share + 1.0 / const.BATCH)))
        self.J_share = gain * gain / const.BATCH + (0.0 if gain == 1.0 else (1.0 - gain) ** 2 * self.J_share)
        self.J.blend(batch.J, gain)
        predicted = self.c + 0.5 * (earlier_slopes + batch.J.times(d, self.work))
        kept = 1.0 - max(gain if is_noisy else 0.0, min(1.0, const.MEAN_WINDOWS / batches))
        self.c = batch.c + kept * batch.is_noisy * (predicted - batch.c)
