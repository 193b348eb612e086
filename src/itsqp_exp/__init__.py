"""Stochastic optimization with equalities, inequalities and bounds: methods, and a pipeline to compare them."""

import importlib
from typing import Any

from itsqp_exp import compatibility

__version__ = "0.1.0"

# Loaded on first use, so that `import itsqp_exp` stays light.
_HOMES = {
    "InputError": "errors",
    "Iterate": "solvers.iterate",
    "Method": "solvers.method",
    "Problem": "problems.problem",
    "Refusal": "errors",
    "Settings": "engine.settings",
    "from_casadi": "problems.graphs",
    "jitable": "native.record",
    "Outcome": "scoring.outcome",
    "list_methods": "listings",
    "list_problems": "listings",
    "load_problem": "problems.sets",
    "load_results": "results.reading",
    "load_traces": "results.reading",
    "make_method": "solvers.registry",
    "minimize": "interface.minimize",
    "plot": "analysis.plotting",
    "scipy_method": "interface.minimize",
    "solve": "scoring.solve",
    "sweep": "runner.api",
}
__all__ = list(_HOMES)
compatibility.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
