"""A method of your own: Newton steps toward the constraints, and momentum along them."""

from dataclasses import dataclass

import numpy as np

from itsqp_exp import Iterate, Method


@dataclass
class HeavyBall(Method):
    beta: float = 1e-3
    momentum: float = 0.9
    takes_limits = True  # Both projections respect bounds and inequalities.

    def start(self, it: Iterate) -> None:
        self.g, self.velocity = np.zeros(it.n), np.zeros(it.n)

    def step(self, it: Iterate) -> None:
        g = it.sample(self.g)
        newton = it.project(np.zeros(it.n), self.v)
        pushed = self.momentum * self.velocity - self.beta * (1 - self.momentum) * g
        self.velocity = it.project_tangent(pushed, newton, self.u)
        it.x = it.x + newton + self.velocity
