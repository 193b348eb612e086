"""Tells a problem without a minimum from a run that has merely not arrived, by following a feasible descent path."""

import numpy as np

from itsqp_exp.native.record import Vector
from itsqp_exp.verdict.black_box import BlackBox
from itsqp_exp.verdict.feasibility import most_violated
from itsqp_exp.verdict.functions import nan_if_undefined
from itsqp_exp.verdict.linearization import Linearization, TangentSpace

GROWTH, MAX_STEPS = 2.0, 100
LEAST_TAKEN = 0.6  # Of a step; if the constraints leave less, they block the path.
# The path ends so many times further out than it began; or, at an overflow, at least so many.
FAR, FAR_ENOUGH = 1e12, 1e4
NEGLIGIBLE = 1e-5  # A directional derivative below this share of its terms may come from the constraints' tolerance.
CORRECTIONS = 8  # Newton steps back onto the constraints after each step.
REPEATS, SIGNIFICANT = 10, 5.0  # Gradients at each point, and the standard errors at which their mean counts.
MAX_VARIABLES_TIMES_ROWS = 1_000_000  # Each correction factorizes the Jacobian.


def _restore_feasibility(problem: BlackBox, x: Vector, scales: Vector) -> Linearization | None:
    for _ in range(CORRECTIONS):
        x = problem.bounds.clip(x)
        if not (np.isfinite(x @ x) and np.isfinite(nan_if_undefined(problem.constraints.values)(x)).all()):
            return None
        point = Linearization(problem, x, problem.constraints.jacobian(x), np.maximum(scales, np.abs(x)))
        if not np.isfinite(point.row_norms).all():
            return None
        if most_violated(point, None) is None:
            return point
        x = x + point.scales * TangentSpace(point, point.at_lower | point.at_upper).normal_step(point.violations)
    return None


def _directional_derivative(problem: BlackBox, x: Vector, step: Vector, is_random: bool) -> float:
    """Zero if it is lost in the noise."""
    gradient = nan_if_undefined(problem.objective.gradient, x.size)
    terms = np.array([gradient(x) * step for _ in range(REPEATS if is_random else 1)])
    slopes = terms.sum(axis=1)
    error = SIGNIFICANT * slopes.std() / np.sqrt(REPEATS - 1) + NEGLIGIBLE * np.abs(terms[0]).sum()
    return 0.0 if abs(slopes.mean()) < error else float(slopes.mean())


def unbounded_direction(problem: BlackBox, x: Vector, step: Vector, is_random: bool) -> Vector | None:
    """Go on from x in ever longer steps, along the constraints, for as long as the objective falls.

    Returns the last step if it never rises. A derivative that tends to zero, as that of exp(-x) does, is no rise.
    """
    if not step.any() or x.size * problem.constraints.m > MAX_VARIABLES_TIMES_ROWS:
        return None
    scales = np.maximum(np.abs(x), np.abs(step))
    scales[scales == 0.0] = scales.max()
    start, descents, distance = x, 0, 0.0
    for steps in range(MAX_STEPS):
        # Noise makes some derivatives look negative, but not most of them.
        has_fallen = descents > (steps / 2 if is_random else 0)
        point = _restore_feasibility(problem, x + step, scales) if distance < FAR else None
        if point is None:
            return step if has_fallen and distance >= FAR_ENOUGH else None
        taken = point.x - x
        if not np.abs(taken / scales).max() >= LEAST_TAKEN * np.abs(step / scales).max():
            return None
        slopes = [_directional_derivative(problem, end, taken, is_random) for end in (x, point.x)]
        if not np.isfinite(slopes).all():
            return step if has_fallen and slopes[1] == -np.inf else None
        if max(slopes) > 0.0:
            return None
        descents += min(slopes) < 0.0
        x, step, distance = point.x, GROWTH * taken, np.abs((point.x - start) / scales).max()
    return None
