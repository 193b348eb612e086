"""ITSQP: Algorithm 1 of O'Neill and Tang, arXiv:2604.14351."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, dot, norm
from itsqp_exp.native.record import Vector
from itsqp_exp.parameters import Fraction, NonNegative, Positive
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.decomposition import Decomposition


@dataclass
class Itsqp(Decomposition):
    """Two step sizes: beta damps the noisy tangential step alone, and alpha the whole direction."""

    beta: Positive = 1e-3
    beta_schedule: Literal["constant", "sqrt_budget", "adagrad"] = "constant"
    alpha_rule: Literal["backtracking", "adagrad", "fixed"] = "backtracking"
    nu: Positive = 1.0
    theta: NonNegative = 1.0
    xi: Fraction = 1e-3
    rho: Fraction = 0.5
    q: Positive = 1e-9
    b0: Positive = 1.0
    takes_limits: ClassVar[bool] = True

    def start(self, it: Iterate) -> None:
        super().start(it)
        self.b_squared = self.b0**2

    def step(self, it: Iterate) -> None:
        v = self.normal_step(it)  # Eq. 4
        g = it.sample(self.g)
        u = self.tangential_step(it, g, v, self.choose_beta(it, g))  # Eq. 6 or 38
        self.beta_k = self.choose_beta(it, u)
        if it.has_limits and self.beta_schedule == "adagrad":  # The projection depends on the step size.
            u = self.projected_step(it, g, v, self.beta_k)
        d = add_scaled(v, self.beta_k, u, self.d)  # Eq. 8
        self.alpha = self.choose_alpha(it, v, d)  # Eq. 9
        add_scaled(it.x, self.alpha, d, it.x)
        if self.beta_schedule == "adagrad":
            self.b_squared += dot(u, u)

    def choose_beta(self, it: Iterate, u: Vector) -> float:
        """Termination Test 1 needs beta before u exists; g, which is longer, then stands in."""
        if self.beta_schedule == "constant":
            return self.beta
        return self.beta / float(
            np.sqrt(it.budget if self.beta_schedule == "sqrt_budget" else self.b_squared + dot(u, u))
        )

    def choose_alpha(self, it: Iterate, v: Vector, d: Vector) -> float:
        """After O'Neill, arXiv:2408.16656, Algorithm 4.1: backtrack on |c| down to an AdaGrad floor."""
        if self.alpha_rule == "fixed":
            return self.nu
        v_norm = norm(v)
        q_hat = np.sqrt(self.q * self.q + min(it.c_norm, v_norm, v_norm * v_norm))
        floor: float = min(1.0, self.nu / q_hat)
        if self.alpha_rule == "backtracking":
            a = min(1.0, floor + self.theta * self.beta_k)
            while a > floor:
                c = it.constraints_at(add_scaled(it.x, a, d, self.work_n), self.work_m)
                if it.violation_norm(c) <= (1.0 - self.xi * a) * it.c_norm:
                    return a
                a *= self.rho
        self.q = q_hat
        return floor


@dataclass
class ItsqpInexact(Itsqp):
    """The paper's section 4: a step that factorizes nothing."""

    normal: Literal["cauchy", "dogleg", "steihaug"] = "steihaug"
    tangential: Literal["exact", "minres"] = "minres"
    takes_limits: ClassVar[bool] = False
