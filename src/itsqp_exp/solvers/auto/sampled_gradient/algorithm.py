"""The first-order search with sampled constraints, which holds nothing dense."""

import numpy as np

from itsqp_exp.errors import Refusal
from itsqp_exp.linalg.qp.choice import polyhedron_for
from itsqp_exp.linalg.vectors import add_scaled, clip, copy, divide, dot, excess, fill, norm, pick, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.averaging import NoiseMeter
from itsqp_exp.solvers.shared.sampled_average import LEAST_DAMPING, SampledAverage
from itsqp_exp.solvers.shared.step_sizes import FIRST_REACH, MAX_REACH, MOMENTUM_RUNS, TINY, StepSizes

BATCH = 4  # Samples between two moves. Their scatter shows the noise in J.
SOFTEST, HARDEST = (
    1.0,
    1e-3,
)  # The projection's damping, for rows of length 1. Multipliers are residuals over its square.
# That damping over the noise left in the mean J: along the constraints, and toward them, where the same error would
# push each step the same way.
ALONG, TOWARD = 10.0, 60.0
RECENCY = 4.0  # The mean J covers about the last 1 / this of the run, at most.
CHANCE = 4.0  # A batch whose J is this many variances from the mean shows that J has changed.
FEASIBLE_FIRST = 0.5  # No step is taken along the constraints while the step toward them is this share of its reach.
LANDINGS = 4  # Newton steps on the exact rows, at the end.
RETREAT, MAX_RETREATS = 0.25, 30  # From a point where a function is not finite.


