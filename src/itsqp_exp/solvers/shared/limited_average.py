"""The averaged finish for problems with bounds or inequalities."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, clip, copy, divide, dot, multiply, norm, norm_inf, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.averaging import STARTS, NoiseMeter, TailAverage
from itsqp_exp.solvers.shared.feasibility import Feasibility
from itsqp_exp.solvers.shared.restoration import PULL_BACK_STEPS

# Noise bounces iterates off a limit whose multiplier is a tenth of the noise by about five steps' lengths. A step
# along the mean gradient, this many times as long for the same gradient, reaches that limit.
HORIZON = 50.0
MEMORY = 20.0  # What is recent covers about the last 1 / this of the run.
LEAST_NOISE, SMALL = 1e-8, 1e-100  # The noise counts as at least this share of the gradient, and this large.
BOUNCE = 10.0  # The mean is put only on limits within this many steps' lengths.


class LimitedAverage(Record):
    """Picks a window by the KKT error that its mean gradient gives, and puts its mean on the limits that this presses.

    One sample cannot tell which limits are active, so the sums hold whole gradients. Lengths are in the units of
    `feasibility`.
    """

    def __init__(self, it: Iterate, starts: tuple[float, ...] = STARTS, feasibility: Feasibility | None = None) -> None:
        self.sums, self.noise = TailAverage(it.n, it.budget, starts), NoiseMeter(it.n)
        self.feasibility = feasibility or Feasibility(it)
        self.units = self.feasibility.steps.scales
        self.previous_x, self.recent_x = it.x.copy(), it.x.copy()
        self.last_g, self.recent_g, self.best_x, self.g, self.d = np.zeros((5, it.n))
        self.working_set = np.zeros(it.m + it.n)
        self.stride, self.error = 0.0, np.inf  # The recent length of a step, and the best squared error so far.
        self.scatter, self.covariance = 0.0, 0.0  # Of recent iterates: with themselves, and with their gradients.

    @compiled_once
    def add(self, x: Vector, g: Vector, spent: int) -> None:
        weight = min(1.0, MEMORY / (self.sums.count + 1))
        self.stride += weight * (self.feasibility.length(add_scaled(x, -1.0, self.previous_x, self.d)) - self.stride)
        copy(x, self.previous_x)
        copy(g, self.last_g)
        away, pull = add_scaled(x, -1.0, self.recent_x, self.d), add_scaled(g, -1.0, self.recent_g, self.g)
        add_scaled(self.recent_x, weight, away, self.recent_x)
        add_scaled(self.recent_g, weight, pull, self.recent_g)
        self.covariance += weight * (dot(away, pull) - self.covariance)
        self.scatter += weight * (self.feasibility.length(away) ** 2 - self.scatter)
        self.noise.observe(multiply(g, self.units, self.g), self.sums.count)
        self.sums.add(x, g, spent)

    @compiled_once
    def finish(self, it: Iterate, may_average: bool) -> None:
        sums = self.sums
        self.error = np.inf
        copy(it.x, self.best_x)
        self.consider(it, self.last_g, 1)
        for j in range(sums.opened if may_average else 0):
            if j > 0 and sums.starts[j] == sums.starts[j - 1]:
                continue
            length = sums.count - sums.starts[j]
            scaled(1.0 / length, add_scaled(sums.x_sum, -1.0, sums.x_before[j], it.x), it.x)
            self.consider(
                it, scaled(1.0 / length, add_scaled(sums.u_sum, -1.0, sums.u_before[j], self.g), self.g), length
            )
        self.settle(it)

    def finish_at(self, it: Iterate, x: Vector, g: Vector, length: int) -> None:
        """End on a window of the caller's, with these means."""
        self.error = np.inf
        copy(copy(x, it.x), self.best_x)
        self.consider(it, g, length)
        self.settle(it)

    def settle(self, it: Iterate) -> None:
        self.feasibility.hold(it, self.working_set)
        self.feasibility.pull_back(it, copy(self.best_x, it.x), 1.0, PULL_BACK_STEPS)

    @compiled_once
    def consider(self, it: Iterate, g: Vector, length: int) -> None:
        """`it.x` as the final point, with g the mean of `length` gradients."""
        it.refresh()
        steps, units = self.feasibility.steps, self.units
        slope = multiply(g, units, self.d)
        time = self.horizon(norm(slope))
        steps.load(it.J)
        steps.centre(clip(it.c, it.c_lower, it.c_upper, self.feasibility.c), it.x, it.region.lower, it.region.upper)
        d = divide(steps.nearest(scaled(-time, multiply(slope, units, self.d), self.d), self.d), units, self.d)
        free = max(1.0, it.n - dot(steps.working_set, steps.working_set))
        # The second term is the expected square of the largest entry of the noise that is left.
        error = (norm_inf(d) / time) ** 2 + (1.0 + 2.0 * np.log(free)) * self.noise.variance / (it.n * length)
        if error < self.error:
            self.error, self.sums.chosen = error, length
            copy(it.x, self.best_x)
            for i in range(it.m + it.n):
                gap = steps.upper[i] if steps.working_set[i] > 0.0 else -steps.lower[i]
                is_near = gap <= BOUNCE * self.stride * (steps.lengths[i] if i < it.m else units[i - it.m])
                self.working_set[i] = steps.working_set[i] if is_near else 0.0

    def horizon(self, slope: float) -> float:
        """The size of the step that finds the pressed limits. Beyond Newton's, it would reach some that are not."""
        time: float = max(SMALL, HORIZON * self.stride) / max(np.sqrt(self.noise.variance), LEAST_NOISE * slope, SMALL)
        return self.scatter / self.covariance if self.covariance * time > self.scatter > 0.0 else time
