"""Measures the Lagrangian's Hessian on a face, by differences of gradients that are just long enough."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, clip, copy, dot, norm_inf, rows_times
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.newton.face import Face
from itsqp_exp.solvers.newton.metric import Metric

SHORTEST = 1e-8  # Of a probe, in the variables' units.
RETREAT, RETREATS = 0.1, 6  # A probe that meets a value that is not finite is shortened, and finally given up.
# Negative curvature counts if it is this many standard errors, and this share of the largest curvature.
CLEARLY, NEGLIGIBLE = 5.0, 1e-6


class Survey(Record):
    """Probes along the metric's principal directions, so that flat ones get long probes and stiff ones short ones.

    With noise, each probe is a central difference; without, it starts at x. Directions are in the variables' units.
    """

    def __init__(self, it: Iterate) -> None:
        n = it.n
        self.directions, self.changes = np.zeros((2, n, n))
        self.lengths, self.noise, self.curvatures, self.units, self.base, self.near, self.far, self.first = np.zeros(
            (8, n)
        )
        self.escape = np.zeros(n)  # A direction of clearly negative curvature, if `downward` is positive.
        self.y, self.c = np.zeros((2, it.m))
        self.count, self.index, self.retreats, self.repeats = 0, 0, 0, 1
        self.is_central, self.at_far, self.downward = False, False, 0.0

    @compiled_once
    def plan(
        self, metric: Metric, face: Face, variance: Vector, damping: float, radius: float, contrast: float
    ) -> None:
        """Each probe is to change the gradient by `contrast` times its noise, but stays within the radius."""
        units, n = copy(face.units, self.units), variance.size
        B = face.P @ (metric.B * np.outer(units, units)) @ face.P
        shift = np.abs(B).max() if np.abs(B).max() > 0.0 else 1.0
        values, vectors = np.linalg.eigh(B + shift * face.P)  # The shift sets the face apart from its complement.
        self.count, self.index, self.retreats = face.freedom, 0, 0
        noise = variance * units * units / self.repeats
        for i in range(self.count):
            v = self.directions[i]
            v[:] = vectors[:, n - 1 - i]
            copy(rows_times(face.P, v, self.first), v)
            self.curvatures[i], self.noise[i] = max(0.0, values[n - 1 - i] - shift), np.sqrt(dot(v * v, noise))
            self.lengths[i] = max(SHORTEST, min(radius, contrast * self.noise[i] / (self.curvatures[i] + damping)))

    @compiled_once
    def aim(self, it: Iterate) -> Vector:
        """Place the present probe, and return its first point. It goes at most halfway to a bound."""
        i = self.index
        lower, upper = 0.5 * (it.x + it.x_lower), 0.5 * (it.x + it.x_upper)
        direction = self.directions[i] * self.units
        self.lengths[i] = min(self.lengths[i], 0.5 / max(1e-300, norm_inf(direction / (upper - lower + 1e-300))))
        half = self.lengths[i] * direction
        centre = it.x if self.is_central else it.x + half
        inside = clip(centre, lower + np.abs(half), upper - np.abs(half), np.empty(it.n))
        self.at_far = not self.is_central and norm_inf(inside - centre) == 0.0
        add_scaled(inside, -1.0, half, self.near)
        add_scaled(inside, 1.0, half, self.far)
        copy(self.base, self.first)
        return self.far if self.at_far else self.near

    @compiled_once
    def take(self, it: Iterate, g: Vector) -> Vector:
        """Note the mean gradient at the point last returned, and return the next, unless `index` reaches `count`."""
        i, lagrangian = self.index, g.copy()
        if norm_inf(self.y) > 0.0:
            lagrangian += it.jacobian_at(self.far if self.at_far else self.near, self.c).transpose_times(
                self.y, np.empty(it.n)
            )
        if not np.isfinite(norm_inf(lagrangian)):
            self.lengths[i], self.retreats = RETREAT * self.lengths[i], self.retreats + 1
            if self.retreats < RETREATS:
                return self.aim(it)
            self.changes[i] = self.curvatures[i] * self.directions[i]
        elif self.at_far:
            self.changes[i] = (lagrangian - self.first) * self.units / (2.0 * self.lengths[i])
        else:
            self.at_far = True
            copy(lagrangian, self.first)
            return self.far
        self.index, self.retreats = i + 1, 0
        return self.aim(it) if self.index < self.count else self.far

    @compiled_once
    def conclude(self, metric: Metric, face: Face) -> None:
        """Put the absolute value of the measured Hessian into the metric."""
        r, units = self.count, self.units
        V = self.directions[:r].copy()
        M = V @ self.changes[:r].copy().T  # Entry (i, j) is from probe j, along direction i.
        errors = np.outer(self.noise[:r] + 1e-150, 1.0 / self.lengths[:r]) / np.sqrt(2.0)
        ratio = np.minimum(1e100, errors / errors.T) ** 2
        M = (M + ratio * M.T) / (1.0 + ratio)
        if not np.isfinite(np.abs(M).max()):
            return
        values, vectors = np.linalg.eigh(M)
        lowest = vectors[:, 0].copy()
        error = np.sqrt(dot(lowest * lowest, (np.minimum(errors, errors.T) ** 2) @ (lowest * lowest)) * r)
        is_clear = values[0] < -CLEARLY * error - NEGLIGIBLE * np.abs(values).max()
        self.downward = -values[0] if is_clear else 0.0
        self.escape = lowest @ V
        sizes = np.abs(values)
        axes = vectors.T.copy() @ V
        across = max(sizes.min(), 1e-9 * sizes.max())
        B = axes.T.copy() @ (axes * sizes.reshape((r, 1))) - across * face.P
        for j in range(units.size):
            # Off the face, a bound keeps what is known of its variable, and the rows get the least curvature.
            B[j, j] += max(across, (1.0 - face.limits.free[j]) * metric.B[j, j] * units[j] ** 2)
            metric.B[j] = B[j] / (units[j] * units)
