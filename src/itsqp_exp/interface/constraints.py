"""Reads SciPy's three kinds of constraints into one c(x) and one J(x), with their bounds."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from itsqp_exp.errors import InputError
from itsqp_exp.interface.arguments import DIFFERENCES, as_matrix, as_vector
from itsqp_exp.interface.differences import STEP, Differences
from itsqp_exp.interface.hints import ConstraintsArgument
from itsqp_exp.linalg.inexact_rank import with_redundancy_restored
from itsqp_exp.native.record import Vector
from itsqp_exp.problems.limits import read_limits
from itsqp_exp.problems.variation import varies
from itsqp_exp.verdict.black_box import ConstraintOracle
from itsqp_exp.verdict.bounds import VariableBounds
from itsqp_exp.verdict.functions import LinearMap, as_dense, select_rows

MAX_DIFFERENCE_ENTRIES = 10_000_000  # An inexact Jacobian is made dense.
DICT_BOUNDS = {"eq": (0.0, 0.0), "ineq": (0.0, np.inf)}

Scalar = TypeVar("Scalar", bound=np.generic)


class ConstraintBlock(NamedTuple):
    """One of the caller's constraints."""

    name: str
    values: Callable[[Vector], Vector]
    jacobian: Callable[[Vector], LinearMap]
    lower: Vector
    upper: Vector
    is_inexact: bool  # The Jacobian comes from finite differences, or in single precision.
    is_linear: bool = False  # A LinearConstraint, which cannot be random.

    @property
    def has_jac(self) -> bool:
        return not isinstance(self.jacobian, Differences)


