"""Measures the Lagrangian's Hessian on a face, by differences of gradients that are just long enough."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, clip, copy, dot, norm_inf, rows_times
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.newton.face import Face
from itsqp_exp.solvers.newton.guide import Guide
from itsqp_exp.solvers.newton.knobs import Knobs
from itsqp_exp.solvers.newton.metric import Metric
from itsqp_exp.solvers.newton.noise import Noise
from itsqp_exp.solvers.newton.units import typical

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
        self.k, self.face, self.P = Knobs(), Face(it.m, n), np.zeros((n, n))
        self.directions, self.changes = np.zeros((2, n, n))
        self.lengths, self.noise, self.curvatures, self.units, self.longest = np.zeros((5, n))
        self.contrast, self.is_shifted = 1.0, False
        self.x, self.base, self.near, self.far, self.first = np.zeros((5, n))
        self.escape = np.zeros(n)  # A direction of clearly negative curvature, if `downward` is positive.
        self.y, self.c = np.zeros((2, it.m))
        self.count, self.index, self.retreats, self.repeats = 0, 0, 0, 1
        self.is_central, self.at_far, self.downward = False, False, 0.0

    @compiled_once
    def plan(self, guide: Guide, side: Vector, metric: Metric, noise: Noise, g: Vector, radius: float) -> None:
        """Each probe is to change the gradient by many times its noise, but stays within reach."""
        units, n = copy(guide.sizes, self.units), g.size
        self.face.take(guide.here.J, side, units)
        self.x, self.P, self.is_central = guide.here.x, self.face.projector(), noise.is_random
        if not np.isfinite(np.abs(metric.B * np.outer(units, units)).max() * n * n):
            metric.clear()
        B = self.P @ (metric.B * np.outer(units, units)) @ self.P
        shift = np.abs(B).max() if np.abs(B).max() > 0.0 else 1.0
        values, vectors = np.linalg.eigh(B + shift * self.P)  # The shift sets the face apart from its complement.
        self.count, self.index, self.retreats = self.face.freedom, 0, 0
        rounding = 1e-15 * (np.abs(g) + rows_times(np.abs(metric.B), np.abs(self.x), np.empty(n))) * units
        contrast = self.k.contrast * np.sqrt(self.count) if self.is_central else 1e6
        reach = min(self.k.most, max(radius, self.k.reach)) if self.is_central else min(radius, 1e-4)
        slope = np.sqrt(self.face.score(self.base)) / radius * self.k.lin
        self.contrast = contrast
        for i in range(self.count):
            v = self.directions[i]
            v[:] = vectors[:, n - 1 - i]
            copy(rows_times(self.P, v, self.first), v)
            self.noise[i] = noise.along(v * units) / np.sqrt(self.repeats) + dot(np.abs(v), rounding)
            self.curvatures[i] = max(0.0, values[n - 1 - i] - shift)
            longest = reach / norm_inf(v) ** self.k.infn if self.is_central else reach
            if self.is_central and radius < reach:
                longest = min(longest, max(radius, self.k.reach))
            self.longest[i] = longest
            least = slope if not self.curvatures[i] > 0.0 or not self.is_central else 0.0
            self.lengths[i] = max(SHORTEST, min(longest, contrast * self.noise[i] / (self.curvatures[i] + least + 1e-300)))

    @compiled_once
    def aim(self, it: Iterate) -> Vector:
        """Place the present probe, and return its first point. It goes at most halfway to a bound."""
        i = self.index
        lower, upper = 0.5 * (self.x + it.x_lower), 0.5 * (self.x + it.x_upper)
        direction = self.directions[i] * self.units
        self.lengths[i] = min(self.lengths[i], 0.5 / max(1e-300, norm_inf(direction / (upper - lower + 1e-300))))
        self.longest[i] = min(self.longest[i], 0.5 / max(1e-300, norm_inf(direction / (upper - lower + 1e-300))))
        half = self.lengths[i] * direction
        centre = self.x if self.is_central else self.x + half
        inside = clip(centre, lower + np.abs(half), upper - np.abs(half), np.empty(it.n))
        self.is_shifted = norm_inf(inside - centre) > 0.0
        self.at_far = not self.is_central and not self.is_shifted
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
            if self.is_central and self.retreats < RETREATS and self.adjust(lagrangian):
                self.retreats += 1
                return self.aim(it)
        else:
            self.at_far = True
            copy(lagrangian, self.first)
            return self.far
        self.index, self.retreats = i + 1, 0
        return self.aim(it) if self.index < self.count else self.far

    def adjust(self, last: Vector) -> bool:
        """Change the probe's length if the gradient is far from linear along it, or has hardly changed."""
        i, face = self.index, self.face
        odd = np.sqrt(face.score(0.5 * (last - self.first)))
        even = np.sqrt(face.score(0.5 * (last + self.first) - self.base))
        wanted = self.contrast * np.sqrt(dot(self.noise[: self.count], self.noise[: self.count]) / self.count)
        if even > self.k.even * wanted and even > (self.k.odd + 1.0 * self.is_shifted) * odd and self.lengths[i] > SHORTEST:
            self.lengths[i] *= max(0.03, np.sqrt(0.3 * self.k.even * wanted / even))
            self.longest[i] = self.lengths[i]
            return True
        if odd < self.k.longer * wanted and self.lengths[i] < 0.1 * self.longest[i]:
            self.lengths[i] = min(self.longest[i], self.lengths[i] * (30.0 if self.retreats else 10.0))
            return True
        return False

    @compiled_once
    def conclude(self, metric: Metric) -> None:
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
        squares = vectors * vectors
        variances = squares.T.copy() @ (np.minimum(errors, errors.T) ** 2) @ squares
        sizes = np.abs(values)
        hidden = self.k.floor * np.sqrt(variances @ np.ones(r) / 2.0)
        is_vague = (sizes < 3.0 * hidden) * 1.0
        hidden = is_vague * self.k.floor * np.sqrt(variances @ is_vague / 2.0) * (1.0 if self.is_central else 0.0)
        error = np.sqrt(variances[0, 0] * r)
        is_clear = values[0] < -CLEARLY * error - NEGLIGIBLE * sizes.max()
        self.downward = -values[0] if is_clear else 0.0
        axes = vectors.T.copy() @ V
        self.escape = axes[0]
        sizes = np.maximum(0.0, sizes - self.k.soft * hidden)
        across = max(sizes.min(), 1e-9 * sizes.max())
        if self.k.across > 0.0:
            across = max(across, typical(sizes) if sizes.max() > 0.0 else 0.0)
        self.write(axes, sizes, across, metric.B)
        self.write(axes, hidden, np.where(hidden > 0.0, hidden, hidden.max()).min(), metric.doubt)

    def write(self, axes: Vector, sizes: Vector, across: float, out: Vector) -> None:
        """Off the face, a bound keeps what is known of its variable, and the rows get the curvature `across`."""
        units, free = self.units, self.face.limits.free
        B = axes.T.copy() @ (axes * sizes.reshape((sizes.size, 1))) - across * self.P
        for j in range(units.size):
            B[j, j] += max(across, (1.0 - free[j]) * out[j, j] * units[j] ** 2)
            out[j] = B[j] / (units[j] * units)
