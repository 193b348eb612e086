"""Loads S2MPJ problems: traced and compiled where possible, else through S2MPJ's own evaluation."""

import contextlib
import importlib.util
import io
import logging
import sys
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy import sparse

from itsqp_exp.errors import InputError
from itsqp_exp.files import digest, source_digest
from itsqp_exp.native.cache import cached
from itsqp_exp.native.record import Vector
from itsqp_exp.problems import catalogue, graphs, tracing
from itsqp_exp.problems.catalogue import Name
from itsqp_exp.problems.problem import Problem, repeat_last_constraint

log = logging.getLogger(__name__)

# S2MPJ's set-up time grows with the square of the size.
MAX_VARIABLES = 20_000


class Traced(NamedTuple):
    x0: Vector
    model: str | None
    failure: str = ""


def _module(name: str, path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    assert spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def instantiate(name: Name) -> Any:
    """S2MPJ's own object. Raises InputError unless it has equality constraints only and is within the size limit."""
    entry = catalogue.entries().get(name.base)
    if entry and (float(entry["m_ub"]) > 0 or float(entry["m_eq"]) == 0):
        raise unsupported(name, "inequality constraints" if float(entry["m_ub"]) > 0 else "no equality constraints")
    if "s2mpjlib" not in sys.modules:
        sys.modules["s2mpjlib"] = _module("s2mpjlib", catalogue.folder() / "src" / "s2mpjlib.py")
    original = getattr(_module(name.base, catalogue.source_file(name.base)), name.base)

    def limit_size(self: Any, attribute: str, value: Any) -> None:
        if attribute == "xnames" and len(value) > MAX_VARIABLES:
            raise InputError(
                f"{name} has more than {MAX_VARIABLES:,} variables, the limit for S2MPJ; pick a smaller size."
            )
        vars(self)[attribute] = value

    arguments = (catalogue.default_parameters(name.base) | dict(name.parameters)).values() if name.parameters else ()
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            problem = type(name.base, (original,), {"__setattr__": limit_size})(*arguments)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"S2MPJ cannot build {name} ({error!r}); pick a size that its SIF file offers.") from error
    if not getattr(problem, "m", 0):
        raise unsupported(name, "no equality constraints")
    check_limits(name, problem.clower, problem.cupper, problem.xlower, problem.xupper)
    return problem


def unsupported(name: Name, what: str) -> InputError:
    return InputError(f"{name} has {what}. Pick a problem with equality constraints only and no bounds.")


def check_limits(name: Name, c_lower: Vector, c_upper: Vector, x_lower: Vector, x_upper: Vector) -> None:
    """Refuse inequalities, and bounds that do not fix their variable. 1e20 counts as infinite."""
    if (c_lower != c_upper).any():
        raise unsupported(name, "inequality constraints")
    if ((x_lower != x_upper) & ((x_lower > -1e20) | (x_upper < 1e20))).any():
        raise unsupported(name, "bounds on its variables")
    if (x_lower == x_upper).all():
        raise unsupported(name, "no free variables")


def _free_and_start(original: Any) -> tuple[Any, Vector]:
    free = (original.xlower != original.xupper).ravel()
    return free, np.where(free, original.x0.ravel(), original.xlower.ravel()).astype(float)


def uncompiled(name: Name, original: Any) -> Problem:
    """The problem as S2MPJ evaluates it, less its fixed variables."""
    free, start = _free_and_start(original)
    has_objective = len(getattr(original, "objgrps", ())) > 0 or hasattr(original, "H")

    def whole(x: Vector) -> Vector:
        point = start.copy()
        point[free] = x
        return point

    def jacobian(x: Vector) -> Any:
        matrix = sparse.csr_array(original.cJx(whole(x))[1])[:, free]
        return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= graphs.MAX_DENSE_ENTRIES else matrix

    return Problem(
        str(name),
        start[free],
        lambda x: (original.cx(whole(x)) - original.clower).ravel(),
        jacobian,
        gradient=lambda x: original.fgx(whole(x))[1].ravel()[free] if has_objective else np.zeros(len(x)),
        objective=lambda x: float(np.asarray(original.fx(whole(x))).item()) if has_objective else 0.0,
        definition=definition(name),
    )


def definition(name: Name) -> str:
    return digest("s2mpj", catalogue.source_file(name.base).read_bytes(), name.parameters)


def _trace(name: Name) -> Traced:
    original = instantiate(name)
    free, start = _free_and_start(original)
    x = casadi.SX.sym("x", int(free.sum()))
    symbols = iter(casadi.vertsplit(x))
    try:
        with np.errstate(all="ignore"):
            point = [next(symbols) if is_free else float(value) for is_free, value in zip(free, start, strict=True)]
            objective, groups = tracing.trace(original, point)
            constraints = casadi.vertcat(*groups) - original.clower
            # A guard against a construct that traces without an error, but wrongly.
            values = casadi.Function("values", [x], [casadi.vertcat(objective, constraints)])(start[free])
            reference = uncompiled(name, original)
            assert reference.objective is not None
            expected = np.append(reference.objective(start[free]), reference.constraints(start[free]))
        if not np.allclose(values.full().ravel(), expected, 1e-7, 1e-7, equal_nan=True):
            return Traced(start[free], None, "its traced values differ from S2MPJ's")
    except Exception as error:  # The element functions are arbitrary Python.
        return Traced(start[free], None, f"it cannot be traced ({error!r})")
    return Traced(start[free], graphs.serialize(x, objective, constraints))


def _repeat_in_graph(model: str) -> str:
    function = casadi.Function.deserialize(model)
    x = casadi.SX.sym("x", function.numel_in(0))
    objective, _, constraints = function(x, [])
    return graphs.serialize(x, objective, casadi.vertcat(constraints, constraints[-1]))


def load(name: Name, redundant: bool = False) -> Problem:
    """The named problem; with `redundant`, its last constraint is repeated."""
    key = digest(definition(name), casadi.__version__, source_digest(Path(__file__), Path(tracing.__file__)))
    traced = cached("s2mpj", key, lambda: _trace(name))
    if traced.model is None:
        log.warning("%s runs uncompiled, which is much slower: %s.", name, traced.failure)
        problem = uncompiled(name, instantiate(name))
        return repeat_last_constraint(problem) if redundant else problem
    model = (
        cached("s2mpj", key + "+repeated", lambda: _repeat_in_graph(str(traced.model))) if redundant else traced.model
    )
    return graphs.from_serialized(str(name), traced.x0, model, 0, definition(name) + "+repeated" * redundant)
