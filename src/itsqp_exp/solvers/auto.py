"""`auto`, the project's own method: one setting for every problem and noise level."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from itsqp_exp.linalg.krylov import ProjectedCG
from itsqp_exp.linalg.vectors import add_scaled, copy, dot, norm, scaled
from itsqp_exp.native.record import Vector
from itsqp_exp.solvers.averaging import STARTS, NoiseMeter, TailAverage, steepest_descent
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.method import Method
from itsqp_exp.solvers.restoration import Restoration

TINY = 1e-300
FIRST_REACH, MAX_REACH = 0.01, 0.1  # The length of a tangential step, over max(1, |x|).


@dataclass
class Auto(Method):
    """Projected stochastic gradient steps under two limits, with momentum to bridge the gap between them.

    Noise limits the effective step size to about beta / (deviation sqrt(k)). Curvature limits the
    size of a single step, which is cut when successive gradients point against each other. Neither
    limit changes when f or a constraint is rescaled. The other fields switch an ingredient off.
    """

    stability: bool = True
    momentum: bool = True
    dogleg: bool = True
    averaging: Literal["adaptive", "half", "none"] = "adaptive"

    def start(self, it: Iterate) -> None:
        self.g, self.velocity, self.d = np.zeros((3, it.n))
        self.noise = NoiseMeter(it.n)
        self.agreement, self.magnitude = 0.0, 0.0
        self.stable, self.growth, self.reach = np.inf, 1.05, FIRST_REACH
        self.length = self.beta * float(np.sqrt(max(1.0, it.n / 10)))
        self.projected_cg = ProjectedCG(it.n)
        self.restoration = Restoration(it, self.dogleg)
        self.average = TailAverage(it.n, it.budget, (0.5,) if self.averaging == "half" else STARTS)

    def step(self, it: Iterate) -> None:
        u = self.descent(it)
        uu, size = dot(u, u), max(1.0, norm(it.x))
        self.noise.observe(u, it.k)
        self.watch_stability(self.noise.product, self.noise.mean_square)
        effective = max(self.length, 0.1 * self.beta * size) / np.sqrt((it.k + 1) * self.noise.variance + TINY)
        if uu > 0.0:
            self.stable = min(self.stable, effective, self.reach * size / np.sqrt(uu))
        beta = self.beta_k = self.stable if uu != 0.0 else 0.0

        # Nesterov's momentum mu makes the effective step size beta / (1 - mu).
        mu = min(1.0 - beta / effective, it.k / (it.k + 3.0), 1.0 - 20.0 / it.budget) if self.momentum else 0.0
        if mu > 0.0:
            add_scaled(scaled(mu, it.J.project(self.velocity, self.d), self.velocity), beta, u, self.velocity)
        else:
            scaled(beta, u, self.velocity)
        d = add_scaled(scaled(max(0.0, mu), self.velocity, self.d), beta, u, self.d)
        clip = min(1.0, self.reach * size / max(TINY, norm(d)))

        self.average.add(it.x, u, it.k)
        taken = self.restoration.move(it, scaled(clip, d, d), size)
        self.reach = min(MAX_REACH, 1.5 * self.reach) if taken == 1.0 else max(1e-12, max(taken, 1e-3) * norm(d) / size)
        scaled(clip * taken, self.velocity, self.velocity)
        self.alpha = self.restoration.alpha
        copy(self.restoration.v, self.v)

    def descent(self, it: Iterate) -> Vector:
        """u = -P g, or the solution of the tangential subproblem for a user's H."""
        g, u = it.sample(self.g), self.u
        return steepest_descent(it, g, u) if it.H.is_identity else self.projected_cg.solve(it.J, it.H, g, u)

    def watch_stability(self, product: float, mean_square: float) -> None:
        """Update the stable step size from the product and the mean square of u and its predecessor."""
        self.magnitude = min(self.magnitude + 0.05 * (mean_square - self.magnitude), 200.0 * mean_square)
        self.agreement += 0.05 * (product - self.agreement)
        self.agreement = max(-self.magnitude, min(self.magnitude, self.agreement))
        if not self.stability:
            self.stable = np.inf
        elif product < 0.0 and self.agreement < -0.4 * self.magnitude:
            self.stable, self.growth, self.agreement = 0.7 * self.stable, 1.01, 0.0
        else:
            self.stable *= self.growth

    def finish(self, it: Iterate) -> None:
        if self.averaging == "adaptive":
            self.average.finish(it, self.noise, self.restoration)
            return
        if self.averaging == "half":
            self.average.improve(it.x, np.inf, self.noise.variance)
        self.restoration.pull_back(it)
