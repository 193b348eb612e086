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
from itsqp_exp.problems import catalogue, graphs, loops, sif, tracing
from itsqp_exp.problems.catalogue import Name
from itsqp_exp.problems.limits import Limits
from itsqp_exp.problems.problem import Problem, repeat_last_constraint

log = logging.getLogger(__name__)

# S2MPJ's set-up time grows with the square of the size.
MAX_VARIABLES = 20_000


class Traced(NamedTuple):
    x0: Vector
    limits: Limits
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
    """S2MPJ's own object. Raises InputError unless it can be built and is within the size limit."""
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
    return problem


def reduction(name: Name, original: Any) -> sif.Reduction:
    sides: list[Any] = [getattr(original, side, ()) for side in ("clower", "cupper")]
    return sif.reduce(name, original.x0, Limits(original.xlower, original.xupper, *sides))


def uncompiled(name: Name, original: Any) -> Problem:
    """The problem as S2MPJ evaluates it, less its fixed variables."""
    reduced = reduction(name, original)
    free, whole, m = reduced.free, reduced.whole, reduced.shift.size
    has_objective = len(getattr(original, "objgrps", ())) > 0 or hasattr(original, "H")

    def jacobian(x: Vector) -> Any:
        matrix = sparse.csr_array(original.cJx(whole(x))[1] if m else (0, free.size))[:, free]
        return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= graphs.MAX_DENSE_ENTRIES else matrix

    return Problem(
        str(name),
        reduced.x0,
        lambda x: original.cx(whole(x)).ravel() - reduced.shift if m else np.zeros(0),
        jacobian,
        gradient=lambda x: original.fgx(whole(x))[1].ravel()[free] if has_objective else np.zeros(len(x)),
        objective=lambda x: float(np.asarray(original.fx(whole(x))).item()) if has_objective else 0.0,
        definition=definition(name),
        **reduced.limits.arguments(),
    )


def definition(name: Name) -> str:
    return digest("s2mpj", catalogue.source_file(name.base).read_bytes(), name.parameters)


def _trace(name: Name) -> Traced:
    original = instantiate(name)
    reduced, reference = reduction(name, original), uncompiled(name, original)
    x0, limits = reduced.x0, reduced.limits
    x = casadi.SX.sym("x", x0.size)
    symbols = iter(casadi.vertsplit(x))
    point = [next(symbols) if free else float(value) for free, value in zip(reduced.free, reduced.start, strict=True)]
    try:
        with np.errstate(all="ignore"):
            objective, groups = tracing.trace(original, point)
            constraints = casadi.vertcat(*groups) - reduced.shift
            # A guard against a construct that traces without an error, but wrongly.
            values = casadi.Function("values", [x], [casadi.vertcat(objective, constraints)])(x0)
            assert reference.objective is not None
            expected = np.append(reference.objective(x0), reference.constraints(x0))
        if not np.allclose(values.full().ravel(), expected, 1e-7, 1e-7, equal_nan=True):
            return Traced(x0, limits, None, "its traced values differ from S2MPJ's")
    except Exception as error:  # The element functions are arbitrary Python.
        return Traced(x0, limits, None, f"it cannot be traced ({error!r})")
    return Traced(x0, limits, graphs.serialize(x, objective, constraints))


def _repeat_in_graph(model: str) -> str:
    function = casadi.Function.deserialize(model)
    x = casadi.SX.sym("x", function.numel_in(0))
    objective, _, constraints = function(x, [])
    return graphs.serialize(x, objective, casadi.vertcat(constraints, constraints[-1]))


def _key(name: Name) -> str:
    code = source_digest(*(Path(file) for file in (__file__, loops.__file__, sif.__file__, tracing.__file__)))
    return digest(definition(name), casadi.__version__, code)


def traced(name: Name) -> Traced:
    """`model` is the argument of `graphs.from_serialized`, or None with the reason in `failure`."""
    return cached("s2mpj", _key(name), lambda: _trace(name))


def load(name: Name, redundant: bool = False) -> Problem:
    """The named problem; with `redundant`, its last constraint, if it has any, is repeated."""
    x0, limits, model, failure = traced(name)
    if model is None:
        log.warning("%s runs uncompiled, which is much slower: %s.", name, failure)
        problem = uncompiled(name, instantiate(name))
        return repeat_last_constraint(problem) if redundant else problem
    if not (redundant and limits.c_lower.size):
        return graphs.from_serialized(str(name), x0, model, 0, definition(name), **limits.arguments())
    repeated = cached("s2mpj", _key(name) + "+repeated", lambda: _repeat_in_graph(model))
    c_lower, c_upper = (np.append(side, side[-1]) for side in (limits.c_lower, limits.c_upper))
    arguments = limits._replace(c_lower=c_lower, c_upper=c_upper).arguments()
    return graphs.from_serialized(str(name), x0, repeated, 0, definition(name) + "+repeated", **arguments)
