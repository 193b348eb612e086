"""The first-order search of `auto`, whose memory is linear in n."""

import numpy as np

from itsqp_exp.linalg.krylov import ProjectedCG
from itsqp_exp.linalg.vectors import add_scaled, copy, dot, norm, scaled
from itsqp_exp.native.record import Record, Vector
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.averaging import NoiseMeter, TailAverage, steepest_descent, window_starts
from itsqp_exp.solvers.shared.restoration import Restoration
from itsqp_exp.solvers.shared.step_sizes import StepSizes


class Descent(Record):
    """Projected stochastic gradient steps with Nesterov's momentum, for equalities. It ends with an average."""

    def __init__(self, it: Iterate, sizes: StepSizes, dogleg: bool, averaging: str, u: Vector, v: Vector) -> None:
        self.sizes, self.averaging, self.u, self.v = sizes, averaging, u, v
        self.g, self.velocity, self.d = np.zeros((3, it.n))
        self.noise = NoiseMeter(it.n)
        self.alpha, self.beta, self.done = np.nan, np.nan, False
        self.projected_cg = ProjectedCG(it.n)
        self.restoration, self.average = Restoration(it, dogleg), TailAverage(it.n, it.budget, window_starts(averaging))

    def step(self, it: Iterate) -> None:
        u, size = self.descent(it), max(1.0, norm(it.x))
        self.noise.observe(u, it.k)
        beta = self.beta = self.sizes.choose(it, self.noise, dot(u, u), size)
        mu = self.sizes.momentum(it, beta)
        if mu > 0.0:
            add_scaled(scaled(mu, it.J.project(self.velocity, self.d), self.velocity), beta, u, self.velocity)
        else:
            scaled(beta, u, self.velocity)
        d = add_scaled(scaled(max(0.0, mu), self.velocity, self.d), beta, u, self.d)
        clip = self.sizes.clip(norm(d), size)

        self.average.add(it.x, u, it.k)
        taken = self.restoration.move(it, scaled(clip, d, d), size)
        self.sizes.after_step(taken, norm(d), size)
        scaled(clip * taken, self.velocity, self.velocity)
        self.alpha = self.restoration.alpha
        copy(self.restoration.v, self.v)

    def descent(self, it: Iterate) -> Vector:
        """u = -P g, or the solution of the tangential subproblem for a user's H."""
        g, u = it.sample(self.g), self.u
        return steepest_descent(it, g, u) if it.H.is_identity else self.projected_cg.solve(it.J, it.H, g, u)

    def finish(self, it: Iterate) -> None:
        if self.averaging == "adaptive":
            self.average.finish(it, self.noise, self.restoration)
            return
        if self.averaging == "half":
            self.average.improve(it.x, np.inf, self.noise.variance)
        self.restoration.pull_back(it)

    def effective_samples(self) -> float:
        return self.average.chosen
