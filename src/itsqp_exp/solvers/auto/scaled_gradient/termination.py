"""When the scaled gradient algorithm may stop by itself."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, copy, dot, fill, multiply
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.scaled_gradient import constants as const


class StationarityTest(Record):
    """Sees that a run without noise has converged. Noise fails the test, even at a vertex."""

    def __init__(self) -> None:
        self.count, self.size, self.slope = 0, 0.0, 0.0

    def add(self, step: float, size: float, residual: float, slope: float) -> bool:
        """The lengths of the step, of x, of what vanishes at a solution, and of g. True once converged."""
        self.size, self.slope = max(self.size, size), max(self.slope, slope)
        is_stationary = (
            step <= const.STATIONARY_STEP * max(size, const.VANISHED * self.size)
            and residual <= const.STATIONARY_GRADIENT * self.slope
        )
        self.count = self.count + 1 if is_stationary else 0
        return self.count >= const.STATIONARY_STEPS


class RandomScalingTest(Record):
    """95% intervals for the mean iterate, by random scaling (Lee, Liao, Seo and Shin, 2022), on growing windows."""

    def __init__(self, n: int, tol: float) -> None:
        self.tol, self.length, self.count, self.is_met = tol, const.FIRST_WINDOW, 0, False
        self.origin, self.partial, self.weighted, self.squares, self.x, self.g, self.u = np.zeros((7, n if tol else 0))

    @compiled_once
    def add(self, x: Vector, g: Vector, u: Vector, variance: float) -> bool:
        """u is the projected gradient, of this variance. Once True, `x` and `g` hold the window's means."""
        if self.count == 0:
            copy(x, self.origin)
            for total in (self.partial, self.weighted, self.squares, self.g, self.u):
                fill(0.0, total)
        self.count += 1
        add_scaled(self.partial, 1.0, add_scaled(x, -1.0, self.origin, self.x), self.partial)
        add_scaled(self.weighted, float(self.count), self.partial, self.weighted)
        add_scaled(self.squares, 1.0, multiply(self.partial, self.partial, self.x), self.squares)
        add_scaled(self.g, 1.0 / self.length, g, self.g)
        add_scaled(self.u, 1.0, u, self.u)
        if self.count < self.length:
            return False
        add_scaled(self.origin, 1.0 / self.count, self.partial, self.x)
        has_settled = dot(self.u, self.u) <= const.SETTLED * self.count * variance
        self.is_met = has_settled and bool((self.half_widths() <= self.tol * np.maximum(1.0, np.abs(self.x))).all())
        if not self.is_met:
            self.length, self.count = int(const.WINDOW_GROWTH * self.length), 0
        return self.is_met

    def half_widths(self) -> Vector:
        T = float(self.count)
        mean = self.partial / T
        V = self.squares - 2.0 * mean * self.weighted + mean * mean * T * (T + 1.0) * (2.0 * T + 1.0) / 6.0
        widths: Vector = const.RANDOM_SCALING_QUANTILE * np.sqrt(np.maximum(0.0, V) / T**3)
        return widths
