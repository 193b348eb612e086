"""A digest of all the code and values that a class or function reaches through its globals.

Numba freezes globals into machine code, so source text does not determine a program; and one file can hold
several methods, so a file says too much. Other people's installed libraries count by name alone.
"""

import ast
import contextlib
import dataclasses
import dis
import functools
import importlib
import importlib.util
import linecache
import sys
from collections.abc import Iterator, Mapping
from enum import Enum
from functools import cache
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from itsqp_exp.files import code_digest, digest
from itsqp_exp.sources.imports import core_version, is_core, is_library_file, is_ours

_PLAIN = (type(None), int, float, complex, str, bytes, range, slice, np.generic, np.dtype, Enum, PurePath)


class Fingerprint(NamedTuple):
    digest: str
    functions: tuple[FunctionType, ...]  # All of the user's, methods of classes included.
    helpers: tuple[FunctionType, ...]  # Those reached by a global name.
    files: tuple[str, ...]  # The user's.


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


@functools.lru_cache(maxsize=64)
def _definitions(file: str, text: str) -> dict[CodeType, ast.FunctionDef]:
    """The functions that this text defines, by their code."""
    try:
        tree = ast.parse(text)
        codes = list(_nested(compile(tree, file, "exec", dont_inherit=True)))
    except (SyntaxError, ValueError):
        return {}
    nodes = {
        (node.name, node.decorator_list[0].lineno if node.decorator_list else node.lineno): node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef)
    }
    return {code: nodes[key] for code in codes if (key := (code.co_name, code.co_firstlineno)) in nodes}


def definition(code: CodeType) -> ast.FunctionDef | None:
    """The syntax tree of the code that is loaded; None if its text is gone, or has been edited since."""
    for _ in range(2):
        if found := _definitions(code.co_filename, "".join(linecache.getlines(code.co_filename))).get(code):
            return found
        linecache.checkcache(code.co_filename)
    return None


@cache
def _read_code(code: CodeType) -> tuple[str, tuple[str, ...], tuple[str, ...], tuple[str, ...]]:
    """A digest that ignores comments and layout; the globals read; all names mentioned; the modules imported."""
    codes = list(_nested(code))
    steps = [step for part in codes for step in dis.get_instructions(part)]
    constants = [value for part in codes for value in part.co_consts if not isinstance(value, CodeType)]
    if node := definition(code):
        text = code_digest(ast.unparse(node))  # The same for every version of Python, unlike the bytecode.
    else:
        ordered = [sorted(map(repr, value)) if isinstance(value, frozenset) else value for value in constants]
        text = digest([(part.co_code, part.co_names) for part in codes], ordered)
    read, imported = ({step.argval for step in steps if step.opname == name} for name in ("LOAD_GLOBAL", "IMPORT_NAME"))
    mentioned = {name for part in codes for name in part.co_names} | {text for text in constants if type(text) is str}
    return text, tuple(sorted(read)), tuple(sorted(mentioned)), tuple(sorted(imported))


