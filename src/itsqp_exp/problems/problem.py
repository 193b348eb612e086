"""The problem type."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from itsqp_exp.errors import InputError, notify_once
from itsqp_exp.native.kernel import MachineCode
from itsqp_exp.native.record import Vector
from itsqp_exp.problems.limits import Limits, read_limits
from itsqp_exp.problems.variation import varies


class Kernels(NamedTuple):
    """A problem as machine code. Each kernel takes (x, w), with w the problem's `draws` normal variables."""

    pattern: sparse.csr_array
    linear: bool
    draws: int
    constraints: MachineCode | None
    linearization: MachineCode | None  # c, and J's entries in the pattern's order
    objective: MachineCode | None
    gradient: MachineCode | None
    sample: MachineCode | None
    sampled_constraints: MachineCode | None = None  # The first two, for one w.
    sampled_linearization: MachineCode | None = None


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
    replayable:     False if `sample` or `constraint_sample` ignores rng, so that a draw cannot be repeated.
    hessian:        x -> the H of the tangential step; anything that supports `H @ p`.
    preconditioner: x -> a positive definite M near (J J')^-1, for iterative solves.
    definition:     text that changes when the problem does; part of a job's identity.
    x_lower, x_upper: bounds, outside which no function is called. A number or n of them; None is no bound.
    c_lower, c_upper: likewise for the constraints. With neither, all are equalities: constraints(x) = 0.
    constraint_sample: (x, rng) -> (values, Jacobian) of one sample, for constraints that hold in the mean. Methods
                    then see only this. `constraints` and `jacobian` are the true means, and measure errors; without
                    them a large batch does.
    pattern:        a CSR array with the entries of J that `constraint_noise` disturbs; by default, those it stores.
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
    constraint_sample: Callable[[Vector, np.random.Generator], Any] | None = None
    pattern: sparse.csr_array | None = field(default=None, repr=False)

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
        return int(np.size(self.constraints(self.x0.copy()) if self.has_true_constraints else self._first_sample()[0]))

    @property
    def has_true_constraints(self) -> bool:
        """False if the constraints are known only through `constraint_sample`."""
        return self.constraint_sample is None or self.constraints is not _no_constraints

    def _first_sample(self) -> tuple[Any, Any]:
        assert self.constraint_sample is not None
        pair = self.constraint_sample(self.x0.copy(), np.random.default_rng(0))
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise InputError(f"`constraint_sample` of {self.name} must return the pair (values, Jacobian).")
        return pair[0], pair[1]

    def first_linearization(self) -> tuple[Any, Any]:
        """c and J at x0; or one fixed sample of them, if that is all there is."""
        if self.has_true_constraints:
            return self.constraints(self.x0.copy()), self.jacobian(self.x0.copy())
        return self._first_sample()

    def check(self) -> None:
        """Evaluate everything at x0. Raises InputError if a shape is wrong, and warns of undeclared randomness."""
        x, n, m = self.x0.copy(), self.n, self.limits.c_lower.size
        found: dict[str, tuple[object, object]] = {}
        if self.has_true_constraints:
            c, J = self.first_linearization()
            found |= {"constraints": (np.shape(c), (m,)), "jacobian": (np.shape(J), (m, n))}
        if self.constraint_sample:
            found["constraint_sample"] = tuple(map(np.shape, self._first_sample())), ((m,), (m, n))
        if self.gradient:
            found["gradient"] = np.shape(self.gradient(x)), (n,)
        if self.sample:
            found["sample"] = np.shape(self.sample(x, np.random.default_rng(0))), (n,)
        for name, (shape, expected) in found.items():
            if shape != expected:
                raise InputError(f"`{name}` of {self.name} returns shape {shape}; it must return {expected}.")
        self.check_constraints()

    def check_constraints(self) -> None:
        """The part of `check` that draws no gradient, and that a solve needs."""
        if self.kernels is not None:
            return
        shapes = {"jacobian": np.shape(self.first_linearization()[1])} if self.has_true_constraints else {}
        shapes |= {"constraint_sample": np.shape(self._first_sample()[1])} if self.constraint_sample else {}
        for name, shape in shapes.items():
            if shape != (self.m, self.n):
                raise InputError(
                    f"`{name}` of {self.name} returns a Jacobian of shape {shape}, not {(self.m, self.n)}."
                )
        if self.has_true_constraints and varies(self.constraints, self.jacobian, self.x0):
            notify_once(
                f"The constraints of {self.name} change from call to call at one point, but `constraints` and "
                "`jacobian` must be exact. If they are to hold in the mean, give `constraint_sample` instead."
            )


def repeat_last_constraint(problem: Problem) -> Problem:
    """The same problem, uncompiled, with a Jacobian that is rank deficient everywhere."""
    if problem.m == 0:
        return problem
    rows = np.append(np.arange(problem.m), problem.m - 1)

    def repeated(matrix: Any) -> Any:
        if isinstance(matrix, LinearOperator):
            return sparse.linalg.aslinearoperator(sparse.eye_array(problem.m, format="csr")[rows]) @ matrix
        return (sparse.csr_array(matrix) if sparse.issparse(matrix) else np.asarray(matrix))[rows]

    changes: dict[str, Any] = {"pattern": None if problem.pattern is None else repeated(problem.pattern)}
    if problem.has_true_constraints:
        changes["constraints"] = lambda x: repeated(problem.constraints(x))
        changes["jacobian"] = lambda x: repeated(problem.jacobian(x))
    if sample := problem.constraint_sample:
        changes["constraint_sample"] = lambda x, rng: tuple(map(repeated, sample(x, rng)))
    return replace(
        problem,
        **changes,
        preconditioner=None,
        definition=problem.definition + "+repeated",
        kernels=None,
        c_lower=problem.limits.c_lower[rows],
        c_upper=problem.limits.c_upper[rows],
    )
