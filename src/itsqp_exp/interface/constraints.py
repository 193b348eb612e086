"""Reads SciPy's three kinds of constraints into one c(x) and one J(x)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from itsqp_exp.errors import InputError
from itsqp_exp.interface.arguments import (
    DIFFERENCES,
    MAX_DIFFERENCE_ENTRIES,
    as_array,
    as_matrix,
    as_vector,
    central_differences,
)
from itsqp_exp.interface.precision import without_spurious_rank
from itsqp_exp.native.record import Vector


class Block(NamedTuple):
    size: int
    values: Callable[[Vector], Vector]
    jacobian: Callable[[Vector], Any]
    rough: bool = False  # The Jacobian comes from finite differences, or in single precision.


def _parts(constraint: Any, name: str, n: int) -> tuple[Any, Any, Any, tuple[Any, ...]]:
    """The function, its Jacobian, the right-hand side and the extra arguments."""
    inequality = (
        f"{name} is an inequality, and only equalities are supported. Add a slack s with c(x) - s^2 = 0, or a penalty."
    )
    if isinstance(constraint, dict):
        kind = str(constraint.get("type")).lower()
        if kind == "ineq":
            raise InputError(inequality)
        if kind != "eq" or not callable(constraint.get("fun")) or set(constraint) - {"type", "fun", "jac", "args"}:
            raise InputError(
                f"{name} must have 'type': 'eq' and a function 'fun'; its other keys can be 'jac' and 'args'."
            )
        args = constraint.get("args", ())
        return constraint["fun"], constraint.get("jac"), 0.0, tuple(args) if isinstance(args, tuple | list) else (args,)
    if not isinstance(constraint, LinearConstraint | NonlinearConstraint):
        raise InputError(f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint.")
    lower, upper = as_array(constraint.lb, f"{name}.lb"), as_array(constraint.ub, f"{name}.ub")
    if (lower.size != upper.size and 1 not in (lower.size, upper.size)) or not np.all(
        (lower == upper) & np.isfinite(lower)
    ):
        raise InputError(inequality)
    if isinstance(constraint, NonlinearConstraint):
        return constraint.fun, constraint.jac, lower, ()
    A = as_matrix(constraint.A, (constraint.A.shape[0], n), f"{name}.A")
    return lambda x: A @ x, lambda x: A, lower, ()


def _block(constraint: Any, name: str, x0: Vector) -> Block:
    fun, jac, target, args = _parts(constraint, name, x0.size)
    first = as_vector(fun(x0.copy(), *args), None, f"The value of {name}")
    if not np.isfinite(first).all():
        raise InputError(f"{name} is not finite at x0; start where it is defined.")
    if np.size(target) not in (1, first.size):
        raise InputError(f"{name} has {first.size} values and {np.size(target)} bounds; they must agree.")

    def values(x: Vector) -> Vector:
        return as_vector(fun(x.copy(), *args), first.size, f"The value of {name}") - np.ravel(target)

    if callable(jac):
        shape = first.size, x0.size
        rough = getattr(jac(x0.copy(), *args), "dtype", None) == np.float32
        return Block(
            first.size, values, lambda x: as_matrix(jac(x.copy(), *args), shape, f"The Jacobian of {name}"), rough
        )
    if not isinstance(jac, str | None) or jac not in DIFFERENCES:
        raise InputError(f"The `jac` of {name} must be a function of x; for a fixed matrix, use a LinearConstraint.")
    return Block(first.size, values, lambda x: central_differences(values, x), rough=True)


def _stack(matrices: list[Any], n: int) -> Any:
    if len(matrices) == 1:
        return matrices[0]
    if any(isinstance(matrix, LinearOperator) for matrix in matrices):
        ends = np.cumsum([matrix.shape[0] for matrix in matrices])
        return LinearOperator(
            (int(ends[-1]), n),
            lambda p: np.concatenate([matrix @ p for matrix in matrices]),
            lambda y: sum(matrix.T @ part for matrix, part in zip(matrices, np.split(y, ends[:-1]), strict=True)),
            dtype=float,
        )
    if any(sparse.issparse(matrix) for matrix in matrices):
        return sparse.vstack([sparse.csr_array(matrix) for matrix in matrices], format="csr")
    return np.vstack([np.zeros((0, n)), *matrices])


def read_constraints(constraints: Any, x0: Vector) -> Block:
    """All constraints as one block, in the order given."""
    if isinstance(constraints, list | tuple):
        blocks = [_block(item, f"constraints[{index}]", x0) for index, item in enumerate(constraints)]
    else:
        blocks = [] if constraints is None else [_block(constraints, "constraints", x0)]
    m, rough = sum(block.size for block in blocks), any(block.rough for block in blocks)
    if rough and m * x0.size > MAX_DIFFERENCE_ENTRIES:
        raise InputError(
            f"constraints have a Jacobian of more than {MAX_DIFFERENCE_ENTRIES:,} entries, "
            "so each of them needs a `jac` that returns float64."
        )

    def jacobian(x: Vector) -> Any:
        J = _stack([block.jacobian(x) for block in blocks], x0.size)
        if not rough:
            return J
        if not isinstance(J, np.ndarray):
            J = J.toarray() if sparse.issparse(J) else np.array([J.T @ np.eye(1, m, i)[0] for i in range(m)])
        return without_spurious_rank(J.astype(float))

    return Block(m, lambda x: np.concatenate([np.zeros(0), *(block.values(x) for block in blocks)]), jacobian)
