"""Finds where a user's method keeps a second name for an array that an assignment then overwrites.

In NumPy, `old = it.x; it.x = it.x - step` leaves `old` as it was. On a record the assignment copies, so `old` moves
too. The code is read, not run, so this costs a solve nothing and covers branches that it has not taken.
"""

import ast
import inspect
from collections.abc import Iterable
from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from itsqp_exp.native.reasons import place
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.method import Method
from itsqp_exp.sources.fingerprint import definition, fingerprint
from itsqp_exp.sources.imports import is_ours

# Calls that return their last argument, and those that return a view of their first or of their object.
_RETURN_OUT = frozenset(
    "sample resample_at mean_gradient_at constraints_at times transpose_times project least_squares multipliers "
    "row_norms add_scaled scaled fill draw_normal".split()
)
_ARGUMENTS_WITH_OUT = {"copy": 2, "multiply": 3}
_VIEWS = frozenset("asarray ascontiguousarray atleast_1d ravel reshape view squeeze".split())
_KEEP = frozenset("append appendleft insert".split())
Places = frozenset[str]  # Attributes, as in "it.x" and "self.g".
NONE: Places = frozenset()


class _Function(NamedTuple):
    file: str
    node: ast.FunctionDef
    is_method: bool

    def place_of(self, node: ast.AST) -> str | None:
        if not (isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name)):
            return None
        names = [argument.arg for argument in self.node.args.args]
        if self.is_method and names[:1] == [node.value.id]:
            return f"self.{node.attr}"
        return f"it.{node.attr}" if node.value.id in names and node.attr in ("x", "c") else None

    def assignments(self) -> dict[str, int]:
        """The line of an `=` for each attribute that has one. `+=` changes the array in NumPy too."""
        in_place = {id(node.target) for node in ast.walk(self.node) if isinstance(node, ast.AugAssign)}
        stores = [node for node in ast.walk(self.node) if isinstance(getattr(node, "ctx", None), ast.Store)]
        found = [(self.place_of(node), node) for node in stores if id(node) not in in_place]
        return {name: getattr(node, "lineno", 0) for name, node in found if name}

    def callee(self, node: ast.AST) -> str:
        if not isinstance(node, ast.Call):
            return ""
        return (
            node.func.id if isinstance(node.func, ast.Name) else (self.place_of(node.func) or "").removeprefix("self.")
        )

    def returned_arguments(self, call: ast.Call) -> list[ast.expr]:
        """Those of a call's arguments that this function may return as they are."""
        returned = {
            ast.unparse(node.value) for node in ast.walk(self.node) if isinstance(node, ast.Return) and node.value
        }
        rebound = {
            ast.unparse(name) for line in self.node.body if isinstance(line, ast.Assign) for name in line.targets
        }
        pairs = zip(self.node.args.args[self.is_method :], call.args, strict=False)
        return [given for parameter, given in pairs if parameter.arg in returned - rebound]


