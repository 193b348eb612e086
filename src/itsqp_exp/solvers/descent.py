"""The first-order search of `auto`, whose memory is linear in n."""

import numpy as np

from itsqp_exp.linalg.krylov import ProjectedCG
from itsqp_exp.linalg.vectors import add_scaled, copy, dot, norm, scaled
from itsqp_exp.native.record import Record, Vector
from itsqp_exp.solvers.averaging import STARTS, NoiseMeter, TailAverage, steepest_descent
from itsqp_exp.solvers.feasibility import BOUND_PUSH, Feasibility, off_bounds
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.limited_average import LimitedAverage
from itsqp_exp.solvers.restoration import CURVATURE, Restoration
from itsqp_exp.solvers.step_sizes import TINY, StepSizes

PRESSURE_MEMORY = 20.0  # A limit remembers the last 1 / this of the run's pressure on it.
RESTORING_STEPS = 2


class Descent(Record):
    """Projected stochastic gradient steps with Nesterov's momentum, for equalities. It ends with an average."""

    def __init__(self, it: Iterate, sizes: StepSizes, dogleg: bool, averaging: str, u: Vector, v: Vector) -> None:
        self.sizes, self.averaging, self.u, self.v = sizes, averaging, u, v
        self.g, self.velocity, self.d = np.zeros((3, it.n))
        self.noise = NoiseMeter(it.n)
        self.alpha, self.beta, self.done = np.nan, np.nan, False
        self.start(it, dogleg, (0.5,) if averaging == "half" else STARTS)

    def start(self, it: Iterate, dogleg: bool, starts: tuple[float, ...]) -> None:
        self.projected_cg = ProjectedCG(it.n)
        self.restoration, self.average = Restoration(it, dogleg), TailAverage(it.n, it.budget, starts)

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


class LimitedDescent(Descent):
    """The same with bounds or inequalities.

    Noise would bounce the iterates off a weakly active limit, which biases their mean. So the part of each step that
    the limits stopped presses on them in later steps too, as in dual averaging.
    """

    def start(self, it: Iterate, dogleg: bool, starts: tuple[float, ...]) -> None:
        self.limited, self.feasibility = LimitedAverage(it, starts), Feasibility(it)
        self.pressure, self.target, self.zero = np.zeros((3, it.n))
        self.y = np.zeros(it.m + it.n)
        it.x = np.where((it.x == it.x_lower) | (it.x == it.x_upper), off_bounds(it, BOUND_PUSH), it.x)

    def step(self, it: Iterate) -> None:
        g, size = it.sample(self.g), max(1.0, norm(it.x))
        u = it._region.along_face(scaled(-1.0, g, self.u), self.u)
        self.noise.observe(u, it.k)
        # At a vertex u is zero, and g must still be able to release a limit.
        beta = self.beta = self.sizes.choose(
            it, self.noise, dot(u, u) if dot(u, u) > 1e-20 * dot(g, g) else dot(g, g), size
        )
        mu = max(0.0, self.sizes.momentum(it, beta))
        self.limited.add(it.x, g, it.k)

        add_scaled(it.J.transpose_times(self.y[: it.m], self.pressure), 1.0, self.y[it.m :], self.pressure)
        z = add_scaled(add_scaled(self.pressure, mu, self.velocity, self.d), -beta, g, self.d)
        it.project_tangent(z, self.zero, self.velocity)
        steps = it._region.tangent
        scaled(max(0.0, 1.0 - PRESSURE_MEMORY / (it.k + 1)), steps.y, self.y)
        ahead = it._region.along_face(add_scaled(scaled(mu - 1.0, self.velocity, self.d), -beta, g, self.d), self.d)
        d = add_scaled(self.velocity, 1.0, ahead, self.d)  # Nesterov's step, on the face.
        clip = self.sizes.clip(norm(d), size)
        self.move(it, scaled(clip, d, d), size)
        scaled(clip * self.alpha, self.velocity, self.velocity)

    def move(self, it: Iterate, d: Vector, size: float) -> None:
        """Take d and normal steps. `alpha` is the share of d that the constraints' curvature would have allowed."""
        add_scaled(it.x, 1.0, d, it.x)
        self.alpha, was_outside = 1.0, self.feasibility.distance
        if it.m:
            copy(it._region.inside(it.x), self.target)
            self.feasibility.restore(it, it.x, size, RESTORING_STEPS)
            correction = norm(add_scaled(it.x, -1.0, self.target, self.v))
            if was_outside <= CURVATURE * norm(d) < correction:
                self.alpha = max(0.5, CURVATURE * norm(d) / (correction + TINY))
        self.sizes.after_step(self.alpha, norm(d), size)

    def finish(self, it: Iterate) -> None:
        self.limited.finish(it, self.averaging != "none")

    def effective_samples(self) -> float:
        return self.limited.sums.chosen
