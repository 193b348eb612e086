"""Finds out whether a constraint is random."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from itsqp_exp.native.record import Vector

CALLS = 3
# Threads may add up in another order from call to call. That changes a result by less than this many roundings.
ROUNDINGS = 100.0


def _differ(calls: list[Any], terms: Callable[[], Any]) -> bool:
    """`terms` gives the size of what was added up, which cancels where a constraint is met."""
    rows = np.array([np.ravel(call) for call in calls], float)
    with np.errstate(all="ignore"):
        spread = np.ptp(rows, axis=0)
        if not np.any(spread > 0.0):
            return False
        is_single = np.array_equal(rows, rows.astype(np.float32))
        sizes = np.fmax(np.abs(rows).max(axis=0), np.ravel(terms()))
        return bool(np.any(spread > ROUNDINGS * np.finfo(np.float32 if is_single else float).eps * sizes))


def _terms(J: Any, p: Vector) -> Any:
    return (
        np.abs(J @ p) if isinstance(J, LinearOperator) else abs(J if sparse.issparse(J) else np.asarray(J)) @ np.abs(p)
    )


def varies(
    values: Callable[[Vector], Any], jacobian: Callable[[Vector], Any], x: Vector, is_given: bool = True
) -> bool:
    """Whether a few calls at x differ in the values, or in a Jacobian that `is_given`. Rare events may go unseen."""
    if _differ([np.array(values(x.copy())) for _ in range(CALLS)], lambda: _terms(jacobian(x.copy()), x)):
        return True
    p = np.sqrt(np.arange(2.0, x.size + 2.0))
    return is_given and _differ([jacobian(x.copy()) @ p for _ in range(CALLS)], lambda: _terms(jacobian(x.copy()), p))
