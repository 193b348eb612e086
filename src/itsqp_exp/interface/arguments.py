"""Reads the start and the objective as `scipy.optimize.minimize` takes them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator

from itsqp_exp.errors import InputError
from itsqp_exp.native.record import Vector

DIFFERENCES = (None, False, "2-point", "3-point", "cs")
MAX_DIFFERENCE_ENTRIES = 10_000_000


def as_array(value: Any, name: str) -> Vector:
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers, not {value!r:.60}.") from None


def as_vector(value: Any, size: int | None, name: str) -> Vector:
    """A float64 copy. A scalar, a row or a column passes for a vector."""
    array = as_array(value, name)
    if sum(extent != 1 for extent in array.shape) > 1 or size not in (None, array.size):
        raise InputError(f"{name} has shape {array.shape}; it must have shape ({size or 'n'},).")
    return array.ravel()


def as_matrix(value: Any, shape: tuple[int, int], name: str) -> Any:
    """An array, a sparse matrix or a LinearOperator of this shape."""
    matrix = value if sparse.issparse(value) or isinstance(value, LinearOperator) else as_array(value, name)
    if len(matrix.shape) < 2 and 1 in shape and np.prod(matrix.shape) == np.prod(shape):
        matrix = matrix.reshape(shape)
    if matrix.shape != shape:
        raise InputError(f"{name} has shape {matrix.shape}; it must have shape {shape}.")
    return matrix


def read_start(x0: Any) -> Vector:
    x = as_vector(x0, None, "x0")
    if x.size == 0 or not np.isfinite(x).all():
        raise InputError("x0 must have at least one entry, and no NaN or infinity.")
    return x


def refuse_bounds(bounds: Any) -> None:
    if bounds is not None:
        limits = np.append(bounds.lb, bounds.ub) if isinstance(bounds, optimize.Bounds) else np.array(bounds, float)
        if np.isfinite(limits).any():
            raise InputError("bounds are not supported. Add a penalty to the objective, or change variables.")


def central_differences(function: Callable[[Vector], Any], x: Vector) -> Vector:
    """The derivative, with a column for each variable."""
    columns = []
    for j in range(x.size):
        above, below = x.copy(), x.copy()
        above[j] += 6e-6 * max(1.0, abs(x[j]))
        below[j] -= 6e-6 * max(1.0, abs(x[j]))
        width = above[j] - below[j]
        columns.append((function(above) - function(below)) / width)
    return np.stack(columns, axis=-1)


class Objective:
    """The user's `fun` and `jac`, checked and counted."""

    def __init__(self, fun: Any, jac: Any, args: tuple[Any, ...], n: int) -> None:
        if not (fun is None or callable(fun)):
            raise InputError("fun must be a function or None.")
        if not callable(jac) and not (
            fun and isinstance(jac, str | bool | None) and (jac is True or jac in DIFFERENCES)
        ):
            raise InputError(
                "jac must be a function that returns a stochastic gradient, or True if fun returns (value, gradient)."
            )
        self.fun, self.jac, self.args, self.n = fun, jac, args, n
        self.values = self.gradients = 0

    def call(self, x: Vector, part: int) -> Any:
        self.values += 1
        result = self.fun(x, *self.args)
        if self.jac is True and not (isinstance(result, tuple | list) and len(result) == 2):
            raise InputError("With jac=True, fun must return (value, gradient).")
        return result[part] if self.jac is True else result

    def value(self, x: Vector) -> float:
        return float(as_vector(self.call(x, 0), 1, "The result of fun")[0])

    def gradient(self, x: Vector, rng: object = None) -> Vector:
        self.gradients += 1
        if self.jac in DIFFERENCES:
            return central_differences(self.value, x)
        return as_vector(self.call(x, 1) if self.jac is True else self.jac(x, *self.args), self.n, "The result of jac")


def matrix_function(given: Any, args: tuple[Any, ...], size: int, name: str) -> Callable[[Vector], Any] | None:
    """x -> a square matrix, from a fixed matrix or operator, or from a function of x."""
    if given is None:
        return None
    if callable(given) and not isinstance(given, LinearOperator):
        return lambda x: as_matrix(given(x, *args), (size, size), f"The result of {name}")
    fixed = as_matrix(given, (size, size), name)
    return lambda x: fixed
