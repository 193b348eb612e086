"""The quadratic program of a step: the model's minimum within the linearized limits and a radius."""

import numpy as np

from itsqp_exp.linalg.active_set import ActiveSet
from itsqp_exp.linalg.vectors import add_rows, clip, dot, fill, norm, pick, rows_times
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.newton.metric import Metric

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
        self.least = 0.0
        self.s, self.w = np.zeros((2, it.n))
        self.damping, self.length, self.gain = 0.0, 0.0, 0.0

    @compiled_once
    def solve(self, it: Iterate, metric: Metric, g: Vector, J: Vector, c: Vector, units: Vector, radius: float) -> None:
        """From `it.x`, where the constraints have these values and this Jacobian. Violated ones get no worse."""
        m, steps = it.m, self.steps
        values = clip(c, it.c_lower, it.c_upper, np.empty(m))
        for i in range(m):
            steps.lower[i], steps.upper[i] = it.c_lower[i] - values[i], it.c_upper[i] - values[i]
        for i in range(self.bounded.size):
            j = self.bounded[i]
            steps.lower[m + i], steps.upper[m + i] = it.x_lower[j] - it.x[j], it.x_upper[j] - it.x[j]
        slope = max(1e-280, norm(g * units) / radius)
        self.damping = max(RELAXATION * self.damping, LEAST_DAMPING * slope) if self.damping > 0.0 else slope
        if self.length < 0.5 * radius:
            self.damping = max(RELAXATION * self.damping, LEAST_DAMPING * slope)
        for j in range(units.size):
            self.damping = max(self.damping, self.least * metric.B[j, j] * units[j] ** 2)
        for _ in range(DAMPING_TRIALS):
            self.solve_damped(metric, g, J, units)
            if not self.length > OVERSHOOT * radius:
                break
            curvature = dot(self.w, self.w) / self.length**2
            self.damping = max(2.0 * self.damping, self.damping + curvature * (self.length / radius - 1.0))
        self.read_limits(it)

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

    def endpoint(self, it: Iterate, out: Vector) -> Vector:
        return pick(self.side[it.m :], it.x_lower, it.x_upper, it.x + self.s, out)

    @compiled_once
    def chance_gain(self, metric: Metric, variance: Vector) -> float:
        """The gain that the noise of one sample alone would promise, on average."""
        total, column = 0.0, np.empty(variance.size)
        for j in range(variance.size):
            column[:] = metric.basis[:, j]
            free = self.steps.along_face(column, column)
            total += variance[j] * dot(free, free)
        return total
