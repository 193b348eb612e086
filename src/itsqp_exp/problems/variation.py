"""Finds out whether a constraint is random."""

from collections.abc import Callable
from typing import Any

import numpy as np

from itsqp_exp.native.record import Vector

CALLS = 3
# Threads may add up in another order from call to call. That changes a result by less than this many roundings.
ROUNDINGS = 100.0


def _differ(calls: list[Any], is_rough: bool) -> bool:
    rows = np.array([np.ravel(call) for call in calls])
    epsilon = np.finfo(np.float32 if is_rough or rows.dtype == np.float32 else float).eps
    with np.errstate(all="ignore"):
        return bool(np.any(np.ptp(rows.astype(float), axis=0) > ROUNDINGS * epsilon * np.abs(rows).max(axis=0)))


def varies(
    values: Callable[[Vector], Any], jacobian: Callable[[Vector], Any] | None, x: Vector, is_rough: bool = False
) -> bool:
    """Whether a few calls at x differ, in the values or the Jacobian. Rare events may go unseen."""
    if _differ([np.array(values(x.copy())) for _ in range(CALLS)], is_rough):
        return True
    if jacobian is None:
        return False
    direction = np.sqrt(np.arange(2.0, x.size + 2.0))
    return _differ([jacobian(x.copy()) @ direction for _ in range(CALLS)], is_rough)
