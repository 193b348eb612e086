"""ADSWITCH: Gratton and Toint, arXiv:2510.16390."""

from dataclasses import dataclass

import numpy as np

from itsqp_exp.linalg.krylov import Identity, LeastSquaresCG
from itsqp_exp.linalg.vectors import add_scaled, copy, dot, fill, norm, scaled
from itsqp_exp.parameters import Fraction, Positive
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.method import Method

HALVINGS = 50


@dataclass
class Adswitch(Method):
    """Either an AdaGrad step in Null(J) or a damped Gauss-Newton step toward the constraints."""

    switch: Positive = 0.01
    offset: Positive = 1e-5
    damping: Positive = 1e-5
    armijo: Fraction = 1e-4

    def start(self, it: Iterate) -> None:
        self.Gamma = 0.0
        self.g, self.trial, self.c = np.zeros(it.n), np.zeros(it.n), np.zeros(it.m)
        self.cg, self.identity = LeastSquaresCG(it.m, it.n), Identity()

    def step(self, it: Iterate) -> None:
        gT = it.J.project(it.sample(self.g), self.u)
        a = self.beta / np.sqrt(self.Gamma + dot(gT, gT) + self.offset)
        if it.c_norm <= self.switch * a * norm(gT):
            self.Gamma += dot(gT, gT)
            self.alpha, self.beta_k = 1.0, a
            fill(0.0, self.v)
            add_scaled(it.x, a, scaled(-1.0, gT, self.u), it.x)
        else:
            fill(0.0, self.u)
            self.normal_step(it)

    def normal_step(self, it: Iterate) -> None:
        # -J'(J J' + damping I)^-1 c, which equals -(J'J + damping I)^-1 J'c.
        v = self.cg.solve(it.J, self.identity, it.c, self.damping, np.inf, 1e-10, self.v)
        slope = 2.0 * dot(it.c, it.J.times(v, self.c))
        self.alpha = 1.0
        for _ in range(HALVINGS):
            c = it.constraints_at(add_scaled(it.x, self.alpha, v, self.trial), self.c)
            if dot(c, c) <= it.c_norm * it.c_norm + self.armijo * self.alpha * slope:
                copy(self.trial, it.x)
                return
            self.alpha /= 2.0
