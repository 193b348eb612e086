"""The bounds on x, outside which none of the problem's functions is called."""

from typing import NamedTuple

import numpy as np

from itsqp_exp.native.record import Vector
from itsqp_exp.verdict.functions import fixed_generator


class VariableBounds(NamedTuple):
    lower: Vector
    upper: Vector

    @property
    def width(self) -> Vector:
        return self.upper - self.lower

    def clip(self, x: Vector) -> Vector:
        """A new array."""
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def random_step(self, x: Vector, lengths: Vector) -> Vector:
        """A step from x that stays inside, the same in every run. Each entry moves by at most its length."""
        rng = fixed_generator()
        step = np.minimum(lengths, 0.5 * self.width) * rng.uniform(0.5, 1.0, x.size) * rng.choice([-1.0, 1.0], x.size)
        return np.where(self.clip(x + step) == x + step, step, -step)
