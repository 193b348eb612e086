"""Names that a release has shown or saved, and what they are called now. No other package knows the old ones.

This module has those of modules and classes. `checkpoints` and `pickles` convert the PyTorch optimizer's saved state.
"""

import copy
import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

# Modules that have moved, below `itsqp_exp`.
MODULES = {
    "solvers.outcome": "scoring.outcome",
    "solvers.settings": "engine.settings",
    "solvers.solve": "scoring.solve",
    "solvers.decomposition": "solvers.shared.decomposition",
    "solvers.lipschitz": "solvers.shared.lipschitz",
    "torch.sampled_estimates": "torch.sampled.estimates",
}
# Names that a module no longer has, and where each is now. The module may still exist, be in MODULES, or be gone.
NAMES = {
    "interface.box.Box": "verdict.bounds.VariableBounds",
    "interface.error_bars.ErrorBars": "verdict.error_bars.ErrorBars",
    "torch.keeper.ConstraintWarning": "torch.backend.ConstraintWarning",
    "torch.keeper.Report": "torch.backend.Report",
    "torch.default.PacedAdam": "torch.default_optimizer.ScaledAdam",
    **dict.fromkeys(
        [
            "torch.choice.Choice",
            "torch.closures.Closures",
            "torch.copying.Portable",
            "torch.engine.MethodKeeper",
            "torch.exact.ExactKeeper",
            "torch.pull.Pull",
            "torch.routine.Routine",
            "torch.sampled.Path",
            "torch.sampled.SampledKeeper",
            "torch.sampled_estimates.Estimates",
            "torch.sampled_multipliers.Multipliers",
            "torch.survey.Survey",
            "torch.watch.Watch",
        ],
        "compatibility.pickles.PickledObject",
    ),
}
_PREFIX = "itsqp_exp."

# Values of `solver.without`.
HEURISTICS = {
    "units": "variable_scaling",
    "surveys": "finite_differences",
    "secants": "bfgs_updates",
    "doubt": "eigenvalue_uncertainty",
    "pool": "gradient_averaging",
    "margins": "constraint_relaxation",
}


def _import(module: str) -> ModuleType:
    return importlib.import_module(_PREFIX + module)


def _add_old_names(module: ModuleType) -> None:
    """Each is looked up on first use, so that it costs no import and closes no cycle."""
    own_lookup = vars(module).get("__getattr__")

    def lookup(name: str) -> object:
        if path := NAMES.get(f"{module.__name__.removeprefix(_PREFIX)}.{name}"):
            home, _, new_name = path.rpartition(".")
            return getattr(_import(home), new_name)
        if own_lookup:
            return own_lookup(name)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    setattr(module, "__getattr__", lookup)  # noqa: B010 (mypy refuses the assignment)


class _AliasLoader:
    """Runs a module that still exists, or copies the names of one that has moved. Then adds its old names."""

    def __init__(self, existing: ModuleSpec | None) -> None:
        self._existing = existing

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes an ordinary one."""

    def exec_module(self, module: ModuleType) -> None:
        if self._existing and self._existing.loader:
            module.__spec__, module.__loader__ = self._existing, self._existing.loader
            self._existing.loader.exec_module(module)
        elif home := MODULES.get(module.__name__.removeprefix(_PREFIX)):
            for name, value in vars(_import(home)).items():
                if not name.startswith("__"):
                    setattr(module, name, value)
        _add_old_names(module)


class _AliasFinder:
    """Python asks it first at each import. It answers only for the modules in the tables."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX):
            return None
        module = name.removeprefix(_PREFIX)
        if module not in MODULES and not any(old.rpartition(".")[0] == module for old in NAMES):
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _AliasFinder))
        existing = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if existing and existing.origin is None:  # A folder that holds nothing but stale bytecode.
            existing = None
        spec = copy.copy(existing) if existing else ModuleSpec(name, None)
        spec.loader = _AliasLoader(existing)  # type: ignore[assignment]  # importlib.abc would double the import time.
        return spec


def install() -> None:
    sys.meta_path.insert(0, _AliasFinder())
