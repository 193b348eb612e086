"""The sampled gradient algorithm of `auto`. The numbers of lines are those of its pseudocode in docs/auto.md."""

import numpy as np

from itsqp_exp.errors import Refusal
from itsqp_exp.linalg.qp.choice import polyhedron_for
from itsqp_exp.linalg.vectors import add_scaled, clip, copy, divide, dot, excess, fill, norm, pick, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.sampled_gradient import constants as const
from itsqp_exp.solvers.auto.sampled_gradient.estimates import JointBatch, RunningMeans
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.averaging.sampled import LEAST_DAMPING, SampledAverage
from itsqp_exp.solvers.shared.gradient_variance import GradientVariance
from itsqp_exp.solvers.shared.step_sizes import FIRST_RADIUS, MAX_RADIUS, MOMENTUM_RUNS, TINY, StepSizes


class SampledGradient(Record):
    """Projected steps with momentum, on running means of c and J. A call of `step` draws one sample, at `trial`.

    The projection is damped by the noise that is left in the mean J, so a row that only noise makes independent forbids
    nothing.
    """

    def __init__(
        self, it: Iterate, beta: float, stability: bool, momentum: bool, uses: Heuristics, u: Vector, v: Vector
    ) -> None:
        if not it.H.is_identity:
            raise Refusal("With sampled constraints, only metric=learned uses a Hessian; leave it out.")
        it.draws_constraints = False
        self.sizes, self.noise = StepSizes(it.n, beta * const.BATCH**0.5, stability, momentum), GradientVariance(it.n)
        self.batch, self.means, self.uses = JointBatch(it), RunningMeans(it, uses), uses
        self.qp, self.average = polyhedron_for(it.J, it.has_limits), SampledAverage(it)
        # The mean multipliers, those of the last projection, and J d by the last sample.
        self.y, self.last_y, self.slopes, self.work_m = np.zeros((4, it.m))
        self.d, self.velocity, self.z, self.work = np.zeros((4, it.n))
        self.trial, self.u, self.v, self.batches, self.backtracks = it.x.copy(), u, v, 0, 0
        self.alpha, self.beta, self.done = np.nan, np.nan, False

    def step(self, it: Iterate) -> None:
        it.moved = False
        if self.batch.add(it, self.trial, self.y, self.batches):  # Line 1
            if self.batch.is_finite(self.trial):
                self.iterate(it)
            else:
                self.backtrack(it)
        self.done = it.constraint_samples + const.FINAL_NEWTON_STEPS >= it.budget

    @compiled_once
    def iterate(self, it: Iterate) -> None:
        batch = self.batch
        self.backtracks, self.batches, it.x, it.moved = 0, self.batches + 1, self.trial, True
        self.average.add_with_constraints(it.x, batch.g, batch.c, batch.J, it.k)
        self.means.update(batch, self.batches, self.d, self.slopes)  # Line 2
        size = max(1.0, norm(it.x))
        u = self.tangential_direction(it, size)  # Line 3
        self.noise.observe(u, self.batches - 1)
        self.beta = self.sizes.choose(it, self.noise, dot(u, u), size)  # Line 4
        z = self.momentum_step(it, u, size)
        self.place_trial_point(it, z, size)  # Line 5

    @compiled_once
    def finish(self, it: Iterate) -> None:
        """Line 6."""
        self.average.finish(it)
        lower, upper, is_noisy, c = self.average.lower, self.average.upper, self.batch.is_noisy, self.means.c
        has_exact_rows = self.batches > 0 and is_noisy.min() == 0.0 and self.uses.final_newton_steps
        for _ in range(const.FINAL_NEWTON_STEPS if has_exact_rows else 0):
            it.draw_constraints()
            self.qp.load(it.jacobian_at(it.x, c))
            pick(is_noisy, c, clip(c, lower[: it.m], upper[: it.m], self.work_m), c, c)
            self.qp.centre(c, it.x, lower, upper)
            if np.isfinite(norm(self.qp.damped(LEAST_DAMPING, False, self.d))):
                it.x = it.region.inside(add_scaled(it.x, 1.0, self.d, self.d))

    def effective_samples(self) -> float:
        return const.BATCH * self.average.chosen

    def effective_constraint_samples(self) -> float:
        return self.effective_samples()

    def backtrack(self, it: Iterate) -> None:
        self.backtracks += 1
        scaled(const.BACKTRACK, self.slopes, self.slopes)
        add_scaled(it.x, 1.0, scaled(const.BACKTRACK, self.d, self.d), self.trial)
        fill(0.0, self.velocity)
        if self.backtracks > const.MAX_BACKTRACKS:
            it.x, it.moved = fill(np.nan, self.work), True

    def tangential_direction(self, it: Iterate, size: float) -> Vector:
        """The projection of -(g + (J - mean J)'y), in which a control variate cancels the error of the mean J."""
        g, J = self.batch.g, self.means.J
        self.qp.load(J)
        if self.uses.control_variate:
            add_scaled(g, 1.0, self.batch.Jty, g)
            add_scaled(g, -1.0, J.transpose_times(self.y, self.work), g)
        beta = self.beta if self.beta > 0.0 else FIRST_RADIUS * size / (norm(g) + TINY)
        feasible = clip(self.means.c, it.c_lower, it.c_upper, self.slopes)
        self.project(it, feasible, scaled(-beta, g, self.z), const.TANGENTIAL_DAMPING, self.u)
        add_scaled(self.y, min(0.5, const.MEAN_WINDOWS / self.batches**0.75), self.last_y / beta - self.y, self.y)
        return scaled(1.0 / beta, self.u, self.u)

    def momentum_step(self, it: Iterate, u: Vector, size: float) -> Vector:
        """Nesterov's, within the radius."""
        sizes, velocity = self.sizes, self.velocity
        most = min(self.batches / (self.batches + 3.0), 1.0 - const.BATCH * MOMENTUM_RUNS / it.budget)
        mu = max(0.0, min(sizes.momentum(it, self.beta), most))
        add_scaled(scaled(mu, velocity, velocity), self.beta, u, velocity)
        z = add_scaled(scaled(mu, velocity, self.z), self.beta, u, self.z)
        scaled(sizes.clip(norm(z), size), z, z)
        scaled(sizes.clip(norm(velocity), size), velocity, velocity)
        sizes.after_step(1.0, norm(z), size)
        return z

    def place_trial_point(self, it: Iterate, z: Vector, size: float) -> None:
        """Add a normal step to z."""
        d = self.project(it, self.means.c, z, const.NORMAL_DAMPING, self.d)
        add_scaled(d, -1.0, z, self.v)
        self.alpha = min(1.0, 2.0 * MAX_RADIUS * size / (norm(d) + TINY))
        copy(it.region.inside(add_scaled(it.x, self.alpha, d, self.trial)), self.trial)
        it.trial_J.times(add_scaled(self.trial, -1.0, it.x, d), self.slopes)

    @compiled_once
    def project(self, it: Iterate, c: Vector, z: Vector, factor: float, out: Vector) -> Vector:
        """The step near z that nearly meets the linearized constraints from these values. It sets `last_y`."""
        qp, J = self.qp, self.means.J
        noise = np.sqrt(self.batch.J_variance * self.means.J_share) / norm(qp.lengths)
        damping = float(min(const.MOST_DAMPING, max(const.LEAST_DAMPING, factor * noise)))
        reached = add_scaled(c, 1.0, J.times(z, self.last_y), self.work_m)
        qp.centre(reached, add_scaled(it.x, 1.0, z, self.work), it.region.lower, it.region.upper)
        add_scaled(reached, 1.0, J.times(qp.damped(damping, False, self.work), self.last_y), reached)
        divide(excess(reached, it.c_lower, it.c_upper, self.last_y), (damping * qp.lengths) ** 2, self.last_y)
        return add_scaled(z, 1.0, self.work, out)
