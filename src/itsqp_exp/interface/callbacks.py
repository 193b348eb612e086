"""Calls a callback in any of SciPy's three forms after each step."""

import inspect
from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult

from itsqp_exp.engine.loop import Loop
from itsqp_exp.errors import InputError
from itsqp_exp.interface.hints import Callback
from itsqp_exp.interface.objective import Objective


class IntermediateResult(OptimizeResult):
    """`fun` is evaluated when it is first read, since it may cost a pass over all the data."""

    def __init__(self, objective: Objective, **fields: object) -> None:
        super().__init__(fields, nfev=objective.nfev, njev=objective.njev)
        object.__setattr__(self, "_objective", objective)

    def __missing__(self, key: str) -> object:
        if key != "fun":
            raise KeyError(key)
        self[key] = self._objective.value(self.x) if self._objective.has_values else None
        return self[key]

    def __reduce__(self) -> tuple[type, tuple[dict[str, object]]]:
        return OptimizeResult, (dict(self, fun=self.fun),)


def read_callback(callback: Callback | None, objective: Objective) -> Callable[[Loop], bool]:
    """A function of the loop that returns True if the callback asks to stop."""
    if callback is None:
        return lambda loop: False
    if not callable(callback):
        raise InputError("callback must be a function.")
    try:
        parameters = dict(inspect.signature(callback).parameters)
    except (TypeError, ValueError):
        parameters = {}
    required = [p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]

    def state(loop: Loop) -> IntermediateResult:
        it = loop.it
        return IntermediateResult(
            objective, x=it.x.copy(), nit=it.k, constr_violation=float(loop.watcher.violation(it))
        )

    def call(loop: Loop) -> bool:
        try:
            if set(parameters) == {"intermediate_result"}:
                answer = callback(intermediate_result=state(loop))
            elif len(required) == 2:
                answer = callback(loop.it.x.copy(), state(loop))
            else:
                answer = callback(loop.it.x.copy())
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    return call
