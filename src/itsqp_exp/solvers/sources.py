"""Finds the source code on which a method's numbers depend."""

import ast
import importlib.util
import sys
import sysconfig
from functools import cache
from pathlib import Path
from types import ModuleType

from itsqp_exp.files import source_digest

_PACKAGE = Path(__file__).parents[1]
_SHARED = [
    _PACKAGE / "linalg",
    *(_PACKAGE / "problems" / f"{name}.py" for name in ("models", "oracle")),
    *(
        _PACKAGE / "solvers" / f"{name}.py"
        for name in ("iterate", "loop", "method", "monitor", "outcome", "settings", "solve")
    ),
]
_LIBRARIES = [Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")]


@cache
def _imports(path: Path) -> list[str]:
    """The names in a file's import statements that may be modules."""
    names = []
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = "." * node.level + (node.module or "")
            names += [base, *(f"{base}{'.' if node.module else ''}{alias.name}" for alias in node.names)]
    return names


def reachable_files(*roots: str) -> list[Path] | None:
    """The files of the named modules, and of those they import, less other people's installed libraries.

    Of this package only `solvers` is followed. None if a root has no file, as in a notebook.
    """
    modules = [sys.modules.get(root) for root in roots]
    if not all(Path(getattr(module, "__file__", None) or "").is_file() for module in modules):
        return None
    own = {module.__name__.partition(".")[0] for module in modules if module} - {"itsqp_exp"}
    found: dict[str, Path] = {}

    def visit(module: ModuleType | None) -> None:
        path = Path(getattr(module, "__file__", None) or "")
        if module is None or module.__name__ in found or path.suffix != ".py":
            return
        if module.__name__.startswith("itsqp_exp"):
            if module not in modules and not module.__name__.startswith("itsqp_exp.solvers."):
                return
        elif module.__name__.partition(".")[0] not in own and any(path.is_relative_to(p) for p in _LIBRARIES):
            return
        found[module.__name__] = path
        for name in _imports(path):
            visit(sys.modules.get(importlib.util.resolve_name(name, module.__package__)))

    for module in modules:
        visit(module)
    return [found[name] for name in sorted(found)]


def method_source(cls: type) -> str | None:
    """A digest of the method, the user's modules that it imports, and the shared loop and linear algebra."""
    return _module_source(cls.__module__)


@cache
def _module_source(module: str) -> str | None:
    files = reachable_files(module)
    return None if files is None else source_digest(*_SHARED, *files)
