"""The tangential step: Nesterov's momentum within the working set, with restarts (O'Donoghue and Candès, 2015)."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, copy, divide, dot, multiply, norm, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.scaled_gradient import constants as const
from itsqp_exp.solvers.auto.scaled_gradient.given_hessian import GivenHessian, NoHessian
from itsqp_exp.solvers.auto.scaled_gradient.tangent_cone import TangentCone
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.gradient_variance import GradientVariance
from itsqp_exp.solvers.shared.step_sizes import StepSizes


class Momentum(Record):
    """Vectors are in scaled variables. `descent` is -g, and `u` its projection.

    After `compute`, the step has this `length` and the size `beta`, from a point whose norm is `size`.
    """

    def __init__(self, it: Iterate, sizes: StepSizes, uses: Heuristics, u: Vector) -> None:
        self.sizes, self.uses, self.u, self.cone, self.noise = sizes, uses, u, TangentCone(it), GradientVariance(it.n)
        self.hessian = (NoHessian if it.H.is_identity else GivenHessian)(it, self.cone)
        self.scales = self.cone.scales
        self.descent, self.velocity, self.d, self.work = np.zeros((4, it.n))
        self.count, self.age = 0, 0  # The steps in these scales, and those since the last restart.
        self.beta, self.size, self.length, self.reaches_constraint = np.nan, 1.0, 0.0, False

    def rescale(self, scales: Vector) -> None:
        divide(multiply(self.velocity, self.scales, self.velocity), scales, self.velocity)
        self.cone.rescale(scales)
        self.count = 0

    def row_lengths(self) -> Vector:
        """Of J, in scaled variables."""
        return self.cone.qp.lengths

    def linearize(self, it: Iterate, g: Vector) -> Vector:
        """Returns `descent`."""
        self.size = max(1.0, norm(divide(it.x, self.scales, self.work)))
        self.cone.linearize(it)
        return scaled(-1.0, multiply(g, self.scales, self.descent), self.descent)

    @compiled_once
    def find_working_set(self, it: Iterate, g: Vector) -> float:
        """Project a short gradient step, of the size that is returned."""
        descent = self.linearize(it, g)
        beta = const.TEST_STEP * self.size / (norm(descent) + const.SMALL)
        self.cone.project(scaled(beta, descent, self.work), self.work)
        return beta

    def multipliers(self, it: Iterate, g: Vector) -> Vector:
        """Of the constraints, as a new vector."""
        return scaled(1.0 / self.find_working_set(it, g), self.cone.qp.y[: it.m], np.empty(it.m))

    @compiled_once
    def begin(self, it: Iterate, g: Vector, curvature: float) -> None:
        """In new scales, where a typical variable has this curvature."""
        beta = self.find_working_set(it, g)
        self.noise.observe(self.cone.project_null_space(self.hessian.direction(it, self.descent, beta), self.u), 0)
        is_known = curvature > 0.0 and not self.hessian.is_given and self.uses.first_step_from_curvature
        self.sizes.forget(const.FIRST_STEP / curvature if is_known else np.inf)

    @compiled_once
    def compute(self, it: Iterate, g: Vector, variance: float) -> Vector:
        """The step from x, where the gradient is g, with this variance in each entry."""
        sizes, descent = self.sizes, self.linearize(it, g)
        slope = norm(self.u) + const.LEAST_SLOPE * norm(descent) + const.SMALL
        beta = self.beta = sizes.choose(it, self.noise, slope * slope, self.size)
        mu = max(0.0, min(sizes.momentum(it, beta), self.age / (self.age + 3.0)))
        self.hessian.direction(it, descent, (1.0 + mu) * beta + const.SMALL)
        d = add_scaled(scaled(mu, self.velocity, self.d), (1.0 + mu) * beta, descent, self.d)
        most = const.CARRIED_SHARE * beta * self.hessian.gain * np.sqrt(it.k * variance)
        self.cone.project_and_carry(it, d, most if self.uses.carried_multipliers else 0.0)
        self.update_velocity(it, beta, mu)
        share = sizes.clip(norm(d), self.size)
        if share < 1.0:
            scaled(share, self.velocity, self.velocity)
            self.cone.forget_multipliers()
        self.length = share * norm(d)
        return scaled(share, d, d)

    def update_velocity(self, it: Iterate, beta: float, mu: float) -> None:
        """Keep the parts of the gradient and of the step that lie in the new working set's null space."""
        u, velocity = self.cone.project_null_space(self.descent, self.u), copy(self.d, self.velocity)
        if it.has_limits:
            self.cone.project_null_space(self.d, velocity)
        normal = add_scaled(self.d, -1.0, velocity, self.work)
        self.reaches_constraint = norm(normal) > const.LEAST_SLOPE * norm(self.d)
        add_scaled(velocity, -beta, u, velocity)
        if self.uses.zigzag_detection:  # So that jumping between working sets shows as instability.
            add_scaled(u, (1.0 - mu) / (beta + const.SMALL), normal, u)
        self.count, self.age = self.count + 1, self.age + 1
        self.noise.observe(u, self.count)
        is_clear = self.sizes.mean_product > const.RESTART_AGREEMENT * self.sizes.mean_square
        if dot(u, velocity) < 0.0 and is_clear and self.uses.momentum_restarts:
            self.age = 0

    def after_step(self, taken: float) -> None:
        """`taken` is the share of the step that the constraints' curvature or a function's domain allowed."""
        self.sizes.after_step(taken, self.length, self.size)
        scaled(taken, self.velocity, self.velocity)
