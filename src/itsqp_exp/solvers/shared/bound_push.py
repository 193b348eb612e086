"""Moves a starting point off its bounds, as IPOPT does (Wächter and Biegler, 2006)."""

import numpy as np

from itsqp_exp.native.record import Vector
from itsqp_exp.solvers.iterate import Iterate

BOUND_PUSH = 0.01  # IPOPT's default.


def off_bounds(it: Iterate, share: float) -> Vector:
    """x, at least this share of the bounds' width from each; or of their size, or of 1, if that is less."""
    with np.errstate(invalid="ignore"):
        lower, upper = (
            np.where(
                np.isfinite(bound),
                bound + sign * share * np.minimum(it.x_upper - it.x_lower, np.maximum(1.0, abs(bound))),
                bound,
            )
            for bound, sign in ((it.x_lower, 1.0), (it.x_upper, -1.0))
        )
    return np.clip(it.x, lower, upper)
