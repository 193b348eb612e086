"""From a problem as its SIF file states it to ours: no fixed variables, equalities at zero, and true infinities."""

from typing import Any, NamedTuple

import numpy as np

from itsqp_exp.errors import InputError
from itsqp_exp.native.record import Vector
from itsqp_exp.problems.limits import Limits

SIF_INFINITY = 1e20


class Reduction(NamedTuple):
    free: Any  # A mask of the SIF file's variables.
    start: Vector  # All of them, within their bounds.
    shift: Vector  # Our constraints are the SIF file's less this.
    limits: Limits

    @property
    def x0(self) -> Vector:
        free: Vector = self.start[self.free]
        return free

    def whole(self, x: Vector) -> Vector:
        """The SIF file's variables, in contiguous float64: pycutest silently misreads anything else."""
        point = self.start.copy()
        point[self.free] = x
        return point


def _with_infinities(side: Any) -> Vector:
    values = np.ravel(side).astype(float)
    return np.where(np.abs(values) >= SIF_INFINITY, np.copysign(np.inf, values), values)


def reduce(name: object, x0: Any, stated: Limits) -> Reduction:
    """Raises InputError if every variable is fixed."""
    x_lower, x_upper, c_lower, c_upper = map(_with_infinities, stated)
    free = x_lower != x_upper
    if not free.any():
        raise InputError(f"{name} has no free variables; pick another size or problem.")
    shift = np.where(c_lower == c_upper, c_lower, 0.0)
    limits = Limits(x_lower[free], x_upper[free], c_lower - shift, c_upper - shift)
    return Reduction(free, np.clip(np.ravel(x0).astype(float), x_lower, x_upper), shift, limits)
