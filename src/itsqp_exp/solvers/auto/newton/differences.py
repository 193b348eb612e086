"""The reduced Hessian of the Lagrangian, by finite differences of gradients (Nocedal and Wright, section 8.1).

Each interval is just long enough for its difference to stand clear of the noise, as in Moré and Wild (2012).
"""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, clip, copy, dot, norm, norm_inf, rows_times, scaled
from itsqp_exp.native.record import Matrix, Record, Vector, compiled_once
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.newton import constants as const
from itsqp_exp.solvers.auto.newton.hessian import HessianModel, times
from itsqp_exp.solvers.auto.newton.noise import NoiseEstimate
from itsqp_exp.solvers.auto.newton.null_space import NullSpace
from itsqp_exp.solvers.iterate import Iterate


class FiniteDifferenceHessian(Record):
    """Differences along the eigenvectors of the present model, so that a flat direction gets a long interval.

    With noise they are central, and else forward. Call `choose_directions` and `choose_intervals`, then `add` the
    gradient at `point()` until `is_complete()`. Then the first `count` rows of `changes` are the Hessian times those of
    `directions`, in scaled variables, and P projects onto their span. An interval is half the way from end to end.
    """

    def __init__(self, m: int, n: int, uses: Heuristics) -> None:
        self.null_space, self.uses = NullSpace(m, n), uses
        self.P, self.directions, self.changes = np.zeros((3, n, n))
        self.intervals, self.longest, self.noise, self.expected = np.zeros((4, n))  # For each direction.
        self.x, self.scales, self.g = np.zeros((3, n))  # g is the Lagrangian's gradient at x.
        self.first_end, self.second_end, self.first_g = np.zeros((3, n))
        self.count, self.index, self.trials, self.batch_size, self.wanted_change = 0, 0, 0, 1, 0.0
        self.is_central, self.at_second_end = False, False
        self.displacement = 0.0  # How far the bounds have moved the present difference from x.
        self.largest_change = 0.0

    def point(self) -> Vector:
        return self.second_end if self.at_second_end else self.first_end

    def is_complete(self) -> bool:
        return self.index == self.count

    @compiled_once
    def choose_directions(
        self, x: Vector, J: Matrix, working_set: Vector, scales: Vector, hessian: HessianModel
    ) -> None:
        """An orthonormal basis of the working set's null space."""
        self.x, self.scales, n = x, scales, x.size
        self.null_space.factorize(J, working_set, scales)
        self.null_space.write_projector(self.P)
        self.count, self.index, self.trials, self.largest_change = self.null_space.dimension, 0, 0, 0.0
        B = (hessian.B + hessian.U) * np.outer(scales, scales)
        shift, order = np.abs(B).max(), np.sqrt(np.arange(1.0, n + 1.0) / n)
        shift, tie_break = (shift, const.TIE_BREAK) if shift > 0.0 else (1.0, 1.0)
        # The shift sets the null space apart from its complement.
        vectors = np.linalg.eigh(self.P @ (B + np.diag(shift * (1.0 + tie_break * order))) @ self.P)[1]
        for i in range(self.count):
            v = rows_times(self.P, vectors[:, n - 1 - i].copy(), self.directions[i])
            step = scaled(1.0 if dot(v, order) > 0.0 else -1.0, v, v) * scales
            curvature = dot(step, times(hessian.B, step))
            self.expected[i] = curvature if curvature > const.ZERO_CURVATURE * shift else 0.0

    @compiled_once
    def choose_intervals(
        self, it: Iterate, g: Vector, rounding: Vector, noise: NoiseEstimate, radius: float, batch_size: int
    ) -> None:
        """g is the Lagrangian's gradient at x, with these rounding errors. Each end gets a batch of this size."""
        self.g, self.batch_size, self.is_central = g, batch_size, noise.is_random
        slope = np.sqrt(self.null_space.squared_norm(g)) / radius
        signal = const.SIGNAL_TO_NOISE * np.sqrt(self.count) if self.is_central else const.SIGNAL_TO_ROUNDING
        for i in range(self.count):
            v = self.directions[i] * self.scales
            self.noise[i] = noise.deviation_along(v) / np.sqrt(batch_size) + dot(np.abs(v), rounding)
            self.longest[i] = self.longest_interval(self.directions[i], radius)
            curvature = self.expected[i] + (0.0 if self.is_central and self.expected[i] > 0.0 else slope)
            wanted = signal * self.noise[i] / (curvature + 1e-300)
            self.intervals[i] = max(const.SHORTEST_INTERVAL, min(self.longest[i], wanted))
        self.wanted_change = const.SIGNAL_TO_NOISE * norm(self.noise[: self.count])
        if self.count > 0:
            self.place_ends(it)

    def longest_interval(self, direction: Vector, radius: float) -> float:
        if not self.is_central:
            return min(radius, const.LONGEST_EXACT_INTERVAL)
        return const.ALLOWED_INTERVAL if radius < const.ALLOWED_INTERVAL else min(1.0, radius) / norm_inf(direction)

    @compiled_once
    def place_ends(self, it: Iterate) -> None:
        """Of the present difference. They go at most halfway to a bound."""
        i = self.index
        lower, upper = 0.5 * (self.x + it.x_lower), 0.5 * (self.x + it.x_upper)
        direction = self.directions[i] * self.scales
        room = 0.5 / max(1e-300, norm_inf(direction / (upper - lower + 1e-300)))
        self.intervals[i], self.longest[i] = min(self.intervals[i], room), min(self.longest[i], room)
        half = self.intervals[i] * direction
        centre = self.x if self.is_central else self.x + half
        inside = clip(centre, lower + np.abs(half), upper - np.abs(half), np.empty(it.n))
        self.displacement = norm((inside - centre) / self.scales)
        self.at_second_end = not self.is_central and self.displacement == 0.0  # Then the first end is x.
        add_scaled(inside, -1.0, half, self.first_end)
        add_scaled(inside, 1.0, half, self.second_end)
        copy(self.g, self.first_g)

    @compiled_once
    def add(self, it: Iterate, g: Vector) -> None:
        """Take the Lagrangian's gradient at `point()`."""
        i, is_finite = self.index, np.isfinite(norm_inf(g))
        if is_finite and not self.at_second_end:
            self.at_second_end, self.first_g = True, g
            return
        self.trials += 1
        factor = self.interval_factor(g) if is_finite else const.UNDEFINED_INTERVAL_CUT
        if factor != 1.0 and self.trials < const.INTERVAL_TRIALS:
            self.intervals[i] = min(self.longest[i], factor * self.intervals[i])
            self.longest[i] = self.intervals[i] if factor < 1.0 else self.longest[i]
        else:
            if is_finite:
                self.changes[i] = (g - self.first_g) * self.scales / (2.0 * self.intervals[i])
            else:
                self.changes[i] = self.expected[i] * self.directions[i]
            self.index, self.trials, self.largest_change = i + 1, 0, max(self.largest_change, norm(self.changes[i]))
        if not self.is_complete():
            self.place_ends(it)

    @compiled_once
    def interval_factor(self, g: Vector) -> float:
        """For a central difference along which the gradient is far from linear, or has hardly changed; else 1."""
        if not self.is_central:
            return 1.0
        interval, wanted = self.intervals[self.index], self.wanted_change
        first = np.sqrt(self.null_space.squared_norm(0.5 * (g - self.first_g)))
        second = np.sqrt(self.null_space.squared_norm(0.5 * (g + self.first_g) - self.g))
        # A displaced centre has another gradient than x, however linear the gradient is.
        by_displacement = const.NONLINEARITY * self.displacement * max(self.largest_change, first / interval)
        is_nonlinear = second > max(const.NONLINEARITY * wanted + by_displacement, const.NONLINEAR_SHARE * first)
        if is_nonlinear and interval > const.SHORTEST_INTERVAL and self.uses.interval_shortening:
            return max(const.DEEPEST_INTERVAL_CUT, float(np.sqrt(wanted / second)))
        is_weak = first < const.WEAK_SIGNAL * wanted and const.INTERVAL_GROWTH * interval < self.longest[self.index]
        return const.INTERVAL_GROWTH * self.trials if is_weak and self.uses.interval_lengthening else 1.0
