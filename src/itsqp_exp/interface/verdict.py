"""Judges a final point from fresh gradient samples, with no true gradient."""

from typing import Any

import numpy as np

from itsqp_exp.interface.face import Face, Point
from itsqp_exp.interface.task import Task
from itsqp_exp.native.record import Vector
from itsqp_exp.scoring.criteria import Status

GROUPS = 20
STANDARD_ERRORS = 3.5

MESSAGES: dict[str, str] = {
    Status.CONVERGED: "The point is feasible, and stationary as far as the noise lets one tell. "
    "More iterations refine it.",
    "infeasible": "The constraints are not met yet. Raise maxiter, or use method='auto', which ends with normal steps.",
    "not_stationary": (
        "The point is feasible but not stationary. Raise maxiter, scale the variables alike, or pass hess."
    ),
    Status.INFEASIBLE_STATIONARY: "No nearby point violates the constraints less. "
    "Check whether they contradict each other, or start elsewhere.",
    Status.DIVERGED: "A NaN or an overflow ended the run; x is the last finite iterate. "
    "Lower beta, or use method='auto'. "
    "Check that the problem is bounded, and that its functions are defined near x.",
    Status.RANK_DEFICIENT: "This method needs a Jacobian of full rank. Use method='auto' or 'itsqp'.",
    "stopped": "The callback stopped the run before a solution was reached.",
}


def check_stationarity(task: Task, x: Vector, samples: int, tolerance: float, preconditioner: Any) -> Any:
    """The KKT error, its standard error, the multipliers, the active sides, and whether the point passes."""
    batch = -(-samples // GROUPS)
    groups = np.array([sum(task.objective.gradient(x) for _ in range(batch)) / batch for _ in range(GROUPS)])
    mean, scale = groups.mean(axis=0), min(1.0, float(np.linalg.norm(task.first_gradient)))
    point = Point(task, x, task.constraints.jacobian(x), np.ones(x.size), preconditioner)
    face = Face(point, point.allowed(-mean)[1])
    projected, y = np.array([face.project(group) for group in groups]), face.multipliers(mean)
    residual, errors = projected.mean(axis=0), projected.std(axis=0, ddof=1) / np.sqrt(GROUPS)
    allowed = STANDARD_ERRORS * np.linalg.norm(errors) + tolerance * max(float(np.linalg.norm(mean)), scale)
    plausible = bool(np.isfinite(allowed) and np.linalg.norm(residual) <= allowed)
    return float(np.abs(residual).max()), float(errors.max()), y, point.sides(y), plausible
