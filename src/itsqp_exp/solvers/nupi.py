"""Gradient descent on the Lagrangian, with Cooper's nuPI controller on the multipliers."""

from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled
from itsqp_exp.parameters import NonNegative, Positive, Range
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.method import Method


@dataclass
class Nupi(Method):
    """y grows by `ki` times c, and by `kp` times the change in c's moving average, whose memory is `nu`.

    Cooper's dual learning rate is part of the two gains. Each finite side of an inequality has its own multiplier.
    """

    beta: Positive = 1e-3
    ki: Positive = 0.1
    kp: NonNegative = 1.0
    nu: Annotated[float, Range(0.0, 0.999, closed=True)] = 0.0
    takes_limits: ClassVar[bool] = True

    def start(self, it: Iterate) -> None:
        self.y, self.above, self.below, self.smoothed = np.zeros((4, it.m))
        self.g, self.d = np.zeros((2, it.n))

    def step(self, it: Iterate) -> None:
        add_scaled(it.sample(self.g), 1.0, it.J.transpose_times(self.y, self.d), self.d)
        add_scaled(it.x, -self.beta, self.d, it.x)
        for i in range(it.m):
            change = (1.0 - self.nu) * (it.c[i] - self.smoothed[i]) if it.k > 0 else 0.0
            self.smoothed[i] = self.smoothed[i] + change if it.k > 0 else it.c[i]
            if it.c_lower[i] == it.c_upper[i]:
                self.y[i] += self.ki * it.c[i] + self.kp * change
            else:
                self.above[i] = max(0.0, self.above[i] + self.ki * (it.c[i] - it.c_upper[i]) + self.kp * change)
                self.below[i] = max(0.0, self.below[i] + self.ki * (it.c_lower[i] - it.c[i]) - self.kp * change)
                self.y[i] = self.above[i] - self.below[i]
