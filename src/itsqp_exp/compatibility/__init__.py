"""Names that a release has shown or saved, and what they are called now. No other module knows the old ones."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Modules that have moved, below `itsqp_exp`.
MODULES = {
    "solvers.outcome": "scoring.outcome",
    "solvers.settings": "engine.settings",
    "solvers.solve": "scoring.solve",
    "solvers.decomposition": "solvers.shared.decomposition",
    "solvers.lipschitz": "solvers.shared.lipschitz",
}

# Values of `solver.without`.
HEURISTICS = {
    "units": "variable_scaling",
    "surveys": "finite_differences",
    "secants": "bfgs_updates",
    "doubt": "eigenvalue_uncertainty",
    "pool": "gradient_averaging",
    "margins": "constraint_relaxation",
}


class _MovedModules:
    """Python's last resort for an import. It makes a module that forwards each name to the new one."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        return ModuleSpec(name, self) if package == "itsqp_exp" and module in MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = importlib.import_module(f"itsqp_exp.{MODULES[module.__name__.partition('.')[2]]}")
        vars(module).update({name: value for name, value in vars(home).items() if not name.startswith("__")})


def install() -> None:
    sys.meta_path.append(_MovedModules())
