"""Runs an S2MPJ problem's own element and group functions on CasADi symbols."""

import builtins
import operator
from collections.abc import Callable
from contextvars import ContextVar
from copy import copy
from functools import cache, partial
from types import FunctionType, SimpleNamespace
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from itsqp_exp.problems import loops

MAX_BRANCH_DEPTH = 12
# A loop that runs until a test on a variable fails is unrolled this far. Where it needs more, its results are NaN.
MAX_ROUNDS = 100
_path: ContextVar[tuple[list[bool], list[Any]]] = ContextVar("path")


def _unwrap(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.item()
    return value.expression if isinstance(value, Symbol) else float(value)


class Symbol:
    """A scalar expression that acts like a float. Asking for its truth value follows one branch."""

    def __init__(self, expression: Any) -> None:
        self.expression = casadi.SX(expression)

    def item(self) -> "Symbol":
        return self

    def __bool__(self) -> bool:
        if self.expression.is_constant():
            return bool(float(self.expression))
        choices, conditions = _path.get()
        conditions.append(self.expression)
        if len(conditions) > MAX_BRANCH_DEPTH:
            raise NotImplementedError(f"more than {MAX_BRANCH_DEPTH} tests on a variable in a row")
        return choices[len(conditions) - 1] if len(conditions) <= len(choices) else True


def _lift(symbolic: Callable[..., Any], numeric: Callable[..., Any] | None = None) -> Callable[..., Any]:
    def apply(*args: Any) -> Any:
        if any(isinstance(a, np.ndarray) and a.size != 1 for a in args):
            return np.frompyfunc(apply, len(args), 1)(*(np.asarray(a) for a in args))
        values = [_unwrap(a) for a in args]
        return numeric(*args) if numeric and all(type(v) is float for v in values) else Symbol(symbolic(*values))

    return apply


for _name in ("add", "sub", "mul", "truediv", "pow"):
    _operation = getattr(operator, _name)
    setattr(Symbol, f"__{_name}__", _lift(_operation))
    setattr(Symbol, f"__r{_name}__", _lift(lambda a, b, operation=_operation: operation(b, a)))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg"):
    setattr(Symbol, f"__{_name}__", _lift(getattr(operator, _name)))


class _Magnitude(Symbol):
    """|x|. SIF files build smooth functions from it, and a bound or the start often puts x exactly at 0.

    CasADi's slope of 0 there would flatten sign(x) erf(|x|), and its infinite slope of |x|^0.85 would make that of
    x^2 |x|^0.85 NaN. So the first is 1 here, and the second 0.
    """

    def __init__(self, x: Symbol) -> None:
        super().__init__(casadi.if_else(x.expression < 0, -x.expression, x.expression))

    def __pow__(self, exponent: Any) -> Any:
        power = _lift(operator.pow)(self, exponent)
        is_root = isinstance(exponent, float) and 0.0 < exponent < 1.0
        return Symbol(casadi.if_else(self.expression == 0, 0.0, power.expression)) if is_root else power


def _absolute(x: Any) -> Any:
    if isinstance(x, np.ndarray) and x.dtype == object:
        return _absolute(x.item()) if x.size == 1 else np.frompyfunc(_absolute, 1, 1)(x)
    return _Magnitude(x) if isinstance(x, Symbol) else np.abs(x)


for _name, _operation in {"abs": _absolute, "pos": _lift(casadi.SX)}.items():
    setattr(Symbol, f"__{_name}__", _operation)

_FUNCTIONS = {name: name for name in "exp log log10 sqrt sin cos tan sinh cosh tanh sign floor ceil".split()} | {
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
    "maximum": "fmax",
    "minimum": "fmin",
}


class _NumPy:
    """What `import numpy as np` gives inside a traced function."""

    def zeros(self, shape: Any) -> Any:
        return np.full(shape, 0.0, dtype=object)

    def __getattr__(self, name: str) -> Any:
        numeric = getattr(np, name)
        if name in ("abs", "absolute"):
            return _absolute
        return _lift(getattr(casadi, _FUNCTIONS[name]), numeric) if name in _FUNCTIONS else numeric


def _import(name: str, *args: Any) -> Any:
    if name.startswith("scipy"):
        special = SimpleNamespace(erf=_lift(casadi.erf))
        return SimpleNamespace(special=special, erf=special.erf)
    return _NumPy() if name == "numpy" else builtins.__import__(name, *args)


def _first(value: Any) -> Any:
    return value.flat[0] if isinstance(value, np.ndarray) else value


def _choose(condition: Any, yes: Any, no: Any) -> Any:
    return yes if yes is no else Symbol(casadi.if_else(condition, _unwrap(yes), _unwrap(no)))


class _Exits:
    """The state of a loop at each place where it may end, which `loops.with_exits` reports."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self.exits: list[tuple[Any, list[Any]]] = []

    def _state(self, scope: dict[str, Any]) -> list[Any]:
        return [
            copy(value) if isinstance(value := scope.get(name, np.nan), np.ndarray) else value for name in self.names
        ]

    def stays(self, test: Any, scope: dict[str, Any]) -> bool:
        if not isinstance(test, Symbol) or test.expression.is_constant():
            return bool(test)
        self.exits.append((test.expression, self._state(scope)))
        return len(self.exits) < MAX_ROUNDS

    def merged(self, scope: dict[str, Any]) -> list[Any]:
        """The state at the first exit whose test fails."""
        state = self._state(scope)
        if len(self.exits) == MAX_ROUNDS:
            state = [np.nan] * len(state)
        for condition, earlier in reversed(self.exits):
            choose = np.frompyfunc(partial(_choose, condition), 2, 1)
            state = [choose(later, now) for later, now in zip(state, earlier, strict=True)]
        return state


def _on_symbols(function: Any) -> Callable[..., Any]:
    scope = {**function.__globals__, "np": _NumPy(), "to_scalar": _first, loops.EXITS: _Exits}
    scope["__builtins__"] = {**vars(builtins), "__import__": _import}
    return FunctionType(loops.with_exits(function.__code__), scope)


class _Traceable:
    """The `self` of a traced function: the problem's data, and its functions, which call each other, on symbols."""

    def __init__(self, problem: Any) -> None:
        self._problem = problem

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._problem, name)
        if isinstance(value, FunctionType):
            value = vars(self)[name] = _on_symbols(value)
        return value


