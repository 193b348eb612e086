"""When the first-order search may stop by itself."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, copy, dot, fill, multiply
from itsqp_exp.native.record import Record, Vector, compiled_once

# Without noise: this many steps in a row are below this share of the point.
STILL_STEPS, STILL = 10, 1e-13
# And the projected gradient and the gradient's change are below this share of the largest gradient so far.
FLAT = 1e-8
# A point that shrinks to zero is measured against this share of its largest size.
VANISHED = 1e-3
# The 97.5% quantile of the random-scaling statistic (Lee, Liao, Seo and Shin).
QUANTILE = 6.747
FIRST_WINDOW, WINDOW_GROWTH = 100, 1.5  # In steps. The quantile is a limit for long windows.
# In a window that has settled, the iterates have answered all but this share of the noise's variance.
UNANSWERED = 0.1


class Stillness(Record):
    """Sees that a run without noise has converged. Noise fails the test, even at a vertex."""

    def __init__(self) -> None:
        self.count, self.size, self.slope = 0, 0.0, 0.0

    def is_reached(self, step: float, size: float, unrest: float, slope: float) -> bool:
        """The lengths of the step, of x, of the larger of the two that must be flat, and of the gradient."""
        self.size, self.slope = max(self.size, size), max(self.slope, slope)
        is_still = step <= STILL * max(size, VANISHED * self.size) and unrest <= FLAT * self.slope
        self.count = self.count + 1 if is_still else 0
        return self.count >= STILL_STEPS


class Certainty(Record):
    """95% intervals for the mean of the iterates, by random scaling, on successive windows that grow."""

    def __init__(self, n: int, tol: float) -> None:
        self.tol, self.length, self.count, self.is_reached = tol, FIRST_WINDOW, 0, False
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
        has_settled = dot(self.u, self.u) <= UNANSWERED * self.count * variance
        self.is_reached = has_settled and bool((self.half_widths() <= self.tol * np.maximum(1.0, np.abs(self.x))).all())
        if not self.is_reached:
            self.length, self.count = int(WINDOW_GROWTH * self.length), 0
        return self.is_reached

    def half_widths(self) -> Vector:
        T = float(self.count)
        mean = self.partial / T
        V = self.squares - 2.0 * mean * self.weighted + mean * mean * T * (T + 1.0) * (2.0 * T + 1.0) / 6.0
        widths: Vector = QUANTILE * np.sqrt(np.maximum(0.0, V) / T**3)
        return widths