class _AliasTracker:
    """Follows one function in order, with the attributes that each local name may stand for."""

    def __init__(self, function: _Function, functions: dict[str, _Function], arrays: dict[str, int]) -> None:
        self.function, self.functions, self.arrays = function, functions, arrays
        self.aliases: dict[str, tuple[Places, int]] = {}  # With the line that made the name.
        self.overwritten: dict[str, tuple[str, int]] = {}
        self.faults: list[str] = []

    def assigned_by(self, names: Iterable[str], seen: Places = NONE) -> Places:
        found: set[str] = set()
        for name in set(names) & set(self.functions) - seen:
            function = self.functions[name]
            found |= {*function.assignments()}
            found |= self.assigned_by(map(function.callee, ast.walk(function.node)), seen | {name})
        return frozenset(found)

    def places(self, node: ast.AST) -> Places:
        """The arrays whose memory this expression may be."""
        if (name := self.function.place_of(node)) in self.arrays:
            return frozenset([str(name)])
        if isinstance(node, ast.Call) and (own := self.functions.get(self.function.callee(node))):
            return NONE.union(*map(self.places, own.returned_arguments(node)))
        match node:
            case ast.Name(id=local):
                return self.aliases.get(local, (NONE, 0))[0]
            case ast.Subscript(value=base, slice=index):
                return frozenset(p for p in self.places(base) if isinstance(index, ast.Slice) or self.arrays[p] > 1)
            case ast.IfExp(body=first, orelse=second):
                return self.places(first) | self.places(second)
            case ast.Call(func=ast.Attribute(attr=call) | ast.Name(id=call), args=args, keywords=keywords):
                outs = [keyword.value for keyword in keywords if keyword.arg == "out"]
                outs += args[-1:] if call in _RETURN_OUT or len(args) == _ARGUMENTS_WITH_OUT.get(call) else []
                if outs:
                    return self.places(outs[0])
                if call in _VIEWS:
                    return self.places(getattr(node.func, "value", node.func)) or self.places((args or [node.func])[0])
        return NONE

    def add_fault(self, line: int, name: str, array: str) -> None:
        self.faults.append(_sentence(place(self.function.file, line), name, array))

    def keep(self, value: ast.AST, name: str) -> None:
        """The value outlives the step, with no array of its own to be copied into."""
        replaced = self.assigned_by(set(self.functions) - {"start"}) | {"it.c"}
        for part in value.elts if isinstance(value, ast.Tuple | ast.List) else [value]:
            for array in self.places(part) & replaced:
                self.add_fault(getattr(part, "lineno", 0), name, array)

    def overwrite(self, array: str) -> None:
        self.overwritten |= {name: (array, line) for name, (places, line) in self.aliases.items() if array in places}

    def read(self, tree: ast.AST) -> None:
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load) and node.id in self.overwritten:
                self.add_fault(self.overwritten[node.id][1], node.id, self.overwritten[node.id][0])
            if isinstance(node, ast.Call) and getattr(node.func, "attr", "") in _KEEP and node.args:
                self.keep(node.args[-1], "the item")
        for array in self.assigned_by(map(self.function.callee, ast.walk(tree))):
            self.overwrite(array)

    def assign(self, target: ast.expr, value: ast.expr) -> None:
        pairs = [(target, value)]
        if isinstance(target, ast.Tuple):
            parts = value.elts if isinstance(value, ast.Tuple) else [ast.Constant(0)] * len(target.elts)
            pairs = list(zip(target.elts, parts, strict=False))
        written: set[str] = set()
        for (left, right), places in zip(pairs, [self.places(right) for _, right in pairs], strict=True):
            name = self.function.place_of(left)
            for array in places & written:
                self.add_fault(left.lineno, f"the value for {ast.unparse(left)}", array)
            if isinstance(left, ast.Name):
                self.aliases[left.id] = places, left.lineno
                self.overwritten.pop(left.id, None)
            elif name in self.arrays and name not in places:
                written.add(str(name))
                self.overwrite(str(name))
            elif name and name not in self.arrays:
                self.keep(right, name)
            elif isinstance(left, ast.Subscript) and self.function.place_of(left.value) not in (None, *self.arrays):
                self.keep(right, ast.unparse(left))

    def run(self, lines: list[ast.stmt]) -> bool:
        """False if the lines never reach their end."""
        for line in lines:
            if isinstance(line, ast.Assign | ast.AnnAssign) and line.value:
                self.read(line.value)
                for target in line.targets if isinstance(line, ast.Assign) else [line.target]:
                    self.assign(target, line.value)
            elif isinstance(line, ast.If):
                self.read(line.test)
                self.either(line.body, line.orelse)
            elif isinstance(line, ast.For | ast.While):
                self.read(line.iter if isinstance(line, ast.For) else line.test)
                self.either(line.body, line.body * 2)  # A second round meets what the first has left.
            elif isinstance(line, ast.With | ast.Try):
                self.run(line.body)
            else:
                self.read(line)
                if isinstance(line, ast.Return | ast.Raise):
                    return False
        return True

    def either(self, *branches: list[ast.stmt]) -> None:
        before, aliases, overwritten = (self.aliases, self.overwritten), dict[str, Any](), dict[str, Any]()
        for branch in branches:
            self.aliases, self.overwritten = dict(before[0]), dict(before[1])
            if self.run(branch):
                aliases |= {name: alias for name, alias in self.aliases.items() if alias[0]}
                overwritten |= self.overwritten
        self.aliases, self.overwritten = aliases, overwritten


def _sentence(where: str, name: str, array: str) -> str:
    return (
        f"{where}: {name} is the same array as {array}, and assigning to {array} copies into that array, so {name} "
        "changes too, unlike in plain NumPy. Unless you mean that, take a `.copy()`."
    )


@lru_cache(maxsize=256)
def _faults(cls: type, arrays: tuple[tuple[str, int], ...], shared: tuple[tuple[str, str], ...]) -> str:
    members = [(name, member, True) for name, member in inspect.getmembers_static(cls, inspect.isfunction)]
    helpers = [(helper.__name__, helper, False) for helper in fingerprint(cls).helpers]
    functions = {
        name: _Function(member.__code__.co_filename, node, is_method)
        for name, member, is_method in helpers + members
        if not is_ours(member.__module__) and (node := definition(member.__code__))
    }
    start, faults = functions.pop("start", None), []
    for function in functions.values():
        tracker = _AliasTracker(function, functions, dict(arrays))
        tracker.run(function.node.body)
        faults += tracker.faults
    replaced = {"it.c", *(name for function in functions.values() for name in function.assignments())}
    for first, second in shared:
        if start and {first, second} & replaced:
            where = place(start.file, start.assignments().get(second, start.node.lineno))
            faults.append(_sentence(where, *((second, first) if first in replaced else (first, second))))
    return " ".join(dict.fromkeys(faults))


def alias_warning(method: Method, it: Iterate) -> str:
    """What to tell the author of a method that has just been started; mostly nothing."""
    cls: type = type(method)
    if is_ours(cls.__module__):
        return ""
    arrays = {"it.x": it.x, "it.c": it.c}
    arrays |= {f"self.{name}": value for name, value in vars(method).items() if type(value) is np.ndarray}
    shared = tuple((a, b) for a, b in combinations(arrays, 2) if np.shares_memory(arrays[a], arrays[b]))
    faults = _faults(cls, tuple((name, array.ndim) for name, array in arrays.items()), shared)
    return f"Warning: {cls.__name__} may give wrong numbers. {faults}" if faults else ""
