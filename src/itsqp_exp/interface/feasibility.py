"""Whether a point meets the constraints, or sits where they cannot be met, in any units."""

import numpy as np
from scipy import sparse

from itsqp_exp.criteria import FEASIBLE
from itsqp_exp.interface.face import Point, scaled_jacobian
from itsqp_exp.linalg.jacobians.matrices import SMALL
from itsqp_exp.linalg.jacobians.operator import reciprocal
from itsqp_exp.native.record import Vector
from itsqp_exp.scoring.endings import LEAST_PROGRESS

# Of the allowance, for a method that ends with Newton steps: what those leave is not a matter of more steps.
RESTORED = 0.2
ROUNDING = 1e-12  # Of a row's limit, and of its violation at the start.
# Rows that contradict each other are held to the distance travelled, and after a far start to the point's own size,
# but to no less than these shares of the sizes.
LEAST_TRAVEL, LEAST_SIZE = 1e-3, 1e-6
# A move is hidden if it is over this share of a size, and this many times the distance from any single row.
FAR, AMPLIFIED = 1e-3, 1e3


def allowances(point: Point, share: float = 1.0) -> Vector:
    """The violation of each row that moving x by a millionth of its size explains, or that rounding does."""
    rows = point.task.constraints
    limits = np.abs(np.nan_to_num(np.where(point.violations > 0.0, rows.upper, rows.lower), posinf=0.0, neginf=0.0))
    return FEASIBLE * share * point.lengths[: point.m] + ROUNDING * (limits + rows.violations(point.task.x0))


def _is_least(point: Point, weights: Vector) -> bool:
    """Whether, to first order, no move of the variables' size, or no move at all, lowers the weighted violations."""
    violations, m = weights * point.violations, point.m
    weights = weights * ((violations != 0.0) | point.is_equality[:m])
    descent = -point.sizes * (point.J.T @ (weights * violations))
    is_blocked = (point.at_lower[m:] & (descent <= 0.0)) | (point.at_upper[m:] & (descent >= 0.0))
    length = np.linalg.norm(violations)
    if np.abs(descent[~is_blocked]).sum() <= LEAST_PROGRESS * length * length:
        return True
    J = scaled_jacobian(point.J, weights, point.sizes * ~is_blocked)
    removable = J.times(J.least_squares(violations, np.empty(point.x.size)), np.empty(m))
    return bool(np.linalg.norm(violations - removable) >= (1.0 - LEAST_PROGRESS) * length)


def is_stuck(point: Point) -> bool:
    """Any weights at which the violations are least show that they cannot all be lowered; methods use these two."""
    lengths = point.lengths[: point.m]
    return _is_least(point, np.ones(point.m)) or (bool(lengths.all()) and _is_least(point, 1.0 / lengths))


def hidden_move(point: Point) -> tuple[int, float] | None:
    """The entry that meeting the rows exactly would move most, and how far, if their tiny violations hide that.

    It takes nearly dependent rows. A large sparse or matrix-free Jacobian's solves report those themselves.
    """
    m, n, lengths = point.m, point.x.size, point.lengths[: point.m]
    is_array = isinstance(point.J, np.ndarray) or (sparse.issparse(point.J) and m * n <= SMALL)
    if not (is_array and point.violations.any()) or point.task.constraints.rough:
        return None
    weights = reciprocal(lengths) * ((point.violations != 0.0) | point.is_equality[:m])
    distances = weights * point.violations
    step = np.abs(scaled_jacobian(point.J, weights, point.sizes).least_squares(distances, np.empty(n)))
    entry = int(np.argmax(step))
    is_hidden = step[entry] > max(FAR, AMPLIFIED * np.abs(distances).max())
    return (entry, float(step[entry] * point.sizes[entry])) if is_hidden else None


def violated_row(point: Point, tolerance: float | None, is_restored: bool = False) -> int | None:
    """The row that is furthest from being met, or None if the point is feasible. `tolerance` is in the rows' units."""
    violations = np.abs(point.violations)
    allowed = allowances(point, RESTORED if is_restored else 1.0) if tolerance is None else np.full(point.m, tolerance)
    if tolerance is None and (violations <= allowed).all():
        own_size = max(LEAST_SIZE, float(np.abs(point.x / point.sizes).max()))
        strict = allowances(point, RESTORED * min(own_size, max(LEAST_TRAVEL, point.travel())))
        allowed = strict if (violations > strict).any() and is_stuck(point) else allowed
    is_violated = ~(violations <= allowed)
    return int(np.argmax(np.where(is_violated, violations / allowed, 0.0))) if is_violated.any() else None