def _parts(constraint: Any, name: str, n: int) -> tuple[Any, Any, tuple[Any, Any], tuple[Any, ...]]:
    """The function, its Jacobian, its bounds and the extra arguments."""
    if isinstance(constraint, dict):
        row_bounds = DICT_BOUNDS.get(str(constraint.get("type")).lower())
        if not row_bounds or not callable(constraint.get("fun")) or set(constraint) - {"type", "fun", "jac", "args"}:
            raise InputError(
                f"{name} must have the 'type' 'eq' or 'ineq' and a function 'fun'; "
                "its other keys can be 'jac' and 'args'."
            )
        args = constraint.get("args", ())
        args = tuple(args) if isinstance(args, tuple | list) else (args,)
        return constraint["fun"], constraint.get("jac"), row_bounds, args
    if not isinstance(constraint, LinearConstraint | NonlinearConstraint):
        raise InputError(f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint.")
    if isinstance(constraint, NonlinearConstraint):
        return constraint.fun, constraint.jac, (constraint.lb, constraint.ub), ()
    A = as_matrix(constraint.A, (constraint.A.shape[0], n), f"{name}.A")
    return lambda x: A @ x, lambda x: A, (constraint.lb, constraint.ub), ()


def _block(constraint: Any, name: str, x0: Vector, bounds: VariableBounds) -> ConstraintBlock:
    fun, jac, row_bounds, args = _parts(constraint, name, x0.size)
    size = as_vector(first := fun(x0.copy(), *args), None, f"The value of {name}").size
    if np.asarray(first).dtype == bool:
        raise InputError(f"{name} returns True or False. It must return a number, such as 1 - x[0] for x[0] <= 1.")
    lower, upper = read_limits(*row_bounds, size, (f"{name}.lb", f"{name}.ub"))
    if np.any(getattr(constraint, "keep_feasible", False)) and (lower < upper).any():
        warnings.warn(f"{name}.keep_feasible is ignored: only bounds hold at every evaluation.", stacklevel=2)

    def values(x: Vector) -> Vector:
        return as_vector(fun(x.copy(), *args), size, f"The value of {name}")

    def jacobian(x: Vector) -> LinearMap:
        return as_matrix(jac(x.copy(), *args), (size, x0.size), f"The Jacobian of {name}")

    if callable(jac):
        is_single_precision = getattr(jac(x0.copy(), *args), "dtype", None) == np.float32
        return ConstraintBlock(
            name, values, jacobian, lower, upper, is_single_precision, isinstance(constraint, LinearConstraint)
        )
    if not isinstance(jac, str | bool | None) or jac not in DIFFERENCES:
        raise InputError(f"The `jac` of {name} must be a function of x; for a fixed matrix, use a LinearConstraint.")
    return ConstraintBlock(name, values, Differences(values, x0, bounds), lower, upper, is_inexact=True)


def _stack(matrices: list[LinearMap], n: int) -> LinearMap:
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


class Constraints:
    """All rows that have a finite bound, in the order given: lower <= values(x) <= upper."""

    is_sampled: ClassVar[bool] = False

    def __init__(self, constraints: ConstraintsArgument, x0: Vector, bounds: VariableBounds) -> None:
        if isinstance(constraints, list | tuple):
            self.blocks = [_block(item, f"constraints[{index}]", x0, bounds) for index, item in enumerate(constraints)]
        else:
            self.blocks = [] if constraints is None else [_block(constraints, "constraints", x0, bounds)]
        lower = np.concatenate([np.zeros(0), *(block.lower for block in self.blocks)])
        upper = np.concatenate([np.zeros(0), *(block.upper for block in self.blocks)])
        self.rows_given, self.rows = lower.size, np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        self.lower, self.upper, self.m = lower[self.rows], upper[self.rows], self.rows.size
        self.is_inexact = any(block.is_inexact for block in self.blocks)
        if self.is_inexact and self.rows_given * x0.size > MAX_DIFFERENCE_ENTRIES:
            raise InputError(
                f"constraints have a Jacobian of more than {MAX_DIFFERENCE_ENTRIES:,} entries, "
                "so each of them needs a `jac` that returns float64."
            )

    def values(self, x: Vector) -> Vector:
        parts = [block.values(x) for block in self.blocks]
        c = parts[0] if len(parts) == 1 else np.concatenate(parts or [np.zeros(0)])
        return c if self.m == self.rows_given else c[self.rows]

    def jacobian(self, x: Vector) -> LinearMap:
        J = select_rows(_stack([block.jacobian(x) for block in self.blocks], x.size), self.rows)
        if not self.is_inexact:
            return J
        # The error of a difference is inverse to its step, so it is alike in these columns.
        own = [block.jacobian.steps(x) / STEP for block in self.blocks if isinstance(block.jacobian, Differences)]
        scales = np.min(own, axis=0) if own else 1.0
        return with_redundancy_restored(as_dense(J) * scales, self.lower == self.upper) / scales

    def oracle(self) -> ConstraintOracle:
        return ConstraintOracle(
            self.values,
            self.jacobian,
            self.lower,
            self.upper,
            self.name,
            is_sampled=self.is_sampled,
            is_inexact=self.is_inexact,
            has_given_jacobian=any(block.has_jac for block in self.blocks),
        )

    def remarks(self) -> str:
        """What the caller should know of the values that were returned."""
        return ""

    def random_blocks(self, x: Vector) -> list[ConstraintBlock]:
        """Those whose values, or given Jacobian, differ between a few calls at x."""
        blocks = [block for block in self.blocks if not block.is_linear]
        return [block for block in blocks if varies(block.values, block.jacobian, x, block.has_jac)]

    def name(self, row: int) -> str:
        """How the caller would find one of the rows."""
        index = int(self.rows[row])
        for block in self.blocks:
            if index < block.lower.size:
                break
            index -= block.lower.size
        return block.name if block.lower.size == 1 else f"row {index} of {block.name}"

    def as_given(self, entries: NDArray[Scalar], filler: float = 0.0) -> NDArray[Scalar]:
        """An entry for each of the caller's rows, with the filler for those that have no finite bound."""
        whole = np.full(self.rows_given, filler, entries.dtype)
        whole[self.rows] = entries
        return whole
