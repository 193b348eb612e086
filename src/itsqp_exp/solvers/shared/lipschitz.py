"""Estimates of the Lipschitz constants of the gradient and of the Jacobian."""

from typing import Literal

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, copy, draw_normal, norm
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.iterate import Iterate

Search = Literal["power", "random"]

DIRECTIONS = 3
FIRST_POWER_STEPS = 10  # Later estimates take DIRECTIONS steps, from the last direction.
# The random share added to that direction. Else the search can stay on an eigenvector that has been overtaken.
STIRRING = 0.3
DISPLACEMENT = 1e-4
FLOOR = 1e-12
# For a gradient whose samples cannot be repeated: a longer displacement, and a batch at each end.
BLACK_BOX_DISPLACEMENT = 0.1
BLACK_BOX_BATCH = 4


class Lipschitz(Record):
    """L and Gamma, as the largest of a few difference quotients, unless they are fixed.

    L comes from power iteration. Random directions measure the root mean square of the Hessian's eigenvalues, not
    the largest, and steps sized by that can diverge on a quadratic.
    """

    def __init__(
        self, it: Iterate, gradient: float | None, jacobian: float | None, period: int, search: Search = "power"
    ) -> None:
        self.fixed_L, self.fixed_Gamma = gradient is not None, jacobian is not None
        self.L, self.Gamma = gradient or FLOOR, jacobian or FLOOR
        self.period, self.due, self.by_power = period, 0, search == "power"
        self.x, self.g, self.base, self.direction = np.zeros((4, it.n))
        self.c, self.length = np.zeros(it.m), 0.0  # That of the last displacement.

    def update(self, it: Iterate, g: Vector) -> None:
        """Renew the estimates if they are due. g must be the latest sample, taken at `it.x`."""
        if it.k >= self.due:
            self.due = it.k + self.period
            self.estimate(it, g)

    @compiled_once
    def estimate(self, it: Iterate, g: Vector) -> None:
        h = DISPLACEMENT
        if not (it.replayable or self.fixed_L):
            h, g = BLACK_BOX_DISPLACEMENT, it.mean_gradient_at(it.x, BLACK_BOX_BATCH, self.base)
        L = Gamma = FLOOR
        for _ in range(DIRECTIONS):
            x = self.displaced(it, h, draw_normal(it.rng, self.x))
            if not (self.fixed_L or self.by_power):
                L = max(L, norm(self.change(it, x, g)) / self.length)
            if not self.fixed_Gamma:
                Gamma = max(Gamma, it.jacobian_at(x, self.c).distance(it.J) / self.length)
        if not self.fixed_L:
            self.L = self.power_iteration(it, h, g) if self.by_power else L
        if not self.fixed_Gamma:
            self.Gamma = Gamma

    def power_iteration(self, it: Iterate, h: float, g: Vector) -> float:
        L, length = FLOOR, norm(self.direction)
        random = draw_normal(it.rng, self.x)
        add_scaled(self.direction, STIRRING * length / norm(random), random, self.direction)
        for _ in range(FIRST_POWER_STEPS if it.k == 0 else DIRECTIONS):
            if not 0.0 < norm(self.direction) < np.inf:  # The first, or one in which f is flat or undefined.
                draw_normal(it.rng, self.direction)
            copy(self.change(it, self.displaced(it, h, self.direction), g), self.direction)
            L = max(L, norm(self.direction) / self.length)
        return L

    def displaced(self, it: Iterate, h: float, direction: Vector) -> Vector:
        """x moved by h along the direction; or against it, if the bounds leave that move longer."""
        self.length = h
        factor = h / norm(direction)
        if it.has_limits:
            ahead, back = self.room(it, factor, direction), self.room(it, -factor, direction)
            factor, self.length = -factor if back > ahead else factor, max(ahead, back, FLOOR * h)
        return add_scaled(it.x, factor, direction, self.x)

    def room(self, it: Iterate, factor: float, direction: Vector) -> float:
        return norm(add_scaled(it.region.inside(add_scaled(it.x, factor, direction, self.g)), -1.0, it.x, self.g))

    def change(self, it: Iterate, x: Vector, g: Vector) -> Vector:
        """The gradient at x less g. The same sample at both ends: independent ones would measure the noise."""
        other = it.resample_at(x, self.g) if it.replayable else it.mean_gradient_at(x, BLACK_BOX_BATCH, self.g)
        return add_scaled(other, -1.0, g, other)
