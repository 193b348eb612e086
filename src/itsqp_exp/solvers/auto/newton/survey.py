"""Measures the Lagrangian's Hessian on a face, by differences of gradients that are just long enough."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, clip, copy, dot, norm, norm_inf, rows_times, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.newton.curvature import Curvature
from itsqp_exp.solvers.auto.newton.estimate import Estimate
from itsqp_exp.solvers.auto.newton.face import Face
from itsqp_exp.solvers.auto.newton.guide import Guide
from itsqp_exp.solvers.auto.newton.metric import Metric
from itsqp_exp.solvers.auto.newton.noise import Noise
from itsqp_exp.solvers.iterate import Iterate

# A probe is to change the gradient by this many times the noise on the face; or the rounding error, without noise.
CONTRAST, EXACT_CONTRAST = 10.0, 1e6
# Its length, in the variables' sizes, is at least the first; and without noise at most the second.
SHORTEST, EXACT_REACH = 1e-8, 1e-4
LEAST_REACH = 0.1  # With noise it may always be this long, and else as long as the radius, up to 1 in each entry.
TRIES = 6  # Of one probe, at different lengths.
RETREAT = 0.1  # From a value that is not finite.
# A probe is too long if the gradient's even part exceeds this many times the wanted change, and this share of the odd
# part. It is too short if the odd part is below the third share of that change, and then grows by the factor.
CURVED, LOPSIDED, FAINT, LENGTHENING = 3.0, 0.2, 0.2, 10.0
DEEPEST_RETREAT = 0.03
TIES, ROUNDED = (
    1e-12,
    1e-14,
)  # Shares of the largest curvature: by which equal ones are told apart, and that count as 0.


class Survey(Record):
    """Probes along the metric's principal directions, so that flat ones get long probes and stiff ones short ones.

    With noise, each probe is a central difference; without, it starts at x. Directions are in the variables' sizes.
    """

    def __init__(self, it: Iterate) -> None:
        n = it.n
        self.face, self.curvature = Face(it.m, n), Curvature(n)
        self.P, self.directions, self.changes = np.zeros((3, n, n))
        self.lengths, self.longest, self.noise, self.expected = np.zeros((4, n))  # For each probe.
        self.x, self.sizes, self.base, self.near, self.far, self.first = np.zeros((6, n))
        self.y, self.c = np.zeros((2, it.m))
        self.count, self.index, self.tries, self.repeats, self.wanted = 0, 0, 0, 1, 0.0
        self.is_central, self.at_far = False, False
        self.shift, self.stiffest = 0.0, 0.0  # How far bounds have moved the probe, and the largest curvature so far.

    @compiled_once
    def plan(self, guide: Guide, side: Vector, estimate: Estimate, noise: Noise, radius: float, repeats: int) -> None:
        """On the face of the limits with these sides, with `repeats` samples at each point."""
        self.x, self.sizes, self.y, self.base = guide.here.x, guide.sizes, estimate.y, estimate.at(guide.here.x)
        if guide.is_approaching():  # Steps then cross the rows, and need the curvature there.
            side = side.copy()
            side[: self.y.size] = 0.0
        self.face.take(guide.here.J, side, self.sizes)
        self.count, self.index, self.tries, self.stiffest = self.face.freedom, 0, 0, 0.0
        self.repeats, self.is_central = repeats, noise.is_random
        self.find_directions(estimate.metric)
        rounding, slope = estimate.rounding(self.x), np.sqrt(self.face.score(self.base)) / radius
        contrast = CONTRAST * np.sqrt(self.count) if self.is_central else EXACT_CONTRAST
        for i in range(self.count):
            v = self.directions[i] * self.sizes
            self.noise[i] = noise.along(v) / np.sqrt(repeats) + dot(np.abs(v), rounding)
            reach = (
                max(LEAST_REACH, radius) if radius < LEAST_REACH else min(1.0, radius) / norm_inf(self.directions[i])
            )
            self.longest[i] = reach if self.is_central else min(radius, EXACT_REACH)
            curvature = self.expected[i] + (0.0 if self.is_central and self.expected[i] > 0.0 else slope)
            self.lengths[i] = max(SHORTEST, min(self.longest[i], contrast * self.noise[i] / (curvature + 1e-300)))
        self.wanted = CONTRAST * norm(self.noise[: self.count])

    @compiled_once
    def find_directions(self, metric: Metric) -> None:
        n, scaling = self.x.size, np.outer(self.sizes, self.sizes)
        if not np.isfinite(np.abs((metric.B + metric.doubt) * scaling).max() * n * n):
            metric.clear()
        self.face.write_projector(self.P)
        B = (metric.B + metric.doubt) * scaling
        shift, order = np.abs(B).max(), np.sqrt(np.arange(1.0, n + 1.0) / n)
        shift, ties = (shift, TIES) if shift > 0.0 else (1.0, 1.0)
        # The shift sets the face apart from its complement. `order` keeps rounding error from choosing the directions.
        vectors = np.linalg.eigh(self.P @ (B + np.diag(shift * (1.0 + ties * order))) @ self.P)[1]
        for i in range(self.count):
            self.first[:] = vectors[:, n - 1 - i]
            v = rows_times(self.P, self.first, self.directions[i])
            step = scaled(1.0 if dot(v, order) > 0.0 else -1.0, v, v) * self.sizes
            curvature = dot(step, metric.times(step))
            self.expected[i] = curvature if curvature > ROUNDED * shift else 0.0

    @compiled_once
    def aim(self, it: Iterate) -> Vector:
        """Place the present probe, and return its first point. It goes at most halfway to a bound."""
        i = self.index
        lower, upper = 0.5 * (self.x + it.x_lower), 0.5 * (self.x + it.x_upper)
        direction = self.directions[i] * self.sizes
        room = 0.5 / max(1e-300, norm_inf(direction / (upper - lower + 1e-300)))
        self.lengths[i], self.longest[i] = min(self.lengths[i], room), min(self.longest[i], room)
        half = self.lengths[i] * direction
        centre = self.x if self.is_central else self.x + half
        inside = clip(centre, lower + np.abs(half), upper - np.abs(half), np.empty(it.n))
        self.shift = norm((inside - centre) / self.sizes)
        self.at_far = not self.is_central and self.shift == 0.0
        add_scaled(inside, -1.0, half, self.near)
        add_scaled(inside, 1.0, half, self.far)
        copy(self.base, self.first)
        return self.far if self.at_far else self.near

    def lagrangian(self, it: Iterate, g: Vector) -> Vector:
        """Its gradient at the point last returned, as a new vector."""
        if not norm_inf(self.y) > 0.0:
            return g.copy()
        J = it.jacobian_at(self.far if self.at_far else self.near, self.c)
        total = J.transpose_times(self.y, np.empty(it.n))
        return add_scaled(g, 1.0, total, total)

    @compiled_once
    def take(self, it: Iterate, g: Vector) -> Vector:
        """Note the mean gradient at the point last returned, and return the next, unless `index` reaches `count`."""
        i, last = self.index, self.lagrangian(it, g)
        is_finite = np.isfinite(norm_inf(last))
        if is_finite and not self.at_far:
            self.at_far = True
            copy(last, self.first)
            return self.far
        self.tries += 1
        factor = RETREAT if not is_finite else self.better_length(last) if self.is_central else 1.0
        if factor != 1.0 and self.tries < TRIES:
            self.lengths[i] = min(self.longest[i], factor * self.lengths[i])
            self.longest[i] = self.lengths[i] if factor < 1.0 else self.longest[i]
            return self.aim(it)
        if is_finite:
            self.changes[i] = (last - self.first) * self.sizes / (2.0 * self.lengths[i])
        else:
            self.changes[i] = self.expected[i] * self.directions[i]
        self.index, self.tries, self.stiffest = i + 1, 0, max(self.stiffest, norm(self.changes[i]))
        return self.aim(it) if self.index < self.count else self.far

    @compiled_once
    def better_length(self, last: Vector) -> float:
        """A factor for a central probe along which the gradient is far from linear, or has hardly changed; or 1."""
        length = self.lengths[self.index]
        odd = np.sqrt(self.face.score(0.5 * (last - self.first)))
        even = np.sqrt(self.face.score(0.5 * (last + self.first) - self.base))
        by_shift = CURVED * self.shift * max(self.stiffest, odd / length)  # However linear the gradient is.
        if even > max(CURVED * self.wanted + by_shift, LOPSIDED * odd) and length > SHORTEST:
            return max(DEEPEST_RETREAT, float(np.sqrt(self.wanted / even)))
        is_faint = odd < FAINT * self.wanted and LENGTHENING * length < self.longest[self.index]
        return LENGTHENING * self.tries if is_faint else 1.0

    def conclude(self, metric: Metric, has_doubt: bool) -> None:
        self.write(metric, has_doubt)

    @compiled_once
    def write(self, metric: Metric, has_doubt: bool) -> bool:
        """False if the measurements are of no use."""
        r, curvature = self.count, self.curvature
        has_fit = curvature.fit(self.directions[:r], self.changes[:r], self.noise[:r], self.lengths[:r])
        if has_fit:
            curvature.write(metric, self.P, self.face.limits.free, self.sizes, has_doubt and self.is_central)
        return has_fit
