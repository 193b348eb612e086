"""Judges a final point from fresh gradient samples, with no true gradient."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from itsqp_exp.linalg.jacobian import Jacobian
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


class Stationarity(NamedTuple):
    kkt: float  # |P mean|_inf
    standard_error: float  # The largest over the entries of P mean.
    multipliers: Vector
    plausible: bool


def check_stationarity(
    sample: Callable[[Vector], Vector], x: Vector, J: Jacobian, samples: int, tolerance: float, scale: float
) -> Stationarity:
    """Whether |P mean| is within the noise, or within `tolerance` times the larger of |mean| and `scale`."""
    batch = -(-samples // GROUPS)
    mean, projected = np.zeros(x.size), np.zeros((GROUPS, x.size))
    for row in projected:
        group = sum((sample(x.copy()) for _ in range(batch)), np.zeros(x.size)) / batch
        mean += group / GROUPS
        J.project(group, row)
    residual, errors = projected.mean(axis=0), projected.std(axis=0, ddof=1) / np.sqrt(GROUPS)
    allowed = STANDARD_ERRORS * np.linalg.norm(errors) + tolerance * max(float(np.linalg.norm(mean)), scale)
    plausible = bool(np.isfinite(allowed) and np.linalg.norm(residual) <= allowed)
    return Stationarity(
        float(np.abs(residual).max()), float(errors.max()), -J.multipliers(mean, np.zeros(J.m)), plausible
    )
