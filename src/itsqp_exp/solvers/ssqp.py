"""SSQP and SSQPL: Berahas, Curtis, Robinson and Zhou, arXiv:2007.10525 and 2106.13015.

With bounds or inequalities they are the method of Curtis, Robinson and Zhou, arXiv:2302.14790.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, dot, norm
from itsqp_exp.native.record import Vector
from itsqp_exp.parameters import Count, Fraction, NonNegative, Positive
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.decomposition import Decomposition
from itsqp_exp.solvers.shared.lipschitz import Lipschitz, Search


@dataclass
class Ssqp(Decomposition):
    """One step size, set from a merit parameter tau and Lipschitz estimates."""

    tau0: Positive = 0.1
    xi: Positive = 1.0
    sigma: Fraction = 0.1
    eps: Fraction = 0.01
    chi: Positive = 0.1
    eta: Fraction = 0.5
    theta: NonNegative = 1e4
    lipschitz_gradient: Positive | None = None
    lipschitz_jacobian: Positive | None = None
    lipschitz_period: Count = 100
    lipschitz_search: Search = "power"
    # Linear constraints become (1 - alpha) c, and where f is flat even `lo` can exceed 2.
    max_alpha: Positive = 1.0
    takes_limits: ClassVar[bool] = True

    def start(self, it: Iterate) -> None:
        super().start(it)
        self.tau = self.tau0
        self.Jd = np.zeros(it.m)
        fixed = self.lipschitz_gradient, self.lipschitz_jacobian
        self.lipschitz = Lipschitz(it, *fixed, self.lipschitz_period, self.lipschitz_search)

    def step(self, it: Iterate) -> None:
        v = self.normal_step(it)
        g = it.sample(self.g)
        self.lipschitz.update(it, g)
        if it.has_limits:  # d = v + u is nearest to -g.
            u = self.projected_step(it, add_scaled(g, 1.0, v, self.d), v, 1.0)
        else:
            u = self.tangential_step(it, g, v, self.beta)
        d = add_scaled(v, 1.0, u, self.d)
        dd = dot(d, d)

        r = self.reduction(it, d)
        s = dot(g, d) + 0.5 * dd if it.has_limits else dot(g, v)  # The latter is g'd + u'Hu, without the cancellation.
        if not it.H.is_identity:
            s -= dot(u, it.H.times(v, self.work_n))
        if s > 0.0 and r > 0.0 and it.c_norm > 1e-12:
            self.tau = self.lowered(self.tau, (1.0 - self.sigma) * r / s)
        dl = -self.tau * dot(g, d) + r
        if dl <= 0.0 or dd == 0.0:
            self.alpha = 0.0
            return
        t = self.tau if dot(u, u) >= self.chi * dot(v, v) else 1.0
        self.xi = self.lowered(self.xi, dl / (t * dd))

        M = self.tau * self.lipschitz.L + self.lipschitz.Gamma
        lo = 2.0 * (1.0 - self.eta) * self.beta * self.xi * t / M
        hi = lo + self.theta * self.beta * self.beta
        sufficient = min(1.0, 2.0 * (1.0 - self.eta) * self.beta * dl / (M * dd))
        self.alpha = min(max(self.propose(it, sufficient, lo, hi, dl, r, M * dd), lo), hi, self.max_alpha)
        add_scaled(it.x, self.alpha, d, it.x)

    def reduction(self, it: Iterate, d: Vector) -> float:
        """That of the linearized violation. Jd becomes the violations' change, which with slacks is linear in alpha."""
        after = it.region.violation(add_scaled(it.c, 1.0, it.J.times(d, self.Jd), self.work_m), self.work_m)
        if it.has_limits:
            add_scaled(after, -1.0, it.violation, self.Jd)
        return it.c_norm - norm(after)

    def lowered(self, value: float, trial: float) -> float:
        return max(1e-12, min((1.0 - self.eps) * value, trial)) if value > trial else value

    def propose(self, it: Iterate, sufficient: float, lo: float, hi: float, dl: float, r: float, Mdd: float) -> float:
        """The step size before it is clipped to [lo, hi]; Mdd is M |d|^2."""
        return max(sufficient, (2.0 * (1.0 - self.eta) * self.beta * dl - 4.0 * it.c_norm) / Mdd)


@dataclass
class Ssqpl(Ssqp):
    """SSQP with the step lengthened while an upper bound on the change in merit allows it."""

    def propose(self, it: Iterate, sufficient: float, lo: float, hi: float, dl: float, r: float, Mdd: float) -> float:
        # |c + a Jd|^2 = nearest^2 + (a - a_nearest)^2 |Jd|^2, so that a trial costs no vector operation.
        Jd: Vector = self.Jd
        JdJd = dot(Jd, Jd)
        a_nearest = -dot(it.violation, Jd) / JdJd if JdJd > 0.0 else 0.0
        nearest = norm(add_scaled(it.violation, a_nearest, Jd, self.work_m))
        a = min(sufficient, lo)
        while 0.0 < a < hi:
            trial = min(hi, 1.1 * a)
            violation = np.sqrt(nearest * nearest + (trial - a_nearest) * (trial - a_nearest) * JdJd)
            U = (
                (self.eta - 1.0) * trial * self.beta * dl
                + violation
                - it.c_norm
                + trial * r
                + Mdd * trial * trial / 2.0
            )
            if not (U <= 0.0 and trial > a):
                break
            a = trial
        return a
