"""Whether a point is feasible, or is an infeasible stationary point of the violation, in any units."""

import numpy as np
from scipy import sparse

from itsqp_exp.criteria import FEASIBLE
from itsqp_exp.linalg.jacobians.matrices import SMALL
from itsqp_exp.linalg.jacobians.operator import reciprocal
from itsqp_exp.native.record import Vector
from itsqp_exp.scoring.endings import LEAST_PROGRESS
from itsqp_exp.verdict.linearization import Linearization, scaled_jacobian

# Of the tolerance, for a method that ends with feasibility restoration: what that leaves is not a matter of more steps.
RESTORED_SHARE = 0.2
ROUNDING = 1e-12  # Of a constraint's bound, and of its violation at the start.
# For inconsistent constraints the tolerance shrinks with the scaled distance from the start, and after a far start
# with the scaled |x|, but by no more than these factors.
LEAST_DISTANCE, LEAST_MAGNITUDE = 1e-3, 1e-6
# Constraints are ill-conditioned if the scaled normal step is this long, and this many times that of any single one.
LONG_NORMAL_STEP, AMPLIFICATION = 1e-3, 1e3


def _tolerances(point: Linearization, share: float) -> Vector:
    """The violation of each constraint that a scaled step of `share` millionths explains, or that rounding does."""
    rows = point.problem.constraints
    bounds = np.abs(np.nan_to_num(np.where(point.violations > 0.0, rows.upper, rows.lower), posinf=0.0, neginf=0.0))
    return FEASIBLE * share * point.row_norms[: point.m] + ROUNDING * (bounds + rows.violations(point.problem.x0))


def _is_stationary(point: Linearization, weights: Vector) -> bool:
    """Whether, to first order, no step within the scales, or no step at all, lowers the weighted violations."""
    violations, m = weights * point.violations, point.m
    weights = weights * ((violations != 0.0) | point.is_equality[:m])
    descent = -point.scales * (point.J.T @ (weights * violations))
    is_blocked = (point.at_lower[m:] & (descent <= 0.0)) | (point.at_upper[m:] & (descent >= 0.0))
    length = np.linalg.norm(violations)
    if np.abs(descent[~is_blocked]).sum() <= LEAST_PROGRESS * length * length:
        return True
    J = scaled_jacobian(point.J, weights, point.scales * ~is_blocked)
    removable = J.times(J.least_squares(violations, np.empty(point.x.size)), np.empty(m))
    return bool(np.linalg.norm(violations - removable) >= (1.0 - LEAST_PROGRESS) * length)


def is_locally_infeasible(point: Linearization) -> bool:
    """Stationarity under any weights shows that the violations cannot all be lowered; methods use these two."""
    norms = point.row_norms[: point.m]
    return _is_stationary(point, np.ones(point.m)) or (bool(norms.all()) and _is_stationary(point, 1.0 / norms))


def amplified_normal_step(point: Linearization) -> tuple[int, float] | None:
    """The largest entry of the normal step, and its length, if nearly dependent constraints make it long.

    A large sparse or matrix-free Jacobian's solves report such constraints themselves.
    """
    m, n = point.m, point.x.size
    is_array = isinstance(point.J, np.ndarray) or (sparse.issparse(point.J) and m * n <= SMALL)
    if not (is_array and point.violations.any()) or point.problem.constraints.is_inexact:
        return None
    weights = reciprocal(point.row_norms[:m]) * ((point.violations != 0.0) | point.is_equality[:m])
    distances = weights * point.violations
    step = np.abs(scaled_jacobian(point.J, weights, point.scales).least_squares(distances, np.empty(n)))
    entry = int(np.argmax(step))
    is_amplified = step[entry] > max(LONG_NORMAL_STEP, AMPLIFICATION * np.abs(distances).max())
    return (entry, float(step[entry] * point.scales[entry])) if is_amplified else None


def most_violated(point: Linearization, tolerance: float | None, is_restored: bool = False) -> int | None:
    """The row that is furthest from being met, or None if the point is feasible. `tolerance` is in the rows' units."""
    violations, share = np.abs(point.violations), RESTORED_SHARE if is_restored else 1.0
    allowed = _tolerances(point, share) if tolerance is None else np.full(point.m, tolerance)
    if tolerance is None and (violations <= allowed).all():
        magnitude = max(LEAST_MAGNITUDE, float(np.abs(point.x / point.scales).max()))
        strict = _tolerances(point, RESTORED_SHARE * min(magnitude, max(LEAST_DISTANCE, point.distance_from_start())))
        allowed = strict if (violations > strict).any() and is_locally_infeasible(point) else allowed
    is_violated = ~(violations <= allowed)
    return int(np.argmax(np.where(is_violated, violations / allowed, 0.0))) if is_violated.any() else None
