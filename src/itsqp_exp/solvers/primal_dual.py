"""Linearized augmented Lagrangian methods: SPD (Jin and Wang, 2022) and MLALM (Shi, Wang and Wang, 2025)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, clip, copy
from itsqp_exp.native.record import Vector
from itsqp_exp.parameters import Fraction, Positive
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.method import Method


@dataclass
class Spd(Method):
    """A gradient step on f + y'c + b |c|^2 / 2, then a dual step of length rho = `dual_step` b."""

    beta: Positive = 1e-3
    b: Positive = 10.0
    dual_step: Positive = 0.1
    takes_limits: ClassVar[bool] = True

    def start(self, it: Iterate) -> None:
        self.y, self.weights = np.zeros(it.m), np.zeros(it.m)
        self.g, self.d = np.zeros(it.n), np.zeros(it.n)

    def estimate_gradient(self, it: Iterate) -> Vector:
        return it.sample(self.g)

    def residual(self, it: Iterate) -> Vector:
        """c less the slack that minimizes the augmented Lagrangian: max(c, -y / b) for c <= 0."""
        if not it.has_limits:
            return it.c
        slack = clip(add_scaled(it.c, 1.0 / self.b, self.y, self.weights), it.c_lower, it.c_upper, self.weights)
        return add_scaled(it.c, -1.0, slack, self.weights)

    def step(self, it: Iterate) -> None:
        if it.k > 0:  # The previous step's dual update, now that c is known at its result.
            add_scaled(self.y, self.dual_step * self.b, self.residual(it), self.y)
        m = self.estimate_gradient(it)
        it.J.transpose_times(add_scaled(self.y, self.b, self.residual(it), self.weights), self.d)
        add_scaled(it.x, -self.beta, add_scaled(m, 1.0, self.d, self.d), it.x)


@dataclass
class Mlalm(Spd):
    """SPD with a recursive momentum estimate of the gradient, at two samples a step."""

    a: Fraction = 0.1

    def start(self, it: Iterate) -> None:
        super().start(it)
        self.momentum, self.previous_x = np.zeros(it.n), np.zeros(it.n)

    def estimate_gradient(self, it: Iterate) -> Vector:
        m, g = self.momentum, it.sample(self.g)
        if it.k > 0:
            add_scaled(m, -1.0, it.resample_at(self.previous_x, self.d), m)
        copy(it.x, self.previous_x)
        return add_scaled(g, 1.0 - self.a, m, m)
