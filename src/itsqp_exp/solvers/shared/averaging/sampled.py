"""The averaged finish for sampled constraints: means of the iterates, and of all that was sampled at them."""

import numpy as np

from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.linalg.qp.choice import polyhedron_for
from itsqp_exp.linalg.vectors import add_scaled, clip, copy, dot, excess, norm, norm_inf, pick, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.averaging.average import Average
from itsqp_exp.solvers.shared.gradient_variance import GradientVariance

LONG, MIDDLE, SHORT = 1 / 8, 1 / 2, 7 / 8  # Where the windows start, as shares of the budget.
# A constraint is active if a step along the mean gradient reaches it, this many times the iterates' deviation.
NEARLY_ACTIVE = 3.0
# Noise lifts a redundant row to full rank. The step onto the constraints ignores singular values below about this many
# times the noise that is left in the mean J.
SPURIOUS = 6.0
LEAST_DAMPING, SMALL = 1e-6, 1e-100


class Window(Record):
    """Means of x, g, c and J from some step on. `c` is the value at the mean x, exactly so for a quadratic one."""

    def __init__(self, it: Iterate, start: float) -> None:
        self.start, self.count, self.J = int(start * it.budget), 0, it.new_jacobian()
        self.x, self.g, self.d = np.zeros((3, it.n))
        self.c, self.work = np.zeros((2, it.m))
        self.x_variance, self.J_variance = 0.0, 0.0  # Mean squares of the distances from the means.

    @compiled_once
    def add(self, x: Vector, g: Vector, c: Vector, J: Jacobian, spent: int) -> None:
        if spent < self.start:
            return
        self.count += 1
        share, d = 1.0 / self.count, add_scaled(x, -1.0, self.x, self.d)
        add_scaled(scaled(1.0 - share, self.c, self.c), share, c, self.c)
        if self.count > 1:  # The mean of two values lies above the value between them, by half the slopes' change.
            add_scaled(self.c, -0.5 * share * (1.0 - share), J.times(d, self.work), self.c)
            add_scaled(self.c, 0.5 * share * (1.0 - share), self.J.times(d, self.work), self.c)
            self.x_variance += share * ((1.0 - share) * dot(d, d) - self.x_variance)
            self.J_variance += share * ((1.0 - share) * J.distance(self.J) ** 2 - self.J_variance)
        add_scaled(self.x, share, d, self.x)
        add_scaled(scaled(1.0 - share, self.g, self.g), share, g, self.g)
        self.J.blend(J, share)


class SampledAverage(Average):
    """Picks the window whose means show the least KKT error, and takes one Newton step onto its mean constraints."""

    def __init__(self, it: Iterate) -> None:
        super().__init__()
        self.long, self.middle, self.short = Window(it, LONG), Window(it, MIDDLE), Window(it, SHORT)
        self.steps, self.noise = polyhedron_for(it.J, it.has_limits), GradientVariance(it.n)
        self.lower, self.upper = it.region.lower.copy(), it.region.upper.copy()  # Equal where active.
        self.d, self.c = np.zeros(it.n), np.zeros(it.m)
        self.count, self.error = 0, np.inf

    def add(self, it: Iterate, x: Vector, g: Vector, spent: int) -> None:
        self.add_with_constraints(x, g, it.c, it.J, spent)

    def add_with_constraints(self, x: Vector, g: Vector, c: Vector, J: Jacobian, spent: int) -> None:
        """For a method that draws its own samples of the constraints."""
        self.noise.observe(g, self.count)
        self.count += 1
        self.long.add(x, g, c, J, spent)
        self.middle.add(x, g, c, J, spent)
        self.short.add(x, g, c, J, spent)

    def finish(self, it: Iterate) -> None:
        self.consider(it, self.long)
        self.consider(it, self.middle)
        self.consider(it, self.short)

    @compiled_once
    def consider(self, it: Iterate, window: Window) -> None:
        """Move `it.x` to the window's point, if that is the best so far."""
        if window.count < 2:
            return
        steps, lower, upper = self.steps, it.region.lower, it.region.upper
        size = max(SMALL, NEARLY_ACTIVE * np.sqrt(window.x_variance)) / max(SMALL, norm(window.g))
        steps.load(window.J)
        steps.centre(clip(window.c, it.c_lower, it.c_upper, self.c), window.x, lower, upper)
        slope = norm_inf(steps.nearest(scaled(-size, window.g, self.d), self.d)) / size
        y = scaled(1.0 / size, steps.y[: it.m], self.c)
        variance = (self.noise.variance + window.J_variance * dot(y, y) / it.m) / it.n
        # The second term is the expected square of the largest entry of the noise that is left.
        error = slope**2 + (1.0 + 2.0 * np.log(it.n)) * variance / window.count
        if error < self.error:
            self.error, self.chosen = error, window.count
            pick(steps.working_set, lower, upper, lower, self.lower)
            pick(steps.working_set, lower, upper, upper, self.upper)
            copy(it.region.inside(add_scaled(window.x, 1.0, self.normal_step(window), self.d)), it.x)

    def normal_step(self, window: Window) -> Vector:
        """A damped step, then another for only what that one removes. This squares the share of a spurious rank."""
        steps, m = self.steps, self.c.size
        damping = max(LEAST_DAMPING, SPURIOUS * np.sqrt(window.J_variance / window.count) / norm(steps.lengths))
        steps.centre(window.c, window.x, self.lower, self.upper)
        reached = add_scaled(window.c, 1.0, window.J.times(steps.damped(damping, False, self.d), self.c), self.c)
        left = excess(reached, self.lower[:m], self.upper[:m], self.c)
        steps.centre(add_scaled(window.c, -1.0, left, self.c), window.x, self.lower, self.upper)
        return steps.damped(damping, False, self.d)
