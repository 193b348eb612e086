"""From the way a loop ended to a status. Nothing here needs the true gradient."""

import numpy as np

from itsqp_exp.criteria import FEASIBLE, Status
from itsqp_exp.engine.loop import NO_FULL_RANK, NOT_FINITE, RETURNED, Loop, Watcher
from itsqp_exp.linalg.vectors import add_scaled, norm
from itsqp_exp.native.record import Vector, jitable
from itsqp_exp.solvers.iterate import Iterate

LEAST_PROGRESS = 1e-3


@jitable
def is_infeasible_stationary(it: Iterate, infeasibility: float, work_n: Vector, work_m: Vector) -> bool:
    """Whether, to first order, no move as long as max(1, |x|), or no move at all, lowers |c| by 0.1%."""
    if infeasibility <= FEASIBLE:
        return False
    if it.has_limits:  # A move of that length costs this damped step as much as 0.1% gains it.
        damping = np.sqrt(LEAST_PROGRESS) * it.c_norm / max(1.0, norm(it.x))
        v = it.region.normal_step(damping, 0.0, work_n)
        return (
            it.violation_norm(add_scaled(it.c, 1.0, it.J.times(v, work_m), work_m))
            >= (1.0 - LEAST_PROGRESS) * it.c_norm
        )
    if norm(it.J.transpose_times(it.c, work_n)) * max(1.0, norm(it.x)) <= LEAST_PROGRESS * it.c_norm * it.c_norm:
        return True
    return norm(it.J.times(it.J.least_squares(it.c, work_n), work_m)) <= LEAST_PROGRESS * it.c_norm


def status_of(ending: int, stuck: bool, converged: bool) -> Status:
    if ending == NOT_FINITE:
        return Status.DIVERGED
    if ending == NO_FULL_RANK:
        return Status.RANK_DEFICIENT
    return Status.INFEASIBLE_STATIONARY if stuck else Status.CONVERGED if converged else Status.BUDGET


def effective_samples(loop: Loop[Watcher]) -> float:
    """The samples that the final point rests on, or 0 if the method cannot tell."""
    has_finished = loop.ending == RETURNED and not loop.averages
    return float(loop.method.effective_samples()) if has_finished else 0.0


def effective_constraint_samples(loop: Loop[Watcher]) -> float:
    """Likewise for sampled constraints."""
    is_known = loop.it.sampled and effective_samples(loop) > 0.0
    return min(loop.it.constraint_samples, loop.method.effective_constraint_samples()) if is_known else 0.0
