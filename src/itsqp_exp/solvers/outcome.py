"""What a solve returns."""

from dataclasses import dataclass, field

import numpy as np

from itsqp_exp.native.record import Vector
from itsqp_exp.scoring.criteria import is_solved
from itsqp_exp.solvers.loop import DIVERGED, RUNNING, STATUSES, Loop
from itsqp_exp.solvers.monitor import TRACE_COLUMNS
from itsqp_exp.solvers.settings import Settings


@dataclass(frozen=True)
class Outcome:
    """One solve. The fields above `x` are columns of the results; docs/results.md explains them."""

    status: str
    iterations: int = 0
    gradient_samples: int = 0
    best_iteration: int = 0
    best_infeasibility: float = np.inf
    best_kkt: float = np.inf
    final_infeasibility: float = np.inf
    final_kkt: float = np.inf
    final_objective: float = np.nan
    solved: bool = False
    samples_to_solve: float = np.inf
    kkt_estimated: bool = False
    min_rank: int = -1
    jacobian_products: int = 0
    factorizations: int = 0
    capped_solves: int = 0
    mean_jtc_squared: float = np.nan
    mean_c: float = np.nan
    mean_lagrangian_squared: float = np.nan
    compiled: bool = False
    seconds: float = 0.0
    message: str = ""
    x: Vector = field(default_factory=lambda: np.zeros(0))  # The final point, or the last finite one.
    best_x: Vector = field(default_factory=lambda: np.zeros(0))
    trace: dict[str, Vector] = field(default_factory=dict)  # TRACE_COLUMNS, and "x" with a row for each.
    kkt_target: float = np.nan
    refused: bool = False
    traceback: str = ""


def outcome_of(loop: Loop, settings: Settings, compiled: bool, seconds: float) -> Outcome:
    it, monitor = loop.it, loop.monitor
    assert loop.status != RUNNING
    finite = loop.status != DIVERGED
    if finite and monitor.measures and monitor.model.is_random and monitor.model.has_gradient:
        monitor.batch = min(monitor.batch, 200)
        monitor.estimate_gradient(it.x)  # For the variance of the problem's own samples.
    trace = dict(zip(TRACE_COLUMNS, monitor.trace[: monitor.rows].T, strict=True), x=monitor.points[: monitor.rows])
    target = settings.target(monitor.variance)
    solved = finite and is_solved(monitor.infeasibility, monitor.kkt, target)
    sums = monitor.sum_jtc_squared, monitor.sum_c, monitor.sum_lagrangian_squared
    means = [(total / max(1, it.k) if finite else np.inf) if settings.diagnostics else np.nan for total in sums]
    return Outcome(
        status=STATUSES[loop.status],
        iterations=it.k,
        gradient_samples=it.samples,
        best_iteration=monitor.best_iteration,
        best_infeasibility=float(monitor.best_infeasibility),
        best_kkt=float(monitor.best_kkt),
        final_infeasibility=float(monitor.infeasibility) if finite else np.inf,
        final_kkt=float(monitor.kkt) if finite else np.inf,
        final_objective=float(trace["objective"][-1]) if finite else np.nan,
        kkt_target=target,
        solved=bool(solved),
        refused=STATUSES[loop.status] == "rank_deficient",
        samples_to_solve=min(monitor.samples_to_solve, float(it.samples) if solved else np.inf),
        kkt_estimated=not monitor.model.has_gradient,
        min_rank=monitor.min_rank,
        jacobian_products=it.J.products + it._other_J.products - monitor.products,
        factorizations=it.J.factorizations + it._other_J.factorizations,
        capped_solves=loop.method.capped_solves,
        mean_jtc_squared=means[0],
        mean_c=means[1],
        mean_lagrangian_squared=means[2],
        compiled=compiled,
        seconds=seconds,
        x=it.x if finite else loop.previous_x,
        best_x=monitor.best_x,
        trace=trace,
    )
