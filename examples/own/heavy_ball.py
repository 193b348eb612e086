"""A method of your own: Newton steps toward the constraints, and momentum along them."""

from dataclasses import dataclass

import numpy as np

from itsqp_exp import Iterate, Method


@dataclass
class HeavyBall(Method):
    beta: float = 1e-3
    momentum: float = 0.9

    def start(self, it: Iterate) -> None:
        self.g, self.velocity = np.zeros(it.n), np.zeros(it.n)

    def step(self, it: Iterate) -> None:
        g = it.sample(self.g)
        self.velocity = it.J.project(self.momentum * self.velocity + (1 - self.momentum) * g, self.u)
        newton = it.J.least_squares(it.c, self.v)
        it.x = it.x - newton - self.beta * self.velocity
