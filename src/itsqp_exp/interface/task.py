"""The caller's problem, read and checked at its start."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from itsqp_exp.errors import InputError
from itsqp_exp.interface.arguments import read_bounds, read_start
from itsqp_exp.interface.box import Box
from itsqp_exp.interface.constraints import Constraints
from itsqp_exp.interface.objective import Objective
from itsqp_exp.native.record import Vector
from itsqp_exp.solvers.shared.feasibility import BOUND_PUSH


class Task(NamedTuple):
    objective: Objective
    constraints: Constraints
    box: Box
    x0: Vector
    first_gradient: Vector

    @property
    def lower(self) -> Vector:
        """The limits on (c, x)."""
        return np.append(self.constraints.lower, self.box.lower)

    @property
    def upper(self) -> Vector:
        return np.append(self.constraints.upper, self.box.upper)


def _complaint(task: Task) -> str:
    """What is not finite at the start, if anything."""
    if (rows := np.flatnonzero(~np.isfinite(task.constraints.values(task.x0)))).size:
        return f"{task.constraints.name(rows[0])} is not finite at x0; start where it is defined."
    if (entries := np.flatnonzero(~np.isfinite(task.first_gradient))).size:
        source = "The finite difference of fun" if task.objective.differences else "jac"
        return f"{source} is not finite at x0, in entry {entries[0]}; start where the objective is differentiable."
    return ""


def is_finite(J: Any) -> bool:
    return bool(np.isfinite(J.tocoo().data if sparse.issparse(J) else J @ np.ones(J.shape[1])).all())


def read_task(
    fun: Any,
    x0: Any,
    args: tuple[Any, ...],
    jac: Any,
    bounds: Any,
    constraints: Any,
    kind: type[Constraints] = Constraints,
) -> Task:
    """A start outside the bounds is moved onto them, and off them if a function or derivative is not finite there."""

    def starting_at(x: Vector) -> Task:
        objective, rows = Objective(fun, jac, args, x, box), kind(constraints, x, box)
        return Task(objective, rows, box, x, objective.gradient(x))

    x = read_start(x0)
    box = read_bounds(bounds, x.size)
    task = starting_at(x := box.clip(x))
    on_bound = (box.room(x) == 0.0) & (box.width > 0.0)
    if on_bound.any() and (_complaint(task) or not is_finite(task.constraints.jacobian(x))):
        push = BOUND_PUSH * np.minimum(box.width, np.maximum(1.0, np.abs(x))) * np.where(x == box.lower, 1.0, -1.0)
        spent, task = task.objective, starting_at(x + on_bound * push)
        task.objective.values += spent.values
        task.objective.gradients += spent.gradients
    if complaint := _complaint(task):
        raise InputError(complaint)
    return task
