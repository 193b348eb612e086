"""The bounds on x, outside which none of the caller's functions is called."""

from typing import NamedTuple

import numpy as np

from itsqp_exp.interface.randomness import fixed_generator
from itsqp_exp.native.record import Vector


class Box(NamedTuple):
    lower: Vector
    upper: Vector

    @property
    def width(self) -> Vector:
        return self.upper - self.lower

    def clip(self, x: Vector) -> Vector:
        """A new array."""
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def room(self, x: Vector) -> Vector:
        """The distance of each entry from its nearer bound."""
        return np.minimum(x - self.lower, self.upper - x)

    def inward(self, x: Vector, sizes: Vector) -> Vector:
        """A fixed, irregular step from x that stays inside. Each entry moves by at most its size."""
        rng = fixed_generator()
        step = np.minimum(sizes, 0.5 * self.width) * rng.uniform(0.5, 1.0, x.size) * rng.choice([-1.0, 1.0], x.size)
        return np.where(self.clip(x + step) == x + step, step, -step)
