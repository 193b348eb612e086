"""What `minimize` returns."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from itsqp_exp.native.record import Matrix, Vector
from itsqp_exp.verdict.error_bars import ErrorBars

if TYPE_CHECKING:  # SciPy's class has no types, and would let any attribute pass.
    OptimizeResult = dict[str, Any]
else:
    from scipy.optimize import OptimizeResult


class HistoryColumns(Protocol):
    """A row for each traced iterate; docs/results.md explains the columns."""

    x: Matrix
    iteration: Vector
    gradient_samples: Vector
    objective: Vector
    infeasibility: Vector
    jtc_norm: Vector
    rank: Vector
    tau: Vector
    alpha: Vector
    beta: Vector
    u_norm: Vector
    v_norm: Vector

    def __getitem__(self, column: str) -> NDArray[np.float64]: ...


class Result(OptimizeResult):
    """SciPy's result with error bars; docs/minimize.md explains the fields. It holds none of the caller's functions."""

    x: Vector
    fun: float | None
    success: bool
    status: str
    message: str
    algorithm: str
    samples_needed: int | None
    multipliers: Vector
    bound_multipliers: Vector
    active_constraints: NDArray[np.int64]
    active_bounds: NDArray[np.int64]
    constr_violation: float
    constraint_values: Vector
    constraint_standard_errors: Vector
    kkt_error: float
    kkt_standard_error: float
    rank: int | None
    nit: int
    nfev: int
    njev: int
    capped_solves: int
    history: HistoryColumns

    _error_bars: ErrorBars

    def __init__(self, error_bars: ErrorBars, fields: Mapping[str, object]) -> None:
        super().__init__(fields)
        object.__setattr__(self, "_error_bars", error_bars)  # Not one of the fields.

    def confidence_interval(self, level: float = 0.95) -> tuple[Vector, Vector]:
        """Lower and upper ends, between which each entry of the solution lies with this probability.

        If the run has not settled, or the solution is not isolated, they are the bounds, and a RuntimeWarning says
        why. Raises InputError unless 0 < level < 1.
        """
        return self._error_bars.interval(level)

    def __reduce__(self) -> tuple[type["Result"], tuple[ErrorBars, dict[str, object]]]:
        return Result, (self._error_bars, dict(self))
