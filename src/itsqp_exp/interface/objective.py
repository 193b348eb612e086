"""The caller's `fun` and `jac`, checked and counted."""

from typing import Any

import numpy as np

from itsqp_exp.errors import InputError
from itsqp_exp.interface.arguments import DIFFERENCES, as_vector
from itsqp_exp.interface.box import Box
from itsqp_exp.interface.domain import Domain
from itsqp_exp.interface.value_differences import ValueDifferences
from itsqp_exp.native.record import Vector

NUDGE = 1e-12  # Of a variable's start.


class Objective:
    def __init__(self, fun: Any, jac: Any, args: tuple[Any, ...], x0: Vector, box: Box) -> None:
        if not (fun is None or callable(fun)):
            raise InputError("fun must be a function or None.")
        if not callable(jac) and not (
            fun and isinstance(jac, str | bool | None) and (jac is True or jac in DIFFERENCES)
        ):
            raise InputError(
                "jac must be a function that returns a stochastic gradient, or True if fun returns (value, gradient)."
            )
        self.fun, self.jac, self.args, self.n = fun, jac, args, x0.size
        self.values = self.gradients = 0
        self.fixed = np.flatnonzero(box.width == 0.0)
        self.differences = ValueDifferences(self.value, x0, box) if jac in DIFFERENCES else None
        self.last = np.full(1, np.nan), np.zeros(0)
        self.has_varied = False  # Whether two gradients in a row, at one point, have ever differed.
        self.box, self.nudges = box, NUDGE * np.where(x0 == 0.0, 1.0, np.abs(x0))
        self.domain: Domain | None = None
        self.is_single = False  # Whether `jac` returns float32.

    def call(self, x: Vector, part: int) -> Any:
        self.values += 1
        result = self.fun(x, *self.args)
        if self.jac is True and not (isinstance(result, tuple | list) and len(result) == 2):
            raise InputError("With jac=True, fun must return (value, gradient).")
        return result[part] if self.jac is True else result

    def value(self, x: Vector) -> float:
        return float(as_vector(self.call(x.copy(), 0), 1, "The result of fun")[0])

    def gradient(self, x: Vector, rng: object = None) -> Vector:
        self.gradients += 1
        g = np.full(self.n, np.nan) if self.domain and not self.domain.holds(x) else self._within_bounds(x)
        if not self.has_varied:
            is_same_point = not np.count_nonzero(x != self.last[0])
            self.has_varied = is_same_point and not np.array_equal(g, self.last[1], equal_nan=True)
            self.last = x.copy(), g.copy()
        return g

    def _within_bounds(self, x: Vector) -> Vector:
        """An infinite slope that presses on a bound, as that of sqrt(x) does at 0, is taken just beside it."""
        g = self._gradient(x)
        if np.count_nonzero(np.isfinite(g)) == g.size:  # Quicker than `all`.
            return g
        inward = 1.0 * ((g == np.inf) & (x == self.box.lower)) - ((g == -np.inf) & (x == self.box.upper))
        return self._gradient(self.box.clip(x + inward * self.nudges)) if inward.any() else g

    def _gradient(self, x: Vector) -> Vector:
        if self.differences:
            return self.differences(x)
        given = self.call(x.copy(), 1) if self.jac is True else self.jac(x.copy(), *self.args)
        self.is_single = getattr(given, "dtype", None) == np.float32
        g = as_vector(given, self.n, "The result of jac")
        if self.fixed.size:  # A variable that cannot move needs no derivative.
            g[self.fixed] = np.nan_to_num(g[self.fixed], posinf=0.0, neginf=0.0)
        return g
