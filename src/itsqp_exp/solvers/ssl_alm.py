"""The smoothed linearized augmented Lagrangian method of humancompatible/train, made for sampled constraints."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, clip, scaled
from itsqp_exp.native.record import Vector
from itsqp_exp.parameters import Fraction, NonNegative, Positive
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.method import Method


@dataclass
class SslAlm(Method):
    """A gradient step on f + y'r + rho |r|^2 / 2 + mu |x - z|^2 / 2, with r = c - slack and z trailing x by `b`.

    The slacks lie within the bounds on c, and step as x does. A step takes two samples of the constraints, since the
    product of J and r is unbiased only if they are independent.
    """

    beta: Positive = 0.01
    rho: NonNegative = 1.0
    eta: Positive = 0.05
    mu: NonNegative = 2.0
    b: Fraction = 0.5
    takes_limits: ClassVar[bool] = True

    def start(self, it: Iterate) -> None:
        self.y, self.slack, self.slack_z, self.weights, self.work_m = np.zeros((5, it.m))
        self.g, self.d, self.work_n = np.zeros((3, it.n))
        self.z = it.x.copy()

    def smoothed_step(self, point: Vector, gradient: Vector, z: Vector, work: Vector) -> None:
        ahead = add_scaled(point, -1.0, z, work)
        add_scaled(z, self.b, ahead, z)
        add_scaled(point, -self.beta, add_scaled(gradient, self.mu, ahead, work), point)

    def step(self, it: Iterate) -> None:
        if it.k == 0:
            self.slack_z = clip(it.c, it.c_lower, it.c_upper, self.slack)
        add_scaled(self.y, self.eta, add_scaled(it.c, -1.0, self.slack, self.weights), self.y)
        it.draw_constraints()
        second = it.constraints_at(it.x, self.work_m) if it.sampled else it.c
        weights = add_scaled(self.y, self.rho, add_scaled(second, -1.0, self.slack, self.weights), self.weights)
        add_scaled(it.sample(self.g), 1.0, it.J.transpose_times(weights, self.d), self.d)
        self.smoothed_step(it.x, self.d, self.z, self.work_n)
        self.smoothed_step(self.slack, scaled(-1.0, weights, weights), self.slack_z, self.work_m)
        clip(self.slack, it.c_lower, it.c_upper, self.slack)
