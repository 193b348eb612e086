"""The quadratic program of a step: the model's minimum within the linearized limits and a radius."""

import numpy as np

from itsqp_exp.linalg.qp.active_set import ActiveSet
from itsqp_exp.linalg.vectors import add_rows, add_scaled, clip, dot, fill, multiply, norm, pick, rows_times
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.newton.guide import Guide
from itsqp_exp.solvers.auto.newton.metric import Metric
from itsqp_exp.solvers.auto.newton.noise import EXAMPLES, Noise, chance_limit
from itsqp_exp.solvers.iterate import Iterate

OVERSHOOT, DAMPING_TRIALS = 1.3, 12  # A step may exceed the radius by this factor.
# The damping starts this far below that of the last step, and never below this share of gradient over radius.
RELAXATION, LEAST_DAMPING = 0.1, 1e-10
KEPT, LEAST_KEPT = 1e3, 1e-6  # Of a limit's pressure, this many times the unbalanced gradient stays, and this share.
DETOUR = 5.0  # A step that must meet the constraints may be this many times as long as the way to them.


class Subproblem(Record):
    """In the metric's basis the step is the nearest point of a polyhedron, in which bounds are rows like any other.

    After `solve`, `side` and `y` are those of the limits on (c, x), and `gain` is the first-order decrease of f.
    """

    def __init__(self, it: Iterate) -> None:
        self.bounded = np.flatnonzero(np.isfinite(it.x_lower) | np.isfinite(it.x_upper))
        self.steps = ActiveSet(it.m + self.bounded.size, it.n)
        self.steps.lower[:], self.steps.upper[:] = -np.inf, np.inf
        self.working_set, self.y = np.zeros((2, it.m + it.n))
        self.examples = np.zeros((EXAMPLES, it.n))
        self.s, self.w, self.g, self.work = np.zeros((4, it.n))
        self.known, self.is_first = np.zeros(it.m + it.n), True
        self.damping, self.length, self.gain = 0.0, 0.0, 0.0

    @compiled_once
    def solve(self, it: Iterate, guide: Guide, metric: Metric, g: Vector, radius: float) -> None:
        """From the guide's present point. Violated constraints get no worse; in a slow approach they are met."""
        J, units = guide.here.J, guide.sizes
        self.take_limits(it, guide)
        radius = max(radius, DETOUR * guide.here.distance) if guide.is_approaching() else radius
        g = self.unbalanced(g, J, units)
        slope = max(1e-280, norm(multiply(g, units, self.work)) / radius)  # A damping that keeps within the radius.
        relaxation = RELAXATION**2 if self.length < 0.5 * radius else RELAXATION
        self.damping = max(relaxation * min(self.damping, slope / RELAXATION), LEAST_DAMPING * slope)
        if self.is_first:
            self.damping, self.is_first = RELAXATION * slope, False
        for _ in range(DAMPING_TRIALS):
            self.solve_damped(metric, g, J, units)
            if not self.length > OVERSHOOT * radius:
                break
            curvature = dot(self.w, self.w) / self.length**2
            self.damping = max(2.0 * self.damping, self.damping + curvature * (self.length / radius - 1.0))
        self.read_limits(it)

    def take_limits(self, it: Iterate, guide: Guide) -> None:
        m, steps, here, lower, upper = it.m, self.steps, guide.here, guide.feasibility.lower, guide.feasibility.upper
        values = here.c if guide.is_approaching() else clip(here.c, lower[:m], upper[:m], self.known[:m])
        for i in range(m):
            steps.lower[i], steps.upper[i] = lower[i] - values[i], upper[i] - values[i]
        for i in range(self.bounded.size):
            j = self.bounded[i]
            steps.lower[m + i], steps.upper[m + i] = it.x_lower[j] - here.x[j], it.x_upper[j] - here.x[j]

    @compiled_once
    def unbalanced(self, g: Vector, J: Vector, units: Vector) -> Vector:
        """g less most of what the last multipliers balance. That cannot change the step, but would cost precision.

        An inequality keeps enough of its multiplier to stay active.
        """
        m, known, whole = J.shape[0], self.known, norm(multiply(g, units, self.work))
        rest = norm(multiply(self.balanced(g, J, self.y), units, self.work))
        fill(0.0, known)
        if not rest <= whole:
            return g
        for k in np.nonzero(self.y)[0]:
            pressure = abs(self.y[k]) * (norm(multiply(J[k], units, self.work)) if k < m else units[k - m])
            is_equality = k < m and self.steps.lower[k] == self.steps.upper[k]
            kept = 0.0 if is_equality else min(1.0, max(LEAST_KEPT, KEPT * rest / (pressure + 1e-300)))
            known[k] = (1.0 - kept) * self.y[k]
        return self.balanced(g, J, known)

    def balanced(self, g: Vector, J: Vector, y: Vector) -> Vector:
        return add_rows(J, 1.0, y[: J.shape[0]], add_scaled(g, 1.0, y[J.shape[0] :], self.g))

    def stay(self) -> None:
        fill(0.0, self.s)
        self.length, self.gain = 0.0, 0.0

    def solve_damped(self, metric: Metric, g: Vector, J: Vector, units: Vector) -> None:
        steps, m = self.steps, J.shape[0]
        metric.factorize(self.damping, units)
        for i in range(m):
            rows_times(metric.basis, J[i], steps.rows[i])
        for i in range(self.bounded.size):
            steps.rows[m + i] = metric.basis[:, self.bounded[i]]
        steps.normalize()
        steps.nearest(rows_times(metric.basis, -g, self.w), self.w)
        add_rows(metric.basis, 1.0, self.w, fill(0.0, self.s))
        self.length = norm(self.s / units)

    def read_limits(self, it: Iterate) -> None:
        m, steps = it.m, self.steps
        self.gain = dot(self.w, self.w)
        for i in range(steps.m):
            k = i if i < m else m + self.bounded[i - m]
            self.working_set[k] = 1.0 if steps.lower[i] == steps.upper[i] else steps.working_set[i]
            self.y[k] = steps.y[i] + self.known[k] if self.working_set[k] != 0.0 else 0.0
            if self.working_set[k] != 0.0:
                self.gain += self.y[k] * (steps.upper[i] if self.working_set[k] > 0.0 else steps.lower[i])

    def endpoint(self, it: Iterate, x: Vector) -> Vector:
        """x + s, exactly on the bounds that hold it; valid until the next call of any method."""
        return pick(self.working_set[it.m :], it.x_lower, it.x_upper, add_scaled(x, 1.0, self.s, self.work), self.work)

    @compiled_once
    def chance_gain(self, metric: Metric, noise: Noise, deviations: float) -> float:
        """The gain that the noise of one sample promises only at that many standard deviations."""
        for i in range(noise.count()):
            w = rows_times(metric.basis, noise.example(i, self.work), self.examples[i])
            self.steps.project_null_space(w, w)
        return chance_limit(self.examples, noise.count(), deviations)

    def scatter(self, metric: Metric, units: Vector, noise: Noise) -> tuple[Vector, float]:
        """After `chance_gain`: the deviation in each entry of the steps that the noise of one sample causes.

        With it comes the largest share of such a step's curvature that has not been measured.
        """
        squares, unmeasured = np.zeros(self.s.size), 0.0
        for i in range(noise.count()):
            step = add_rows(metric.basis, 1.0, self.examples[i], fill(0.0, self.work))
            unsure = dot(step, metric.hidden(step) + metric.tethered(step)) + self.damping * norm(step / units) ** 2
            unmeasured = max(unmeasured, unsure / (dot(self.examples[i], self.examples[i]) + 1e-300))
            add_scaled(squares, 1.0 / noise.count(), multiply(step, step, step), squares)
        return np.sqrt(squares), unmeasured
