"""Stochastic optimization with equalities, inequalities and bounds: methods, and a pipeline to compare them."""

import importlib
from typing import TYPE_CHECKING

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
compatibility.install()

if TYPE_CHECKING:
    from itsqp_exp.analysis.plotting import plot as plot
    from itsqp_exp.engine.settings import Settings as Settings
    from itsqp_exp.errors import InputError as InputError
    from itsqp_exp.errors import Refusal as Refusal
    from itsqp_exp.interface.minimize import minimize as minimize
    from itsqp_exp.interface.minimize import scipy_method as scipy_method
    from itsqp_exp.listings import list_methods as list_methods
    from itsqp_exp.listings import list_problems as list_problems
    from itsqp_exp.native.record import jitable as jitable
    from itsqp_exp.problems.graphs import from_casadi as from_casadi
    from itsqp_exp.problems.problem import Problem as Problem
    from itsqp_exp.problems.sets import load_problem as load_problem
    from itsqp_exp.results.reading import load_results as load_results
    from itsqp_exp.results.reading import load_traces as load_traces
    from itsqp_exp.runner.api import sweep as sweep
    from itsqp_exp.scoring.outcome import Outcome as Outcome
    from itsqp_exp.scoring.solve import solve as solve
    from itsqp_exp.solvers.iterate import Iterate as Iterate
    from itsqp_exp.solvers.method import Method as Method
    from itsqp_exp.solvers.registry import make_method as make_method
else:  # A type checker that saw `__getattr__` would accept any name.
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