class SampledDescent(Record):
    """Projected steps with momentum, by running means of c and J, and the averaged finish.

    The projection is damped by the noise that is left in the mean J, so a row that only noise makes independent forbids
    nothing. It is applied to g + (J - mean J)'y, with earlier multipliers, in which the mean's error cancels.
    """

    def __init__(self, it: Iterate, beta: float, stability: bool, momentum: bool, u: Vector, v: Vector) -> None:
        if not it.H.is_identity:
            raise Refusal("With sampled constraints, only metric=learned uses a Hessian; leave it out.")
        it.draws_constraints = False
        self.sizes, self.noise = StepSizes(it.n, beta * BATCH**0.5, stability, momentum), NoiseMeter(it.n)
        self.steps, self.average = polyhedron_for(it.J, it.has_limits), SampledAverage(it)
        self.J, self.batch_J = it.new_jacobian(), it.new_jacobian()
        self.c, self.y, self.batch_c, self.sample_c, self.is_noisy, self.rise, self.work_m = np.zeros((7, it.m))
        self.g, self.d, self.velocity, self.work, self.z, self.force = np.zeros((6, it.n))
        self.point, self.u, self.v = it.x.copy(), u, v
        self.count, self.moves, self.retreats = 0, 0, 0
        self.variance, self.spread, self.time = 0.0, np.inf, 0.0  # Of one sample of J; of its mean, over that.
        self.alpha, self.beta, self.done = np.nan, np.nan, False

    def step(self, it: Iterate) -> None:
        it.moved = False
        self.take_sample(it)
        if self.count == BATCH:
            self.count = 0
            if np.isfinite(norm(self.g) + norm(self.batch_c) + norm(self.batch_J.times(self.point, self.work_m))):
                self.learn(it)
                self.move(it)
            else:
                self.retreat(it)
        self.done = it.constraint_samples + LANDINGS >= it.budget

    @compiled_once
    def take_sample(self, it: Iterate) -> None:
        it.draw_constraints()
        J, self.count = it.jacobian_at(self.point, self.sample_c), self.count + 1
        if self.count == 1:
            fill(0.0, self.g)
            fill(0.0, self.force)
            fill(0.0, self.batch_c)
        else:
            self.is_noisy = np.maximum(self.is_noisy, np.sign(np.abs(self.sample_c - self.batch_c)))
        scatter = J.distance(self.batch_J) ** 2 * (BATCH - 1) / BATCH if self.count == BATCH else np.nan
        if np.isfinite(scatter):
            self.variance += max(0.1, 1.0 / (self.moves + 1)) * (scatter - self.variance)
        share = 1.0 / self.count
        add_scaled(self.g, 1.0 / BATCH, it.sample_at(self.point, self.work), self.g)
        add_scaled(self.batch_c, share, add_scaled(self.sample_c, -1.0, self.batch_c, self.sample_c), self.batch_c)
        self.batch_J.blend(J, share)
        if self.count < BATCH:  # The last J carries c along the step, so the step must not depend on its noise.
            add_scaled(self.force, 1.0 / (BATCH - 1), J.transpose_times(self.y, self.work), self.force)

    def retreat(self, it: Iterate) -> None:
        self.retreats += 1
        scaled(RETREAT, self.rise, self.rise)
        add_scaled(it.x, 1.0, scaled(RETREAT, self.d, self.d), self.point)
        fill(0.0, self.velocity)
        if self.retreats > MAX_RETREATS:
            it.x, it.moved = fill(np.nan, self.work), True

    @compiled_once
    def learn(self, it: Iterate) -> None:
        """Bring the means to the batch's point; c by the trapezoidal rule."""
        self.retreats, self.moves, it.x, it.moved = 0, self.moves + 1, self.point, True
        self.average.add(it.x, self.g, self.batch_c, self.batch_J, it.k)
        share = 1.0
        if self.moves > 1 and self.variance > 0.0:
            misfit = self.batch_J.distance(self.J) ** 2 / self.variance
            self.spread += misfit if misfit > CHANCE * (self.spread + 1.0 / BATCH) else 0.0
            share = min(1.0, max(RECENCY / self.moves, self.spread / (self.spread + 1.0 / BATCH)))
        self.spread = share * share / BATCH + (0.0 if share == 1.0 else (1.0 - share) ** 2 * self.spread)
        self.J.blend(self.batch_J, share)
        carried = self.c + 0.5 * (self.rise + self.batch_J.times(self.d, self.work_m))
        kept = 1.0 - max(share if self.variance > 0.0 else 0.0, min(1.0, RECENCY / self.moves))
        self.c = self.batch_c + kept * self.is_noisy * (carried - self.batch_c)

    def damping(self, factor: float) -> float:
        noise = np.sqrt(self.variance * self.spread) / norm(self.steps.lengths)
        return float(min(SOFTEST, max(HARDEST, factor * noise)))

    @compiled_once
    def project(self, it: Iterate, c: Vector, z: Vector, factor: float, out: Vector) -> Vector:
        """The step near z that nearly meets the linearized limits from these values. `work_m` gets its multipliers."""
        steps, damping = self.steps, self.damping(factor)
        reached = add_scaled(c, 1.0, self.J.times(z, self.work_m), self.sample_c)
        steps.centre(reached, add_scaled(it.x, 1.0, z, self.work), it.region.lower, it.region.upper)
        add_scaled(reached, 1.0, self.J.times(steps.damped(damping, False, self.work), self.work_m), reached)
        divide(excess(reached, it.c_lower, it.c_upper, self.work_m), (damping * steps.lengths) ** 2, self.work_m)
        return add_scaled(z, 1.0, self.work, out)

    @compiled_once
    def move(self, it: Iterate) -> None:
        sizes, size, g = self.sizes, max(1.0, norm(it.x)), self.g
        self.steps.load(self.J)
        add_scaled(g, 1.0, self.force, g)
        add_scaled(g, -1.0, self.J.transpose_times(self.y, self.work), g)
        time, on_limits = (
            self.time if self.time > 0.0 else FIRST_REACH * size / (norm(g) + TINY),
            clip(self.c, it.c_lower, it.c_upper, self.rise),
        )
        u = scaled(1.0 / time, self.project(it, on_limits, scaled(-time, g, self.z), ALONG, self.u), self.u)
        add_scaled(self.y, min(0.5, RECENCY / self.moves**0.75), self.work_m / time - self.y, self.y)
        self.noise.observe(u, self.moves - 1)
        self.time = self.beta = sizes.choose(it, self.noise, dot(u, u), size)
        mu = min(
            sizes.momentum(it, self.beta), self.moves / (self.moves + 3.0), 1.0 - BATCH * MOMENTUM_RUNS / it.budget
        )
        add_scaled(scaled(max(0.0, mu), self.velocity, self.velocity), self.beta, u, self.velocity)
        z = add_scaled(scaled(max(0.0, mu), self.velocity, self.z), self.beta, u, self.z)
        scaled(sizes.clip(norm(z), size), z, z)
        scaled(sizes.clip(norm(self.velocity), size), self.velocity, self.velocity)
        sizes.after_step(1.0, norm(z), size)
        normal = norm(add_scaled(self.project(it, self.c, z, TOWARD, self.d), -1.0, z, self.v))
        if normal > FEASIBLE_FIRST * MAX_REACH * size:
            self.project(it, self.c, fill(0.0, self.velocity), TOWARD, self.d)
        self.alpha = min(1.0, 2.0 * MAX_REACH * size / (norm(self.d) + TINY))
        copy(it.region.inside(add_scaled(it.x, self.alpha, self.d, self.point)), self.point)
        it.trial_J.times(add_scaled(self.point, -1.0, it.x, self.d), self.rise)

    @compiled_once
    def finish(self, it: Iterate) -> None:
        self.average.finish(it)
        lower, upper = self.average.lower, self.average.upper
        for _ in range(LANDINGS if self.moves and self.is_noisy.min() == 0.0 else 0):
            it.draw_constraints()
            self.steps.load(it.jacobian_at(it.x, self.c))
            pick(self.is_noisy, self.c, clip(self.c, lower[: it.m], upper[: it.m], self.work_m), self.c, self.c)
            self.steps.centre(self.c, it.x, lower, upper)
            if np.isfinite(norm(self.steps.damped(LEAST_DAMPING, False, self.d))):
                it.x = it.region.inside(add_scaled(it.x, 1.0, self.d, self.d))

    def effective_samples(self) -> float:
        return BATCH * self.average.chosen

    def effective_constraint_samples(self) -> float:
        return self.effective_samples()
