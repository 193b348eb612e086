"""Reads `method` and `options`."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from itsqp_exp.engine.settings import Budget, Settings
from itsqp_exp.errors import InputError, suggest
from itsqp_exp.parameters import Count, NonNegative, check_fields
from itsqp_exp.solvers.method import Method
from itsqp_exp.solvers.registry import make_method, method_class


@dataclass
class Options:
    """The options that every method takes; docs/minimize.md explains them."""

    maxiter: Budget = 10_000
    sample_budget: Budget | None = None
    seed: int = 0
    scale: bool = False
    disp: object = False
    trace: str = "log"
    constraint_tol: NonNegative | None = None
    check_samples: Count | None = None
    check_derivatives: bool = True
    preconditioner: object = None
    finish: str = "own"
    sampled_constraints: bool = False

    def __post_init__(self) -> None:
        check_fields(self)

    def settings(self) -> Settings:
        same: dict[str, Any] = {
            name: getattr(self, name) for name in ("sample_budget", "seed", "scale", "trace", "finish")
        }
        return Settings(noise=0.0, early_stop=False, iterations=self.maxiter, **same)


def read_options(
    method: str | type[Method] | None, options: Mapping[str, Any], tol: float | None
) -> tuple[Method, Options]:
    cls = method if isinstance(method, type) and issubclass(method, Method) else method_class(str(method or "auto"))
    if not cls.compilable and cls.__module__.startswith("itsqp_exp."):
        raise InputError(f"method={method!r} is a baseline for sweeps; call scipy.optimize.minimize for it.")
    common, own = ([field.name for field in fields(kind)] for kind in (Options, cls))
    for key in options:
        if key not in common + own:
            raise InputError(f"options has the unknown key {key!r}. {suggest(key, common + own)}")
    parameters = {key: value for key, value in options.items() if key in own}
    if tol is not None and cls.stops_at_tol:
        parameters.setdefault("tol", tol)
    return make_method(cls, **parameters), Options(**{key: value for key, value in options.items() if key in common})
