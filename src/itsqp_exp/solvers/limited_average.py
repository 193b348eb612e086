"""The averaged finish for problems with bounds or inequalities."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, copy, dot, norm, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.averaging import STARTS, NoiseMeter, TailAverage
from itsqp_exp.solvers.feasibility import Feasibility
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.restoration import PULL_BACK_STEPS

# Noise bounces iterates off a limit whose multiplier is a tenth of the noise by about five steps' lengths. A step
# along the mean gradient, this many times as long for the same gradient, reaches that limit.
HORIZON = 50.0
BOUNCE = 10.0  # The mean is put only on limits within this many steps' lengths.


class LimitedAverage(Record):
    """Picks a window by the KKT error that its mean gradient gives, and puts its mean on the limits that this presses.

    One sample cannot tell which limits are active, so the sums hold whole gradients.
    """

    def __init__(self, it: Iterate, starts: tuple[float, ...] = STARTS) -> None:
        self.sums, self.noise, self.feasibility = (
            TailAverage(it.n, it.budget, starts),
            NoiseMeter(it.n),
            Feasibility(it),
        )
        self.previous_x = it.x.copy()
        self.best_x, self.g, self.d, self.zero = np.zeros((4, it.n))
        self.side = np.zeros(it.m + it.n)
        self.stride, self.error = 0.0, np.inf  # The recent length of a step, and the best squared error so far.

    def add(self, x: Vector, g: Vector, spent: int) -> None:
        count = self.sums.count
        length = norm(add_scaled(x, -1.0, self.previous_x, self.d))
        self.stride += min(1.0, 20.0 / (count + 1)) * (length - self.stride)
        copy(x, self.previous_x)
        self.noise.observe(g, count)
        self.sums.add(x, g, spent)

    @compiled_once
    def finish(self, it: Iterate, may_average: bool) -> None:
        sums = self.sums
        self.error = np.inf
        copy(it.x, self.best_x)
        self.consider(it, self.noise.previous_u, 1)
        for j in range(sums.opened if may_average else 0):
            length = sums.count - sums.starts[j]
            scaled(1.0 / length, add_scaled(sums.x_sum, -1.0, sums.x_before[j], it.x), it.x)
            self.consider(
                it, scaled(1.0 / length, add_scaled(sums.u_sum, -1.0, sums.u_before[j], self.g), self.g), length
            )
        self.feasibility.hold(it, self.side)
        self.feasibility.pull_back(it, copy(self.best_x, it.x), 1.0, PULL_BACK_STEPS)

    def consider(self, it: Iterate, g: Vector, length: int) -> None:
        """`it.x` as the final point, with g the mean of `length` gradients."""
        it.refresh()
        time = max(1e-300, HORIZON * self.stride) / max(np.sqrt(self.noise.variance), 1e-8 * norm(g), 1e-100)
        d = scaled(1.0 / time, it.project_tangent(scaled(-time, g, self.d), self.zero, self.d), self.d)
        steps = it._region.tangent
        free = max(1.0, it.n - dot(steps.side, steps.side)) / it.n
        error = dot(d, d) + free * self.noise.variance / length
        if error < self.error:
            self.error, self.sums.chosen = error, length
            copy(it.x, self.best_x)
            for i in range(it.m + it.n):
                gap = steps.upper[i] if steps.side[i] > 0.0 else -steps.lower[i]
                is_near = gap <= BOUNCE * self.stride * (steps.lengths[i] if i < it.m else 1.0)
                self.side[i] = steps.side[i] if is_near else 0.0
