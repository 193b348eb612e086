"""Keeps a run where `fun` is defined. Its gradient's formula may hold further out, as 1 / x does for log x."""

import numpy as np

from itsqp_exp.interface.objective import Objective
from itsqp_exp.native.record import Vector
from itsqp_exp.verdict.functions import nan_if_undefined


class GradientWithinDomain:
    """The gradient that the loop gets. After `restrict`, it is NaN wherever `fun` is NaN or infinite.

    `fun` may be costly, so it is called only outside the box around the points where it has been defined.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._box: tuple[Vector, Vector] | None = None

    def restrict(self, x0: Vector) -> None:
        """For a method that `rejects_undefined_points`, which is known only once it has started."""
        if np.isfinite(self._objective.value(x0)):
            self._box = x0, x0

    def __call__(self, x: Vector, rng: np.random.Generator) -> Vector:
        return self._objective.gradient(x) if self._is_defined(x) else self._objective.undefined_gradient(x)

    def _is_defined(self, x: Vector) -> bool:
        if self._box is None:
            return True
        lower, upper = self._box
        if np.count_nonzero((lower <= x) & (x <= upper)) == x.size:
            return True
        with np.errstate(all="ignore"):
            if not nan_if_undefined(self._objective.value)(x) < np.inf:
                return False
        self._box = np.minimum(lower, x), np.maximum(upper, x)
        return True
