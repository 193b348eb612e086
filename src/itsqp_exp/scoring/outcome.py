"""What a solve returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from itsqp_exp.criteria import FEASIBLE, Status, is_solved, stationary
from itsqp_exp.engine.loop import NOT_FINITE, Loop
from itsqp_exp.engine.settings import Settings
from itsqp_exp.errors import notify_once
from itsqp_exp.native.record import Vector
from itsqp_exp.scoring.endings import effective_constraint_samples, effective_samples, status_of
from itsqp_exp.scoring.monitor import Monitor
from itsqp_exp.scoring.targets import targets
from itsqp_exp.solvers.registry import algorithm_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Outcome:
    """One solve. docs/results.md explains the columns: all but `x`, `best_x`, `trace` and the effective samples."""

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
    # A vector for each column, and the matrix "x" with a row for each iterate.
    trace: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    kkt_target: float = np.nan
    refused: bool = False
    traceback: str = ""
    effective_samples: float = 0.0  # Those that the final point rests on, if the method knows.
    verdict: str = ""
    has_interval: bool = False
    coverage: float = np.nan
    interval_width: float = np.nan
    constraint_samples: int = 0
    feasibility_target: float = FEASIBLE
    effective_constraint_samples: float = 0.0
    algorithm: str = ""

    def __repr__(self) -> str:
        errors = f"final_kkt={self.final_kkt:.3g}, final_infeasibility={self.final_infeasibility:.3g}"
        message = f", message={self.message!r}" if self.message else ""
        return f"Outcome({self.status!r}, solved={self.solved}, iterations={self.iterations}, {errors}{message}, ...)"

    def trace_table(self) -> "pd.DataFrame":
        """The trace as a pandas DataFrame, with the columns of `load_traces`; each cell of `x` is a vector."""
        import pandas as pd

        table = pd.DataFrame({name: column for name, column in self.trace.items() if name != "x"})
        table = table.astype({name: "int64" for name in ("iteration", "gradient_samples", "rank") if name in table})
        return table.assign(x=list(self.trace.get("x", ())))

    def plot(self) -> "Figure":
        """A Matplotlib figure of the errors along the run."""
        from itsqp_exp.analysis.plotting import plot

        return plot(self)


def outcome_of(loop: Loop[Monitor], settings: Settings, compiled: bool, seconds: float, message: str = "") -> Outcome:
    """Of a loop that has ended."""
    it, monitor, history = loop.it, loop.watcher, loop.watcher.history
    finite = loop.ending != NOT_FINITE
    trace = history.columns() | {"kkt": monitor.traced_kkt[: history.rows]}
    target, feasible = targets(loop, settings, finite)
    solved = finite and is_solved(monitor.infeasibility, monitor.kkt, target, feasible)
    stuck = monitor.stuck and monitor.infeasibility > feasible
    status = status_of(loop.ending, stuck, is_solved(monitor.infeasibility, monitor.kkt, stationary(target), feasible))
    solved_rows = is_solved(trace["infeasibility"], trace["kkt"], target, feasible)
    # With sampled constraints the whole target is known only now, and so only the traced iterates can be held to it.
    first_solved = trace["gradient_samples"][solved_rows & it.sampled].min(initial=monitor.samples_to_solve)
    if monitor.model.is_random and history.rows and solved_rows[0]:
        name = monitor.model.problem.name
        notify_once(f"The start of {name} already counts as solved: its samples are too noisy for this budget.")
    sums = monitor.sum_jtc_squared, monitor.sum_c, monitor.sum_lagrangian_squared
    means = [(total / max(1, it.k) if finite else np.inf) if settings.diagnostics else np.nan for total in sums]
    return Outcome(
        status=status.value,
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
        refused=status == Status.RANK_DEFICIENT,
        samples_to_solve=min(float(first_solved), float(it.samples) if solved else np.inf),
        kkt_estimated=not monitor.model.has_gradient or monitor.it.sampled,
        min_rank=history.min_rank,
        jacobian_products=it.J.products + it.trial_J.products - (history.products if monitor.it is it else 0),
        factorizations=it.J.factorizations + it.trial_J.factorizations,
        capped_solves=loop.method.capped_solves,
        mean_jtc_squared=means[0],
        mean_c=means[1],
        mean_lagrangian_squared=means[2],
        compiled=compiled,
        seconds=seconds,
        message=message,
        x=monitor.method_model.unscaled_point(loop.final_x()),
        best_x=monitor.best_x,
        trace=trace,
        effective_samples=effective_samples(loop),
        constraint_samples=loop.constraint_samples,
        feasibility_target=feasible,
        effective_constraint_samples=effective_constraint_samples(loop),
        algorithm=algorithm_of(loop.method),
    )
