"""The caller's `fun` and `jac`, checked and counted."""

from typing import Any

import numpy as np

from itsqp_exp.errors import InputError
from itsqp_exp.interface.arguments import DIFFERENCES, as_vector
from itsqp_exp.interface.difference_gradient import DifferenceGradient
from itsqp_exp.interface.hints import GradientArgument, ObjectiveFunction
from itsqp_exp.native.record import Vector
from itsqp_exp.verdict.black_box import ObjectiveOracle
from itsqp_exp.verdict.bounds import VariableBounds


class Objective(ObjectiveOracle):
    """`nfev` counts the calls of `fun`, and `njev` the gradients asked for."""

    def __init__(
        self,
        fun: ObjectiveFunction | None,
        jac: GradientArgument,
        args: tuple[object, ...],
        x0: Vector,
        bounds: VariableBounds,
    ) -> None:
        if not (fun is None or callable(fun)):
            raise InputError("fun must be a function or None.")
        if not callable(jac) and not (
            fun and isinstance(jac, str | bool | None) and (jac is True or jac in DIFFERENCES)
        ):
            raise InputError(
                "jac must be a function that returns a stochastic gradient, or True if fun returns (value, gradient)."
            )
        super().__init__(x0, bounds, has_values=bool(fun))
        self._fun, self._jac, self._args = fun, jac, args
        self.nfev = self.njev = 0
        self.differences = self._by_differences = (
            DifferenceGradient(self.value, x0, bounds) if jac in DIFFERENCES else None
        )

    def _call_fun(self, x: Vector, part: int) -> object:
        """With jac=True, `part` picks the value or the gradient."""
        assert self._fun is not None
        self.nfev += 1
        result: Any = self._fun(x.copy(), *self._args)
        if self._jac is True and not (isinstance(result, tuple | list) and len(result) == 2):
            raise InputError("With jac=True, fun must return (value, gradient).")
        return result[part] if self._jac is True else result

    def value(self, x: Vector) -> float:
        return float(as_vector(self._call_fun(x, 0), 1, "The result of fun")[0])

    def gradient(self, x: Vector) -> Vector:
        self.njev += 1
        return super().gradient(x)

    def undefined_gradient(self, x: Vector) -> Vector:
        """NaN, for a point outside the domain of `fun`. It counts as a gradient, but `jac` is not called."""
        self.njev += 1
        return self._observed(x, np.full(x.size, np.nan))

    def _sample(self, x: Vector) -> Vector:
        if self._by_differences:
            return self._by_differences(x)
        given = self._jac(x.copy(), *self._args) if callable(self._jac) else self._call_fun(x, 1)
        self.is_single_precision = getattr(given, "dtype", None) == np.float32
        return as_vector(given, x.size, "The result of jac")
