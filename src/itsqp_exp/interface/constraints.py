"""Reads SciPy's three kinds of constraints into one c(x) and one J(x), with their limits."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from itsqp_exp.errors import InputError
from itsqp_exp.interface.arguments import DIFFERENCES, as_matrix, as_vector
from itsqp_exp.interface.box import Box
from itsqp_exp.interface.differences import STEP, Differences
from itsqp_exp.linalg.inexact_rank import RESOLUTION, with_redundancy_restored
from itsqp_exp.native.record import Vector
from itsqp_exp.problems.limits import read_limits
from itsqp_exp.problems.variation import varies

MAX_DIFFERENCE_ENTRIES = 10_000_000  # A rough Jacobian is made dense.
DICT_LIMITS = {"eq": (0.0, 0.0), "ineq": (0.0, np.inf)}


class Block(NamedTuple):
    """One of the caller's constraints."""

    name: str
    values: Callable[[Vector], Vector]
    jacobian: Callable[[Vector], Any]
    lower: Vector
    upper: Vector
    rough: bool  # The Jacobian comes from finite differences, or in single precision.
    is_fixed: bool = False  # A LinearConstraint, which cannot be random.

    @property
    def has_jac(self) -> bool:
        return not isinstance(self.jacobian, Differences)


def _parts(constraint: Any, name: str, n: int) -> tuple[Any, Any, tuple[Any, Any], tuple[Any, ...]]:
    """The function, its Jacobian, the limits and the extra arguments."""
    if isinstance(constraint, dict):
        limits = DICT_LIMITS.get(str(constraint.get("type")).lower())
        if not limits or not callable(constraint.get("fun")) or set(constraint) - {"type", "fun", "jac", "args"}:
            raise InputError(
                f"{name} must have the 'type' 'eq' or 'ineq' and a function 'fun'; "
                "its other keys can be 'jac' and 'args'."
            )
        args = constraint.get("args", ())
        args = tuple(args) if isinstance(args, tuple | list) else (args,)
        return constraint["fun"], constraint.get("jac"), limits, args
    if not isinstance(constraint, LinearConstraint | NonlinearConstraint):
        raise InputError(f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint.")
    if isinstance(constraint, NonlinearConstraint):
        return constraint.fun, constraint.jac, (constraint.lb, constraint.ub), ()
    A = as_matrix(constraint.A, (constraint.A.shape[0], n), f"{name}.A")
    return lambda x: A @ x, lambda x: A, (constraint.lb, constraint.ub), ()


def _block(constraint: Any, name: str, x0: Vector, box: Box) -> Block:
    fun, jac, limits, args = _parts(constraint, name, x0.size)
    size = as_vector(first := fun(x0.copy(), *args), None, f"The value of {name}").size
    if np.asarray(first).dtype == bool:
        raise InputError(f"{name} returns True or False. It must return a number, such as 1 - x[0] for x[0] <= 1.")
    lower, upper = read_limits(*limits, size, (f"{name}.lb", f"{name}.ub"))
    if np.any(getattr(constraint, "keep_feasible", False)) and (lower < upper).any():
        warnings.warn(f"{name}.keep_feasible is ignored: only bounds hold at every evaluation.", stacklevel=2)

    def values(x: Vector) -> Vector:
        return as_vector(fun(x.copy(), *args), size, f"The value of {name}")

    def jacobian(x: Vector) -> Any:
        return as_matrix(jac(x.copy(), *args), (size, x0.size), f"The Jacobian of {name}")

    if callable(jac):
        is_single = getattr(jac(x0.copy(), *args), "dtype", None) == np.float32
        return Block(name, values, jacobian, lower, upper, is_single, isinstance(constraint, LinearConstraint))
    if not isinstance(jac, str | bool | None) or jac not in DIFFERENCES:
        raise InputError(f"The `jac` of {name} must be a function of x; for a fixed matrix, use a LinearConstraint.")
    return Block(name, values, Differences(values, x0, box), lower, upper, rough=True)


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


def as_dense(J: Any) -> Vector:
    if isinstance(J, LinearOperator):
        return np.array([J.T @ np.eye(1, J.shape[0], i)[0] for i in range(J.shape[0])], float).reshape(J.shape)
    return np.asarray(J.toarray() if sparse.issparse(J) else J, float)


class Constraints:
    """All rows that have a limit, in the order given: lower <= values(x) <= upper."""

    def __init__(self, constraints: Any, x0: Vector, box: Box) -> None:
        if isinstance(constraints, list | tuple):
            self.blocks = [_block(item, f"constraints[{index}]", x0, box) for index, item in enumerate(constraints)]
        else:
            self.blocks = [] if constraints is None else [_block(constraints, "constraints", x0, box)]
        lower = np.concatenate([np.zeros(0), *(block.lower for block in self.blocks)])
        upper = np.concatenate([np.zeros(0), *(block.upper for block in self.blocks)])
        self.given, self.rows = lower.size, np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        self.lower, self.upper, self.m = lower[self.rows], upper[self.rows], self.rows.size
        self.rough = any(block.rough for block in self.blocks)
        self.has_given_jacobian = any(block.has_jac for block in self.blocks)
        if self.rough and self.given * x0.size > MAX_DIFFERENCE_ENTRIES:
            raise InputError(
                f"constraints have a Jacobian of more than {MAX_DIFFERENCE_ENTRIES:,} entries, "
                "so each of them needs a `jac` that returns float64."
            )

    def values(self, x: Vector) -> Vector:
        parts = [block.values(x) for block in self.blocks]
        c = parts[0] if len(parts) == 1 else np.concatenate(parts or [np.zeros(0)])
        return c if self.m == self.given else c[self.rows]

    def violations(self, x: Vector) -> Vector:
        c = self.values(x)
        return np.abs(c - np.clip(c, self.lower, self.upper))

    def jacobian(self, x: Vector) -> Any:
        J = _stack([block.jacobian(x) for block in self.blocks], x.size)
        if self.m < self.given and isinstance(J, LinearOperator):
            J = aslinearoperator(sparse.eye_array(self.given, format="csr")[self.rows]) @ J
        elif self.m < self.given:
            J = (sparse.csr_array(J) if sparse.issparse(J) else J)[self.rows]
        if not self.rough:
            return J
        # The error of a difference is inverse to its step, so it is alike in these columns.
        own = [block.jacobian.steps(x) / STEP for block in self.blocks if isinstance(block.jacobian, Differences)]
        scales = np.min(own, axis=0) if own else 1.0
        return with_redundancy_restored(as_dense(J) * scales, self.lower == self.upper) / scales

    def jacobian_error(self, J: Any, steps: Vector) -> Vector:
        """What rounding may add to each entry of J @ steps."""
        return RESOLUTION * (np.abs(J) @ np.abs(steps)) if self.rough else np.zeros(self.m)

    def random_blocks(self, x: Vector) -> list[Block]:
        """Those whose values, or given Jacobian, differ between a few calls at x."""
        blocks = [block for block in self.blocks if not block.is_fixed]
        return [block for block in blocks if varies(block.values, block.jacobian, x, block.has_jac)]

    def name(self, row: int) -> str:
        """How the caller would find one of the rows."""
        index = int(self.rows[row])
        for block in self.blocks:
            if index < block.lower.size:
                break
            index -= block.lower.size
        return block.name if block.lower.size == 1 else f"row {index} of {block.name}"

    def as_given(self, entries: Any, filler: float = 0.0) -> Any:
        """An entry for each of the caller's rows, with the filler for those that have no limit."""
        whole = np.full(self.given, filler, entries.dtype)
        whole[self.rows] = entries
        return whole
