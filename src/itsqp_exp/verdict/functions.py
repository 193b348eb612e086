"""Helpers for evaluating a problem's functions at points of the verdict's own choice, and for what they return."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from itsqp_exp.errors import InputError
from itsqp_exp.native.record import Matrix, Vector

EPSILON = float(np.finfo(float).eps)
# Far from the seeds that people choose: a direction drawn from the caller's own stream can be a row of their Jacobian.
SEED = 0x9E3779B97F4A7C15

Function: TypeAlias = Callable[[Vector], Any]  # Its value is a number or an array.
LinearMap: TypeAlias = Matrix | sparse.sparray | LinearOperator
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]


def fixed_generator() -> np.random.Generator:
    """For random directions and nodes that are the same in every run."""
    return np.random.default_rng(SEED)


def nan_if_undefined(function: Function, shape: int | tuple[int, ...] = ()) -> Function:
    """For points that only a test visits, which may be outside the function's domain: NaN in place of the error."""

    def call(x: Vector) -> Any:
        try:
            return function(x)
        except InputError:
            raise
        except (ValueError, ArithmeticError):
            return np.full(shape, np.nan)

    return call


def is_finite(J: LinearMap) -> bool:
    return bool(np.isfinite(sparse.coo_array(J).data if sparse.issparse(J) else J @ np.ones(J.shape[1])).all())


def as_dense(J: LinearMap) -> Matrix:
    if isinstance(J, LinearOperator):
        return np.array([J.T @ np.eye(1, J.shape[0], i)[0] for i in range(J.shape[0])], float).reshape(J.shape)
    return np.asarray(J.toarray() if hasattr(J, "toarray") else J, float)


def select_rows(J: LinearMap, rows: Indices) -> LinearMap:
    """`rows` is increasing, so J itself serves if there are as many as it has."""
    if rows.size == J.shape[0]:
        return J
    if isinstance(J, LinearOperator):
        return aslinearoperator(sparse.eye_array(J.shape[0], format="csr")[rows]) @ J
    return (sparse.csr_array(J) if sparse.issparse(J) else J)[rows]