def _all_branches(function: Callable[..., Any], args: tuple[Any, ...], choices: list[bool]) -> Any:
    """The value of `function(*args)`, with an if_else for each test on a symbol after the given choices."""
    conditions: list[Any] = []
    _path.set((choices, conditions))
    try:
        value = _unwrap(function(*args))
    except UnboundLocalError:  # SIF has no `else`, so choices that contradict each other assign nothing.
        value = np.nan
    for depth in range(len(conditions) - 1, len(choices) - 1, -1):
        other = [*choices, *[True] * (depth - len(choices)), False]
        value = casadi.if_else(conditions[depth], value, _all_branches(function, args, other))
    return value


def _entry(problem: Any, table: str, index: int) -> Any:
    values = getattr(problem, table, ())
    return values[index] if index < len(values) else None


def trace(problem: Any, x: list[Any]) -> tuple[Any, list[Any]]:
    """The objective and the constraint groups at `x`, a list of SX scalars and floats."""
    problem.getglobs()
    symbolic = _Traceable(problem)
    linear = sparse.csr_array(problem.A) if hasattr(problem, "A") else sparse.csr_array((0, len(x)))

    def row_times_x(matrix: sparse.csr_array, row: int) -> Any:
        span = range(matrix.indptr[row], matrix.indptr[row + 1]) if row < matrix.shape[0] else ()
        return sum(float(matrix.data[k]) * x[matrix.indices[k]] for k in span)

    @cache
    def element(index: int) -> Any:
        variables = np.array([[Symbol(x[int(j)])] for j in problem.elvar[index]], dtype=object)
        return _all_branches(getattr(symbolic, problem.elftype[index]), (symbolic, 1, variables, index), [])

    def group(index: int) -> Any:
        constant, elements, weights, kind, scale = (
            _entry(problem, table, index) for table in ("gconst", "grelt", "grelw", "grftype", "gscale")
        )
        value = row_times_x(linear, index) - (0.0 if constant is None else _unwrap(constant))
        for place, member in enumerate(() if elements is None else elements):
            value = value + (1.0 if weights is None else _unwrap(weights[place])) * element(int(member))
        if kind not in (None, "TRIVIAL"):
            value = _all_branches(getattr(symbolic, kind), (symbolic, 1, Symbol(value), index), [])
        return value if scale is None or abs(scale) <= 1e-15 else value / _unwrap(scale)

    objective = sum(group(int(index)) for index in getattr(problem, "objgrps", ()))
    if hasattr(problem, "H"):
        quadratic = sparse.csr_array(problem.H)
        objective = objective + 0.5 * sum(x[i] * row_times_x(quadratic, i) for i in range(quadratic.shape[0]))
    return objective, [group(int(index)) for index in getattr(problem, "congrps", ())]