class _Walk:
    """Turns values into nested lists of text."""

    def __init__(self, roots: tuple[Any, ...], frozen_only: bool) -> None:
        self.frozen_only = frozen_only
        self.own_packages = {str(getattr(root, "__module__", "")).partition(".")[0] for root in roots}
        self.own_packages.discard("functools")
        self.seen: dict[Any, Any] = {}  # Holds the objects too, so that no id is used again.
        self.functions: list[FunctionType] = []
        self.helpers: list[FunctionType] = []
        self.files: dict[str, None] = {}

    def follows(self, module: str | None) -> bool:
        if is_ours(module):
            return str(module).startswith("itsqp_exp.solvers.") and not is_core(str(module))
        if module in ("__main__", "__mp_main__") or str(module).partition(".")[0] in self.own_packages:
            return True
        file = getattr(sys.modules.get(str(module)), "__file__", None)
        return module not in sys.builtin_module_names and not (file and is_library_file(file))

    def value(self, value: Any, names: tuple[str, ...] = ()) -> Any:
        """`names` are the attributes that the code at hand may read from a module."""
        if isinstance(value, _PLAIN):
            return repr(value)
        key = (id(value), names) if isinstance(value, ModuleType) else id(value)
        if key in self.seen:
            return list(self.seen).index(key)
        self.seen[key] = value
        if isinstance(value, np.ndarray):
            content = self.value(value.tolist()) if value.dtype.hasobject else digest(value.tobytes())
            return [str(value.dtype), value.shape, content]
        if isinstance(value, Mapping):
            return [[self.value(key), self.value(item, names)] for key, item in value.items()]
        if isinstance(value, list | tuple):
            return [getattr(value, "_fields", ()), *(self.value(item, names) for item in value)]
        if isinstance(value, set | frozenset):
            return sorted(repr(item) for item in value if isinstance(item, _PLAIN))
        if isinstance(value, ModuleType):
            return self.module(value, names)
        if isinstance(value, type):
            return self.cls(value)
        if isinstance(value, FunctionType):
            return self.function(value)
        return self.instance(value, names)

    def module(self, module: ModuleType, names: tuple[str, ...]) -> Any:
        if not self.follows(module.__name__):
            return module.__name__
        if (file := getattr(module, "__file__", None)) and not is_ours(module.__name__):
            self.files[file] = None
        return [[name, self.named(vars(module)[name], names)] for name in names if name in vars(module)]

    def named(self, value: Any, names: tuple[str, ...]) -> Any:
        if isinstance(value, FunctionType) and self.follows(value.__module__) and not is_ours(value.__module__):
            self.helpers.append(value)
        if self.frozen_only and isinstance(value, list | dict | set):
            return type(value).__name__
        return self.value(value, names)

    def cls(self, cls: type) -> Any:
        if not self.follows(cls.__module__):
            return [cls.__module__, cls.__qualname__]
        # Defaults are left out: they reach a job's identity as its parameters, and machine code as data.
        parameters = getattr(cls, "__dataclass_fields__", {}) and {field.name for field in dataclasses.fields(cls)}
        members = [
            [name, self.value(member)]
            for name, member in sorted(vars(cls).items())
            if name not in parameters and not name.startswith("_abc_") and self.is_written(name, member)
        ]
        return [cls.__name__, members, *map(self.value, cls.__bases__)]

    def is_written(self, name: str, member: Any) -> bool:
        """Whether a member of a class comes from its author, not from Python or @dataclass."""
        if not name.startswith("__"):
            return True
        member = getattr(member, "__wrapped__", member)
        file = member.__code__.co_filename if isinstance(member, FunctionType) else "<string>"
        return not (file.startswith("<string>") or is_library_file(file) or name.startswith("__annotate"))

    def function(self, function: FunctionType) -> Any:
        if not self.follows(function.__module__):
            return [function.__module__, function.__qualname__]
        if not is_ours(function.__module__):
            self.functions.append(function)
            self.files[function.__code__.co_filename] = None
        text, read, names, imported = _read_code(function.__code__)
        reached = {name: function.__globals__[name] for name in read if name in function.__globals__}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # A cell that is not filled yet.
                reached[name] = cell.cell_contents
        reached |= {name: importlib.import_module(name) for name in imported if self.is_users_module(name)}
        defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        return [text, self.value(defaults), [[name, self.named(value, names)] for name, value in reached.items()]]

    def is_users_module(self, name: str) -> bool:
        spec = name and name != "__main__" and importlib.util.find_spec(name.partition(".")[0])
        return bool(spec and spec.has_location and not is_ours(name) and not is_library_file(str(spec.origin)))

    def instance(self, value: Any, names: tuple[str, ...]) -> Any:
        if isinstance(value, property):
            return self.value(value.fget)
        if isinstance(value, MethodType):
            return self.value([value.__func__, value.__self__])
        if isinstance(value, functools.partial):
            return self.value([value.func, value.args, value.keywords])
        kind = type(value)
        if is_ours(kind.__module__) and kind.__name__ == "Problem":  # Its kernels come from its `definition`.
            return self.value([getattr(value, name) for name in kind.__dataclass_fields__ if name != "kernels"])
        if self.follows(kind.__module__) or kind is SimpleNamespace or kind.__name__ == "Namespace":
            return [self.value(kind), self.value(getattr(value, "__dict__", None), names)]
        if kind.__module__.startswith(("scipy.sparse", "pandas")) and hasattr(value, "shape"):
            parts = value.tocoo() if hasattr(value, "tocoo") else None
            return self.value([value.to_numpy()] if parts is None else [parts.shape, parts.data, *parts.coords])
        if wrapped := getattr(value, "__wrapped__", None):  # staticmethod, functools.cache, numba.njit
            return self.value(wrapped)
        return [kind.__name__, str(getattr(value, "__name__", ""))]


def fingerprint(*roots: Any, frozen_only: bool = False) -> Fingerprint:
    """`frozen_only` skips global lists, dicts and sets, which machine code cannot read and a step may keep growing."""
    walk = _Walk(roots, frozen_only)
    text = digest([walk.value(root) for root in roots])
    return Fingerprint(text, tuple(walk.functions), tuple(dict.fromkeys(walk.helpers)), tuple(walk.files))


def method_version(cls: type) -> str:
    """Changes with the method's code, the values that it reads, and the core that it runs on."""
    return digest(fingerprint(cls).digest, core_version())
