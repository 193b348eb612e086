"""Whether the evidence is strong enough to tell, and how many samples would make it so.

A test passes any slope that the noise can hide. That is good enough if such a slope would hardly move the minimum,
or, where there is no single minimum to move, if it is negligible beside the problem's other gradients.
"""

import numpy as np

from itsqp_exp.criteria import FLOORS
from itsqp_exp.interface.curvature import CLEARLY, PRECISELY
from itsqp_exp.interface.evidence import Evidence
from itsqp_exp.native.record import Vector

# Of each variable's size. A hidden slope is ten floors, so this holds the standard errors of x to 3% of it.
PINNED = 0.3
NEGLIGIBLE_SLOPE = 0.02  # Of the gradient at the start, at x, or nearby.
NEARBY = 0.02  # Of the variables' sizes. It is small, since a stiff direction says little about a flat one.
# On the number of samples that is advised, which rests on noisy estimates; and where the curvature has not shown.
MARGIN, MARGIN_IF_UNSEEN = 2.0, 5.0


def _hidden(evidence: Evidence) -> Vector:
    """The slope that could hide along each principal direction."""
    V, scatter = evidence.curvature.directions, evidence.point.sizes * evidence.sample.scatter()
    return np.hypot(evidence.hidden_slope() * np.linalg.norm(scatter @ V.T, axis=0), np.sqrt(V**2 @ evidence.bias**2))


def _excess_as_slope(evidence: Evidence, hidden: Vector) -> float:
    """Of each gradient, only what exceeds its own noise counts; that at the start is a single sample."""
    curvature, noise = evidence.curvature, CLEARLY * evidence.point.sizes * evidence.sample.deviations()
    gradients = np.maximum(evidence.start_slopes - noise, np.abs(evidence.g) - noise / np.sqrt(evidence.sample.count))
    bends = curvature.values - CLEARLY * np.linalg.norm(curvature.errors, axis=0)
    scale = max(np.linalg.norm(np.maximum(0.0, gradients) * evidence.prober.face.free), NEARBY * bends.max())
    return float(hidden.max() / (NEGLIGIBLE_SLOPE * scale))


def _excess_as_move(evidence: Evidence, hidden: Vector, bends: Vector) -> float:
    curvature = evidence.curvature
    moves = np.sqrt(curvature.directions.T**2 @ (hidden / bends) ** 2) if curvature.is_whole else hidden / bends
    return float(moves.max() / max(PINNED, FLOORS * evidence.tolerance))


def suffices(evidence: Evidence) -> bool:
    hidden = _hidden(evidence)
    if not hidden.any() or _excess_as_slope(evidence, hidden) <= 1.0:
        return True
    values = evidence.curvature.values
    if evidence.is_isolated():
        return _excess_as_move(evidence, hidden, values) <= 1.0
    # On a line of minima, the curved directions may pin the point while the flat ones hide no slope.
    is_flat = values <= PRECISELY * np.linalg.norm(evidence.curvature.errors, axis=0)
    is_level = evidence.curvature.is_whole and _excess_as_slope(evidence, hidden * is_flat) <= 1.0
    return is_level and _excess_as_move(evidence, hidden, np.where(is_flat, np.inf, values)) <= 1.0


def samples_needed(evidence: Evidence) -> tuple[float, bool]:
    """For evidence that does not suffice; and whether that is a lower limit, since the curvature has not shown yet."""
    curvature, hidden = evidence.curvature, _hidden(evidence)
    errors = np.linalg.norm(curvature.errors, axis=0)
    bends = np.maximum(curvature.values - errors, errors)
    to_pin = max(_excess_as_move(evidence, hidden, bends), CLEARLY * float((errors / bends).max()))
    factor = max(1.0, float(np.fmin(to_pin, _excess_as_slope(evidence, hidden))))
    equivalent = (FLOORS / evidence.hidden_slope()) ** 2  # The run's samples, or fewer if the check had too few.
    is_least = not evidence.is_isolated()
    return (MARGIN_IF_UNSEEN if is_least else MARGIN) * max(evidence.spent, equivalent * factor**2), is_least
