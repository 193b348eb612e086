"""The projected gradient algorithm of `auto`. The numbers of lines are those of its pseudocode in docs/auto.md.

Its constants are those of the parts that it shares: `StepSizes`, `DampedNewton` and `EqualityAverage`.
"""

import numpy as np

from itsqp_exp.linalg.krylov import ProjectedCG
from itsqp_exp.linalg.vectors import add_scaled, copy, dot, norm, scaled
from itsqp_exp.native.record import Record, Vector
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.averaging.equalities import EqualityAverage, steepest_descent
from itsqp_exp.solvers.shared.damped_newton import DampedNewton
from itsqp_exp.solvers.shared.step_sizes import StepSizes


class ProjectedGradient(Record):
    """It draws gradients only at its iterates, and its memory is linear in n."""

    def __init__(self, it: Iterate, sizes: StepSizes, dogleg: bool, averaging: str, u: Vector, v: Vector) -> None:
        self.sizes, self.u, self.v = sizes, u, v
        self.g, self.velocity, self.d = np.zeros((3, it.n))
        self.projected_cg, self.restoration = ProjectedCG(it.n), DampedNewton(it, dogleg)
        self.average = EqualityAverage(it, averaging, self.restoration)
        self.alpha, self.beta, self.done = np.nan, np.nan, False

    def step(self, it: Iterate) -> None:
        size = max(1.0, norm(it.x))
        u = self.tangential_direction(it)  # Line 1
        self.average.add_direction(it.x, u, it.k)
        self.beta = self.sizes.choose(it, self.average.noise, dot(u, u), size)  # Line 2
        d = self.momentum_step(it, u, self.beta)  # Line 3
        clipped = self.sizes.clip(norm(d), size)
        taken = self.restoration.move(it, scaled(clipped, d, d), size)  # Line 4
        self.sizes.after_step(taken, norm(d), size)  # Line 5
        scaled(clipped * taken, self.velocity, self.velocity)
        self.alpha = self.restoration.alpha
        copy(self.restoration.v, self.v)

    def finish(self, it: Iterate) -> None:
        self.average.finish(it)  # Line 6

    def effective_samples(self) -> float:
        return self.average.chosen

    def tangential_direction(self, it: Iterate) -> Vector:
        """u = -P g, or the solution of the tangential subproblem for a user's H."""
        g, u = it.sample(self.g), self.u
        return steepest_descent(it, g, u) if it.H.is_identity else self.projected_cg.solve(it.J, it.H, g, u)

    def momentum_step(self, it: Iterate, u: Vector, beta: float) -> Vector:
        """Nesterov's, with the velocity projected onto the present null space."""
        mu = self.sizes.momentum(it, beta)
        if mu > 0.0:
            add_scaled(scaled(mu, it.J.project(self.velocity, self.d), self.velocity), beta, u, self.velocity)
        else:
            scaled(beta, u, self.velocity)
        return add_scaled(scaled(max(0.0, mu), self.velocity, self.d), beta, u, self.d)
