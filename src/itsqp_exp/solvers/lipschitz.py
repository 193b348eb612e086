"""Estimates of the Lipschitz constants of the gradient and of the Jacobian."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, draw_normal, norm
from itsqp_exp.native.record import Record, Vector
from itsqp_exp.solvers.iterate import Iterate

DIRECTIONS = 3
DISPLACEMENT = 1e-4
FLOOR = 1e-12
# For a gradient whose samples cannot be repeated: a longer displacement, and a batch at each end.
BLACK_BOX_DISPLACEMENT = 0.1
BLACK_BOX_BATCH = 4


class Lipschitz(Record):
    """L and Gamma: the largest difference quotients over a few random directions, unless fixed."""

    def __init__(self, it: Iterate, gradient: float | None, jacobian: float | None, period: int) -> None:
        self.fixed_L, self.fixed_Gamma = gradient is not None, jacobian is not None
        self.L, self.Gamma = gradient or FLOOR, jacobian or FLOOR
        self.period, self.due = period, 0
        self.x, self.g, self.base, self.c = np.zeros(it.n), np.zeros(it.n), np.zeros(it.n), np.zeros(it.m)

    def update(self, it: Iterate, g: Vector) -> None:
        """Renew the estimates if they are due. g must be the latest sample, taken at `it.x`."""
        if it.k >= self.due:
            self.due = it.k + self.period
            self.estimate(it, g)

    def estimate(self, it: Iterate, g: Vector) -> None:
        h = DISPLACEMENT
        if not (it.replayable or self.fixed_L):
            h, g = BLACK_BOX_DISPLACEMENT, it.mean_gradient_at(it.x, BLACK_BOX_BATCH, self.base)
        L = Gamma = FLOOR
        for _ in range(DIRECTIONS):
            direction = draw_normal(it.rng, self.x)
            x = add_scaled(it.x, h / norm(direction), direction, self.x)
            if not self.fixed_L:
                # The same sample at both ends: independent ones would measure the noise, over h.
                other = it.resample_at(x, self.g) if it.replayable else it.mean_gradient_at(x, BLACK_BOX_BATCH, self.g)
                L = max(L, norm(add_scaled(other, -1.0, g, other)) / h)
            if not self.fixed_Gamma:
                Gamma = max(Gamma, it.jacobian_at(x, self.c).distance(it.J) / h)
        if not self.fixed_L:
            self.L = L
        if not self.fixed_Gamma:
            self.Gamma = Gamma
