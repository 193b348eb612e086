"""The source on which a user's problems depend: their modules, and those they import, less any methods in them."""

import ast
import importlib.util
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from types import ModuleType

from itsqp_exp.files import code_digest, digest
from itsqp_exp.sources.imports import is_library_file, is_ours


def _defines(line: ast.stmt) -> set[str]:
    if isinstance(line, ast.FunctionDef | ast.ClassDef):
        return {line.name}
    if isinstance(line, ast.Import | ast.ImportFrom):
        return {(alias.asname or alias.name).partition(".")[0] for alias in line.names}
    if isinstance(line, ast.Assign) and all(isinstance(target, ast.Name) for target in line.targets):
        return {ast.unparse(target) for target in line.targets}
    return set()


def _used_by(start: Iterable[ast.stmt], lines: list[ast.stmt]) -> set[ast.stmt]:
    """These lines, and all that define a name which they mention, directly or not."""
    found, waiting = set(), list(start)
    while waiting:
        if (line := waiting.pop()) not in found:
            found.add(line)
            names = {node.id for node in ast.walk(line) if isinstance(node, ast.Name)}
            waiting += [other for other in lines if _defines(other) & names]
    return found


def _one_name_each(line: ast.stmt) -> list[ast.stmt]:
    if isinstance(line, ast.ImportFrom):
        return [ast.ImportFrom(line.module, [alias], line.level) for alias in line.names]
    is_script = isinstance(line, ast.If) and ast.unparse(line.test) == "__name__ == '__main__'"
    return [] if is_script else [line]


@cache
def _without_methods(module: ModuleType, method: type, wanted: frozenset[str]) -> ast.Module:
    """Read once in a process, so that it describes the code that was imported. `wanted` names are always kept."""
    tree = ast.parse(Path(str(module.__file__)).read_bytes())
    lines = [part for line in tree.body for part in _one_name_each(line)]
    classes = {name for name, value in vars(module).items() if isinstance(value, type) and issubclass(value, method)}
    theirs = _used_by((line for line in lines if _defines(line) & classes), lines)
    kept = _used_by((line for line in lines if line not in theirs or _defines(line) & wanted), lines)
    return ast.Module([line for line in lines if line in kept], [])


def _imports(tree: ast.Module) -> list[str]:
    """The names in import statements that may be modules."""
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = "." * node.level + (node.module or "")
            names += [base, *(f"{base}{'.' if node.module else ''}{alias.name}" for alias in node.names)]
    return names


def problem_code(roots: Iterable[str], factory: str, method: type) -> tuple[str, tuple[str, ...]]:
    """A digest of the named modules and of the user's own that they import, and the user's files among them.

    Subclasses of `method`, and what they alone use, are left out: editing them does not change a problem.
    """
    modules = [sys.modules.get(root) for root in roots]
    own = {module.__name__.partition(".")[0] for module in modules if module}
    found: dict[str, tuple[str, str]] = {}

    def visit(module: ModuleType | None, wanted: frozenset[str]) -> None:
        file = getattr(module, "__file__", None) or ""
        if module is None or module.__name__ in found or not (file.endswith(".py") and Path(file).is_file()):
            return
        is_foreign = module.__name__.partition(".")[0] not in own and is_library_file(file)
        if module not in modules and (is_foreign or is_ours(module.__name__)):
            return
        tree = _without_methods(module, method, wanted)
        found[module.__name__] = code_digest(ast.unparse(tree)), file
        mentioned = {getattr(node, "attr", None) or getattr(node, "name", "") for node in ast.walk(tree)}
        for name in _imports(tree):
            visit(sys.modules.get(importlib.util.resolve_name(name, module.__package__)), wanted | mentioned)

    for module in modules:
        visit(module, frozenset([factory]))
    files = tuple(file for name, (_, file) in sorted(found.items()) if not is_ours(name))
    return digest(*(text for _, (text, _) in sorted(found.items()))), files
