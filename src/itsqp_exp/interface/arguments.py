"""Reads the start, the bounds and matrices as `scipy.optimize.minimize` takes them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator

from itsqp_exp.errors import InputError
from itsqp_exp.interface.hints import BoundsArgument, HessianArgument
from itsqp_exp.native.record import Vector
from itsqp_exp.problems.limits import read_limits
from itsqp_exp.verdict.bounds import VariableBounds
from itsqp_exp.verdict.functions import LinearMap

DIFFERENCES = (None, False, "2-point", "3-point", "cs")


def as_array(value: Any, name: str) -> NDArray[np.float64]:
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value.copy("K")
    try:
        if type(value) is list and all(isinstance(entry, float) for entry in value):
            return np.array(value, dtype=np.float64)
        if value is None or np.iscomplexobj(value):
            raise TypeError
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers, not {value!r:.60}.") from None


def as_vector(value: object, size: int | None, name: str) -> Vector:
    """A float64 copy. A scalar, a row or a column passes for a vector."""
    array = as_array(value, name)
    if array.shape == (size,):
        return array
    if sum(extent != 1 for extent in array.shape) > 1 or size not in (None, array.size):
        raise InputError(f"{name} has shape {array.shape}; it must have shape ({size or 'n'},).")
    return array.ravel()


def as_matrix(value: Any, shape: tuple[int, int], name: str) -> LinearMap:
    """An array, a sparse matrix or a LinearOperator of this shape."""
    is_kept = type(value) is not np.ndarray and (sparse.issparse(value) or isinstance(value, LinearOperator))
    matrix = value if is_kept else as_array(value, name)
    if len(matrix.shape) < 2 and 1 in shape and np.prod(matrix.shape) == np.prod(shape):
        matrix = matrix.reshape(shape)
    if matrix.shape != shape:
        raise InputError(f"{name} has shape {matrix.shape}; it must have shape {shape}.")
    return matrix


def read_start(x0: ArrayLike) -> Vector:
    x = as_vector(x0, None, "x0")
    if x.size == 0 or not np.isfinite(x).all():
        raise InputError("x0 must have at least one entry, and no NaN or infinity.")
    return x


def read_bounds(bounds: BoundsArgument, n: int) -> VariableBounds:
    """From None, `Bounds`, or a (lower, upper) pair for each variable with None for no bound."""
    if isinstance(bounds, optimize.Bounds):
        return VariableBounds(*read_limits(bounds.lb, bounds.ub, n, ("bounds.lb", "bounds.ub")))
    if not (bounds is None or np.iterable(bounds)):
        raise InputError(f"bounds must be a Bounds or a (lower, upper) pair for each variable, not {bounds!r:.60}.")
    pairs: list[Any] = ([] if bounds is None else list(bounds)) or [(None, None)] * n
    for j, pair in enumerate(pairs):
        if not np.iterable(pair) or [np.size(side) for side in pair] != [1, 1]:
            raise InputError(f"bounds[{j}] is {pair!r:.60}; it must be a pair (lower, upper), with None for no bound.")
    if len(pairs) != n:
        raise InputError(f"bounds has length {len(pairs)} and x0 has length {n}; give one pair for each entry.")
    lower, upper = ([np.asarray(pair[side]).item() for pair in pairs] for side in range(2))
    return VariableBounds(*read_limits(lower, upper, n, ("the lower bounds", "the upper bounds")))


def matrix_function(
    given: object, args: tuple[object, ...], size: int, name: str
) -> Callable[[Vector], LinearMap] | None:
    """x -> a square matrix, from a fixed matrix or operator, or from a function of x."""
    if given is None:
        return None
    if callable(given) and not isinstance(given, LinearOperator):
        return lambda x: as_matrix(given(x, *args), (size, size), f"The result of {name}")
    fixed = as_matrix(given, (size, size), name)
    return lambda x: fixed


def read_hessian(
    hess: HessianArgument, hessp: Callable[..., ArrayLike] | None, args: tuple[object, ...], n: int
) -> Callable[[Vector], LinearMap] | None:
    """x -> H. SciPy's requests for an approximation give None, which leaves the curvature to the method."""
    if isinstance(hess, optimize.HessianUpdateStrategy) or (isinstance(hess, str) and hess in DIFFERENCES):
        hess = None
    if hess is None and hessp is not None:
        return lambda x: LinearOperator((n, n), lambda p: hessp(x, p.copy(), *args), dtype=float)
    return matrix_function(hess, args, n, "hess")
