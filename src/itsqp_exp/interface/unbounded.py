"""Tells a run that follows an endless descent from one that has merely not arrived."""

import numpy as np

from itsqp_exp.interface.differences import tentative
from itsqp_exp.interface.face import Face, Point
from itsqp_exp.interface.feasibility import violated_row
from itsqp_exp.interface.task import Task
from itsqp_exp.native.record import Vector

GROWTH, STRIDES = 2.0, 100
LEAST_TAKEN = 0.6  # Of a stride; if the limits leave less, they are in the way.
# The walk ends so many times further out than it began; or, at an overflow, at least so many.
FAR, FAR_ENOUGH = 1e12, 1e4
LEVEL = 1e-5  # A slope below this share of its terms may come from the slack in the constraints.
CORRECTIONS = 8  # Newton steps back onto the constraints after each stride.
REPEATS, CLEARLY = 10, 5.0  # Gradients at each point, and the standard errors at which their slope counts.
MAX_VARIABLES_TIMES_ROWS = 1_000_000  # Each correction factorizes the Jacobian.


def _on_constraints(task: Task, x: Vector, sizes: Vector) -> Point | None:
    for _ in range(CORRECTIONS):
        x = task.box.clip(x)
        if not (np.isfinite(x @ x) and np.isfinite(tentative(task.constraints.values)(x)).all()):
            return None
        point = Point(task, x, task.constraints.jacobian(x), np.maximum(sizes, np.abs(x)))
        if not np.isfinite(point.lengths).all():
            return None
        if violated_row(point, None) is None:
            return point
        held = point.at_lower | point.at_upper
        x = x + point.sizes * Face(point, held).normal_step(point.violations)
    return None


def _slope(task: Task, x: Vector, step: Vector, is_random: bool) -> float:
    """Along the step; zero if it is lost in the noise."""
    gradient = tentative(task.objective.gradient, x.size)
    terms = np.array([gradient(x) * step for _ in range(REPEATS if is_random else 1)])
    slopes = terms.sum(axis=1)
    doubt = CLEARLY * slopes.std() / np.sqrt(REPEATS - 1) + LEVEL * np.abs(terms[0]).sum()
    return 0.0 if abs(slopes.mean()) < doubt else float(slopes.mean())


def falls_forever(task: Task, x: Vector, step: Vector, is_random: bool) -> Vector | None:
    """Walk on from x in ever longer strides, along the constraints, for as long as the objective falls.

    Returns the last stride if it never rises. A slope that fades, as that of exp(-x) does, is no rise.
    """
    if not step.any() or x.size * task.constraints.m > MAX_VARIABLES_TIMES_ROWS:
        return None
    sizes = np.maximum(np.abs(x), np.abs(step))
    sizes[sizes == 0.0] = sizes.max()
    start, falls, distance = x, 0, 0.0
    for strides in range(STRIDES):
        # Noise makes some slopes look negative, but not most of them.
        has_fallen = falls > (strides / 2 if is_random else 0)
        point = _on_constraints(task, x + step, sizes) if distance < FAR else None
        if point is None:
            return step if has_fallen and distance >= FAR_ENOUGH else None
        taken = point.x - x
        if not np.abs(taken / sizes).max() >= LEAST_TAKEN * np.abs(step / sizes).max():
            return None
        slopes = _slope(task, x, taken, is_random), _slope(task, point.x, taken, is_random)
        if not np.isfinite(slopes).all():
            return step if has_fallen and slopes[1] == -np.inf else None
        if max(slopes) > 0.0:
            return None
        falls += min(slopes) < 0.0
        x, step, distance = point.x, GROWTH * taken, np.abs((point.x - start) / sizes).max()
    return None
