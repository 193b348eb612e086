"""The averaged finish for problems with bounds or inequalities."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, clip, copy, divide, dot, multiply, norm, norm_inf, scaled
from itsqp_exp.native.record import Vector, compiled_once
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.averaging.average import Average, WindowSums
from itsqp_exp.solvers.shared.damped_newton import RESTORATION_STEPS
from itsqp_exp.solvers.shared.gradient_variance import GradientVariance
from itsqp_exp.solvers.shared.levenberg_marquardt import LevenbergMarquardt

# Noise keeps iterates about five steps' lengths off a constraint whose multiplier is a tenth of the noise. A step along
# the mean gradient, this many times as long for the same gradient, reaches that constraint.
LONG_STEP = 50.0
MEMORY = 20.0  # What is recent covers about the last 1 / this of the run.
LEAST_NOISE, SMALL = 1e-8, 1e-100  # The noise counts as at least this share of the gradient, and this large.
NEARLY_ACTIVE = 10.0  # The mean is put only on constraints within this many steps' lengths.


class InequalityAverage(Average):
    """A projected step along a window's mean gradient gives its KKT error, and the working set to end on.

    One sample cannot tell which constraints are active, so the sums hold whole gradients. Lengths are in the scales of
    `solver`.
    """

    def __init__(self, it: Iterate, averaging: str = "adaptive", solver: LevenbergMarquardt | None = None) -> None:
        super().__init__()
        self.sums, self.noise = WindowSums(it.n, it.budget, averaging), GradientVariance(it.n)
        self.solver, self.uses_windows = solver or LevenbergMarquardt(it), averaging != "none"
        self.scales = self.solver.steps.scales
        self.previous_x, self.recent_x = it.x.copy(), it.x.copy()
        self.last_g, self.recent_g, self.best_x, self.g, self.d = np.zeros((5, it.n))
        self.working_set = np.zeros(it.m + it.n)
        self.step_length, self.error = 0.0, np.inf  # That of recent steps, and the best squared error so far.
        self.x_variance, self.covariance = 0.0, 0.0  # Of recent iterates; and of them with their gradients.

    @compiled_once
    def add(self, it: Iterate, x: Vector, g: Vector, spent: int) -> None:
        weight = min(1.0, MEMORY / (self.sums.count + 1))
        moved = self.solver.length(add_scaled(x, -1.0, self.previous_x, self.d))
        self.step_length += weight * (moved - self.step_length)
        copy(x, self.previous_x)
        copy(g, self.last_g)
        dx, dg = add_scaled(x, -1.0, self.recent_x, self.d), add_scaled(g, -1.0, self.recent_g, self.g)
        add_scaled(self.recent_x, weight, dx, self.recent_x)
        add_scaled(self.recent_g, weight, dg, self.recent_g)
        self.covariance += weight * (dot(dx, dg) - self.covariance)
        self.x_variance += weight * (self.solver.length(dx) ** 2 - self.x_variance)
        self.noise.observe(multiply(g, self.scales, self.g), self.sums.count)
        self.sums.add(x, g, spent)

    @compiled_once
    def finish(self, it: Iterate) -> None:
        sums = self.sums
        self.begin_with(it, it.x, self.last_g, 1)
        for window in range(sums.opened if self.uses_windows else 0):
            length = sums.length(window)
            if window == 0 or length != sums.length(window - 1):
                sums.mean_x(window, it.x)
                self.consider(it, scaled(1.0 / length, sums.total_u(window, self.g), self.g), length)
        self.restore(it)

    def finish_at(self, it: Iterate, x: Vector, g: Vector, length: int) -> None:
        """End on a window of the caller's, with these means."""
        self.begin_with(it, x, g, length)
        self.restore(it)

    def begin_with(self, it: Iterate, x: Vector, g: Vector, length: int) -> None:
        self.error = np.inf
        copy(copy(x, it.x), self.best_x)
        self.consider(it, g, length)

    def restore(self, it: Iterate) -> None:
        self.solver.fix_working_set(it, self.working_set)
        self.solver.restore(it, copy(self.best_x, it.x), 1.0, RESTORATION_STEPS)

    @compiled_once
    def consider(self, it: Iterate, g: Vector, length: int) -> None:
        """`it.x` as the final point, with g the mean of `length` gradients."""
        it.refresh()
        steps, scales = self.solver.steps, self.scales
        slope = multiply(g, scales, self.d)
        size = self.step_size(norm(slope))
        steps.load(it.J)
        steps.centre(clip(it.c, it.c_lower, it.c_upper, self.solver.c), it.x, it.region.lower, it.region.upper)
        d = divide(steps.nearest(scaled(-size, multiply(slope, scales, self.d), self.d), self.d), scales, self.d)
        free = max(1.0, it.n - dot(steps.working_set, steps.working_set))
        # The second term is the expected square of the largest entry of the noise that is left.
        error = (norm_inf(d) / size) ** 2 + (1.0 + 2.0 * np.log(free)) * self.noise.variance / (it.n * length)
        if error < self.error:
            self.error, self.chosen = error, length
            copy(it.x, self.best_x)
            for i in range(it.m + it.n):
                gap = steps.upper[i] if steps.working_set[i] > 0.0 else -steps.lower[i]
                is_near = gap <= NEARLY_ACTIVE * self.step_length * (steps.lengths[i] if i < it.m else scales[i - it.m])
                self.working_set[i] = steps.working_set[i] if is_near else 0.0

    def step_size(self, slope: float) -> float:
        """Of the step that finds the active constraints. Beyond Newton's, it would reach some that are not."""
        noise = max(np.sqrt(self.noise.variance), LEAST_NOISE * slope, SMALL)
        size: float = max(SMALL, LONG_STEP * self.step_length) / noise
        return self.x_variance / self.covariance if self.covariance * size > self.x_variance > 0.0 else size
