"""The quadratic program of a step: the model's minimum within the linearized limits and a radius."""

import numpy as np

from itsqp_exp.linalg.active_set import ActiveSet
from itsqp_exp.linalg.vectors import add_rows, add_scaled, clip, copy, dot, fill, multiply, norm, pick, rows_times
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.newton.guide import Guide
from itsqp_exp.solvers.newton.knobs import Knobs
from itsqp_exp.solvers.newton.metric import Metric
from itsqp_exp.solvers.newton.noise import EXAMPLES, Noise, chance_limit

OVERSHOOT, DAMPING_TRIALS = 1.3, 12  # A step may exceed the radius by this factor.
# The damping starts this far below that of the last step, and never below this share of gradient over radius.
RELAXATION, LEAST_DAMPING = 0.1, 1e-10


class Subproblem(Record):
    """In the metric's basis the step is the nearest point of a polyhedron, in which bounds are rows like any other.

    After `solve`, `side` and `y` are those of the limits on (c, x), and `gain` is the first-order decrease of f.
    """

    def __init__(self, it: Iterate) -> None:
        self.bounded = np.flatnonzero(np.isfinite(it.x_lower) | np.isfinite(it.x_upper))
        self.steps = ActiveSet(it.m + self.bounded.size, it.n)
        self.steps.lower, self.steps.upper = -np.inf, np.inf
        self.side, self.y = np.zeros((2, it.m + it.n))
        self.examples = np.zeros((EXAMPLES, it.n))
        self.s, self.w, self.g, self.work = np.zeros((4, it.n))
        self.known, self.k = np.zeros(it.m), Knobs()
        self.damping, self.length, self.gain = 0.0, 0.0, 0.0

    @compiled_once
    def solve(self, it: Iterate, guide: Guide, metric: Metric, g: Vector, radius: float) -> None:
        """From the guide's present point. Constraints that are violated there get no worse."""
        m, steps, here, units = it.m, self.steps, guide.here, guide.sizes
        J, lower, upper = here.J, guide.feasibility.lower, guide.feasibility.upper
        values = clip(here.c, lower[:m], upper[:m], np.empty(m))
        for i in range(m):
            steps.lower[i], steps.upper[i] = lower[i] - values[i], upper[i] - values[i]
        for i in range(self.bounded.size):
            j = self.bounded[i]
            steps.lower[m + i], steps.upper[m + i] = it.x_lower[j] - here.x[j], it.x_upper[j] - here.x[j]
        for i in range(m):  # What the equalities balance cannot change the step, but would cost precision.
            self.known[i] = self.y[i] if lower[i] == upper[i] and np.isfinite(self.y[i]) else 0.0
        plain = norm(multiply(g, units, self.work))
        g = add_rows(J, 1.0, self.known, copy(g, self.g))
        if norm(multiply(g, units, self.work)) > plain:
            add_rows(J, -1.0, self.known, g)
            fill(0.0, self.known)
        slope = max(1e-280, norm(multiply(g, units, self.work)) / radius)
        self.damping = min(self.damping, slope / RELAXATION)
        self.damping = max(RELAXATION * self.damping, self.k.cond * slope) if self.damping > 0.0 else slope
        if self.length < 0.5 * radius:
            self.damping = max(RELAXATION * self.damping, self.k.cond * slope)
        for _ in range(DAMPING_TRIALS):
            self.solve_damped(metric, g, J, units)
            if not self.length > OVERSHOOT * radius:
                break
            curvature = dot(self.w, self.w) / self.length**2
            self.damping = max(2.0 * self.damping, self.damping + curvature * (self.length / radius - 1.0))
        self.read_limits(it)
        add_scaled(self.y[:m], 1.0, self.known, self.y[:m])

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
            self.side[k], self.y[k] = 1.0 if steps.lower[i] == steps.upper[i] else steps.side[i], steps.y[i]
            if steps.side[i] != 0.0:
                self.gain += steps.y[i] * (steps.upper[i] if steps.side[i] > 0.0 else steps.lower[i])

    def endpoint(self, it: Iterate, x: Vector) -> Vector:
        """x + s, exactly on the bounds that hold it; valid until the next call of any method."""
        return pick(self.side[it.m :], it.x_lower, it.x_upper, add_scaled(x, 1.0, self.s, self.work), self.work)

    @compiled_once
    def chance_gain(self, metric: Metric, noise: Noise, deviations: float) -> float:
        """The gain that the noise of one sample promises only at that many standard deviations."""
        for i in range(noise.count()):
            w = rows_times(metric.basis, noise.example(i, self.work), self.examples[i])
            self.steps.along_face(w, w)
        return chance_limit(self.examples, noise.count(), deviations)

    @compiled_once
    def scatter(self, metric: Metric, noise: Noise) -> Vector:
        """After `chance_gain`: the deviation in each entry of the step that the noise of one sample causes."""
        squares = np.zeros(self.s.size)
        for i in range(noise.count()):
            step = add_rows(metric.basis, 1.0, self.examples[i], fill(0.0, self.work))
            add_scaled(squares, 1.0 / noise.count(), multiply(step, step, step), squares)
        return np.sqrt(squares)
