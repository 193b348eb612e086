"""The fully stochastic trust-region SQP of Fang, Na, Mahoney and Kolar, arXiv:2211.15943, with B = I."""

from dataclasses import dataclass

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, dot, draw_normal, norm, scaled
from itsqp_exp.parameters import Count, NonNegative, Positive
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.method import Method
from itsqp_exp.solvers.shared.lipschitz import Lipschitz, Search

TINY = 1e-300


@dataclass
class TrustRegion(Method):
    """A radius set from the KKT residual, split between the normal and the tangential step."""

    zeta: Positive = 10.0
    delta: Positive = 10.0
    mu: Positive = 1.0
    beta_max: Positive = 1.0
    lipschitz_gradient: Positive | None = None
    lipschitz_jacobian: Positive | None = None
    lipschitz_period: Count = 100
    lipschitz_search: Search = "power"
    decay: NonNegative = 0.0  # beta_k = beta / (k + 1)^decay; its authors also try 0.6 and 0.8.

    def start(self, it: Iterate) -> None:
        self.g, self.s, self.work_m = np.zeros(it.n), np.zeros(it.n), np.zeros(it.m)
        self.singular_vector, self.J_norm = np.zeros(it.n), 0.0
        fixed = self.lipschitz_gradient, self.lipschitz_jacobian
        self.lipschitz = Lipschitz(it, *fixed, self.lipschitz_period, self.lipschitz_search)

    def spectral_norm(self, it: Iterate) -> float:
        """|J| by power iteration, from the previous step's vector."""
        p = self.singular_vector
        if not self.J_norm > TINY:
            draw_normal(it.rng, p)
        for _ in range(100):
            previous, self.J_norm = self.J_norm, norm(it.J.times(scaled(1.0 / norm(p), p, p), self.work_m))
            it.J.transpose_times(self.work_m, p)
            if not abs(self.J_norm - previous) > 1e-4 * self.J_norm or self.J_norm == 0.0:
                break
        return max(self.J_norm, TINY)

    def step(self, it: Iterate) -> None:
        g = it.sample(self.g)
        self.lipschitz.update(it, g)
        gL, v = it.J.project(g, self.u), scaled(-1.0, it.J.least_squares(it.c, self.v), self.v)
        gL_norm, v_norm, J_norm = norm(gL), norm(v), self.spectral_norm(it)
        R = np.hypot(gL_norm, it.c_norm)
        if R == 0.0:
            return
        # v = 0 with c != 0 needs a rank-deficient J, which the authors exclude; it is treated as c = 0.
        eta1 = self.zeta * v_norm / it.c_norm if v_norm > 0.0 else self.zeta / (J_norm if J_norm > TINY else 1.0)
        smoothness = self.lipschitz.L + self.lipschitz.Gamma * self.mu + 1.0
        beta_k = self.beta / (it.k + 1.0) ** self.decay if self.decay > 0.0 else self.beta
        a = beta_k / (4.0 * (eta1 * smoothness + self.zeta) * self.beta_max)
        eta2 = eta1 * (1.0 - self.zeta * a / 2.0)
        Delta = eta1 * a * R if eta1 * R < 1.0 else eta2 * a * R if eta2 * R > 1.0 else a

        distance = it.c_norm / J_norm if J_norm > TINY else 0.0
        share = Delta / max(np.hypot(distance, gL_norm), TINY)
        lo = self.zeta * min(1.0 / J_norm, 1.0) * a / 2.0
        self.alpha = min(max(min(share * distance / max(v_norm, TINY), 1.0), lo), lo + self.delta * a * a)
        self.beta_k = min(1.0, share)
        s = add_scaled(scaled(self.alpha, v, self.s), -self.beta_k, gL, self.s)
        add_scaled(it.x, 1.0, s, it.x)

        model = dot(g, s) + dot(s, s) / 2.0
        change = norm(add_scaled(it.c, 1.0, it.J.times(s, self.work_m), self.work_m)) - it.c_norm
        while self.mu <= 1e4 and model + self.mu * change > -R * Delta + Delta * Delta / 2.0:
            self.mu *= 1.5
        self.tau = 1.0 / self.mu
