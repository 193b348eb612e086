"""What `minimize` returns."""

from typing import Any

from scipy.optimize import OptimizeResult

from itsqp_exp.interface.error_bars import ErrorBars
from itsqp_exp.native.record import Vector


class Result(OptimizeResult):
    """SciPy's result with error bars; docs/minimize.md lists the fields. It holds none of the caller's functions."""

    def __init__(self, error_bars: ErrorBars, fields: dict[str, Any]) -> None:
        super().__init__(fields)
        object.__setattr__(self, "_error_bars", error_bars)  # Not one of the fields.

    def confidence_interval(self, level: float = 0.95) -> tuple[Vector, Vector]:
        """Lower and upper limits, between which each entry of the solution lies with this probability.

        If the run has not settled, or the solution is not isolated, they are the bounds, and a RuntimeWarning says
        why. Raises InputError unless 0 < level < 1.
        """
        return vars(self)["_error_bars"].interval(level)

    def __reduce__(self) -> Any:
        return Result, (vars(self)["_error_bars"], dict(self))
