"""The problem type."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from itsqp_exp.errors import InputError
from itsqp_exp.native.kernel import MachineCode
from itsqp_exp.native.record import Vector
from itsqp_exp.problems.limits import Limits, read_limits


class Kernels(NamedTuple):
    """A problem as machine code. Each kernel takes (x, w), with w the problem's `draws` normal variables."""

    pattern: sparse.csr_array
    linear: bool
    draws: int
    constraints: MachineCode
    linearization: MachineCode  # c, and J's entries in the pattern's order
    objective: MachineCode | None
    gradient: MachineCode | None
    sample: MachineCode | None


def _no_constraints(x: Vector) -> Vector:
    return np.zeros(0)


def _no_jacobian(x: Vector) -> Vector:
    return np.zeros((0, len(x)))


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimize E[F(x, w)] subject to c_lower <= constraints(x) <= c_upper and x_lower <= x <= x_upper.

    Give `gradient`, `sample` or both.

    name:           names the rows of results, and with the seed fixes the noise.
    x0:             the start, of shape (n,). One outside the bounds is moved onto them.
    constraints:    x -> shape (m,), exact. Leave it out, and `jacobian`, if there are none.
    jacobian:       x -> an (m, n) array, sparse matrix or LinearOperator, exact.
    gradient:       x -> the true gradient. It measures errors; no method sees it without noise.
    objective:      x -> the true objective, for the results.
    sample:         (x, rng) -> one stochastic gradient, with all its randomness taken from rng.
    replayable:     False if `sample` ignores rng, so that a draw cannot be repeated.
    hessian:        x -> the H of the tangential step; anything that supports `H @ p`.
    preconditioner: x -> a positive definite M near (J J')^-1, for iterative solves.
    definition:     text that changes when the problem does; part of a job's identity.
    x_lower, x_upper: bounds, outside which no function is called. A number or n of them; None is no limit.
    c_lower, c_upper: likewise for the constraints. With neither, all are equalities: constraints(x) = 0.
    """

    name: str
    x0: Vector
    constraints: Callable[[Vector], Any] = _no_constraints
    jacobian: Callable[[Vector], Any] = _no_jacobian
    gradient: Callable[[Vector], Any] | None = None
    objective: Callable[[Vector], Any] | None = None
    sample: Callable[[Vector, np.random.Generator], Any] | None = None
    replayable: bool = True
    hessian: Callable[[Vector], Any] | None = None
    preconditioner: Callable[[Vector], Any] | None = None
    definition: str = ""
    kernels: Kernels | None = field(default=None, repr=False)
    x_lower: Any = None
    x_upper: Any = None
    c_lower: Any = None
    c_upper: Any = None

    def __post_init__(self) -> None:
        start = np.array(self.x0, dtype=np.float64, ndmin=1)
        if start.ndim != 1 or start.size == 0 or not np.isfinite(start).all():
            raise InputError(
                f"x0 of {self.name} must be a non-empty vector of finite numbers; its shape is {start.shape}."
            )
        if self.gradient is None and self.sample is None:
            raise InputError(f"{self.name} has neither `gradient` nor `sample`; give at least one.")
        for name, absent in (("constraints", _no_constraints), ("jacobian", _no_jacobian)):
            object.__setattr__(self, name, getattr(self, name) or absent)
        if (self.constraints is _no_constraints) != (self.jacobian is _no_jacobian):
            raise InputError(f"{self.name} needs both `constraints` and `jacobian`, or neither.")
        start = np.clip(start, *self._read_limits("x", start.size))
        start.flags.writeable = False
        object.__setattr__(self, "x0", start)

    def _read_limits(self, letter: str, size: int) -> tuple[Vector, Vector]:
        lower, upper = (getattr(self, f"{letter}_{side}") for side in ("lower", "upper"))
        if letter == "c" and lower is None and upper is None:
            lower = upper = 0.0
        return read_limits(lower, upper, size, (f"{letter}_lower of {self.name}", f"{letter}_upper"))

    @cached_property
    def limits(self) -> Limits:
        return Limits(*self._read_limits("x", self.n), *self._read_limits("c", self.m))

    @cached_property
    def has_limits(self) -> bool:
        """Whether there is a bound or an inequality, which not every method takes."""
        given = any(side is not None for side in (self.x_lower, self.x_upper, self.c_lower, self.c_upper))
        return given and (self.limits.has_bounds or self.limits.has_inequalities)

    @property
    def n(self) -> int:
        return self.x0.size

    @cached_property
    def m(self) -> int:
        return int(np.size(self.constraints(self.x0.copy())))

    def check(self) -> None:
        """Evaluate everything at x0. Raises InputError if a shape is wrong."""
        x, n, m = self.x0.copy(), self.n, self.limits.c_lower.size
        found = {"constraints": (np.shape(self.constraints(x)), (m,)), "jacobian": (np.shape(self.jacobian(x)), (m, n))}
        if self.gradient:
            found["gradient"] = np.shape(self.gradient(x)), (n,)
        if self.sample:
            found["sample"] = np.shape(self.sample(x, np.random.default_rng(0))), (n,)
        for name, (shape, expected) in found.items():
            if shape != expected:
                raise InputError(f"`{name}` of {self.name} returns shape {shape}; it must return {expected}.")


def repeat_last_constraint(problem: Problem) -> Problem:
    """The same problem, uncompiled, with a Jacobian that is rank deficient everywhere."""
    if problem.m == 0:
        return problem
    rows = np.append(np.arange(problem.m), problem.m - 1)

    def jacobian(x: Vector) -> Any:
        matrix = problem.jacobian(x)
        if isinstance(matrix, LinearOperator):
            return sparse.linalg.aslinearoperator(sparse.eye_array(problem.m, format="csr")[rows]) @ matrix
        return (sparse.csr_array(matrix) if sparse.issparse(matrix) else np.asarray(matrix))[rows]

    return replace(
        problem,
        constraints=lambda x: np.asarray(problem.constraints(x))[rows],
        jacobian=jacobian,
        preconditioner=None,
        definition=problem.definition + "+repeated",
        kernels=None,
        c_lower=problem.limits.c_lower[rows],
        c_upper=problem.limits.c_upper[rows],
    )
