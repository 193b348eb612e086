"""The caller's problem, read and checked at its start, in the forms that the loop and the verdict take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from itsqp_exp.errors import InputError
from itsqp_exp.interface.arguments import matrix_function, read_bounds, read_start
from itsqp_exp.interface.constraints import Constraints
from itsqp_exp.interface.hints import BoundsArgument, ConstraintsArgument, GradientArgument, ObjectiveFunction
from itsqp_exp.interface.objective import Objective
from itsqp_exp.interface.sampled_constraints import SampledConstraints
from itsqp_exp.linalg.jacobians.matrices import NO_OPERATORS
from itsqp_exp.native.record import Vector
from itsqp_exp.problems.problem import Problem
from itsqp_exp.verdict.black_box import BlackBox, interior_start, require_finite_start
from itsqp_exp.verdict.functions import LinearMap


class UserProblem(NamedTuple):
    objective: Objective
    constraints: Constraints
    black_box: BlackBox  # For the verdict.

    def for_loop(
        self,
        gradient: Callable[[Vector, np.random.Generator], Vector],
        hessian: Callable[[Vector], LinearMap] | None,
        preconditioner: object,
    ) -> Problem:
        rows, bounds = self.constraints, self.black_box.bounds
        functions: dict[str, Any] = {"constraints": rows.values, "jacobian": rows.jacobian}
        if rows.is_sampled and rows.m:
            functions = {"constraint_sample": lambda x, rng: (rows.values(x), rows.jacobian(x))}
        return Problem(
            "minimize",
            self.black_box.x0,
            **functions,
            objective=self.objective.value if self.objective.has_values else None,
            sample=gradient,
            replayable=False,
            hessian=hessian,
            preconditioner=matrix_function(preconditioner, (), rows.m, "options['preconditioner']"),
            x_lower=bounds.lower,
            x_upper=bounds.upper,
            c_lower=rows.lower,
            c_upper=rows.upper,
        )

    def check_randomness(self, x: Vector) -> str:
        """The warning for a random constraint that was not declared so. A declared one must have its Jacobian."""
        rows = self.constraints
        with np.errstate(all="ignore"):
            blocks = rows.random_blocks(x)
        if not rows.is_sampled:
            return _undeclared_randomness(blocks[0].name) if blocks else ""
        for block in blocks:
            if not block.has_jac:
                raise InputError(f"{block.name} is random, so differences cannot give its Jacobian; give its `jac`.")
        if rows.m and isinstance(rows.jacobian(x), LinearOperator):
            raise InputError(NO_OPERATORS)
        return ""


def _undeclared_randomness(name: str) -> str:
    return (
        f"{name} changes from call to call at one point, but is taken to be exact, so the result cannot be trusted. If "
        "it is to hold in the mean, set options['sampled_constraints'] to True."
    )


def read_problem(
    fun: ObjectiveFunction | None,
    x0: ArrayLike,
    args: tuple[object, ...],
    jac: GradientArgument,
    bounds: BoundsArgument,
    constraints: ConstraintsArgument,
    is_sampled: bool,
) -> UserProblem:
    """A start outside the bounds is moved onto them, and off them if a function or derivative is not finite there."""
    start = read_start(x0)
    box = read_bounds(bounds, start.size)

    def starting_at(x: Vector) -> UserProblem:
        objective = Objective(fun, jac, args, x, box)
        rows = (SampledConstraints if is_sampled else Constraints)(constraints, x, box)
        return UserProblem(objective, rows, BlackBox(objective, rows.oracle(), box, x, objective.gradient(x)))

    problem = starting_at(box.clip(start))
    if (inside := interior_start(problem.black_box)) is not None:
        spent, problem = problem.objective, starting_at(inside)
        problem.objective.nfev += spent.nfev
        problem.objective.njev += spent.njev
    require_finite_start(problem.black_box)
    return problem
