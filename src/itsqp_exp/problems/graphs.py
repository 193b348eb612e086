"""Problems given as CasADi expressions, which run compiled."""

import logging
import operator
from dataclasses import replace
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from itsqp_exp.errors import InputError
from itsqp_exp.files import digest, source_digest
from itsqp_exp.native.cache import cached
from itsqp_exp.native.kernel import can_run_machine_code
from itsqp_exp.native.lowering import lower
from itsqp_exp.native.record import Vector
from itsqp_exp.problems.limits import portable_bytes
from itsqp_exp.problems.problem import Kernels, Problem

log = logging.getLogger(__name__)

# Past this size a problem runs uncompiled, on sparse matrices.
MAX_INSTRUCTIONS = 3_000_000
# `jacobian(x)` returns an array up to this many entries, and a CSR matrix beyond.
MAX_DENSE_ENTRIES = 40_000
PROBE_REACHES = (0.01, 0.3, 3.0, 100.0)


def _entries(c: Any, x: Any, shape: casadi.Sparsity) -> Any:
    """Those of J by row, in a pattern that holds the transpose."""
    return casadi.SX(casadi.vertcat(*casadi.project(casadi.jacobian(c, x).T, shape).nonzeros()))


def _derive(model: casadi.Function) -> tuple[dict[str, casadi.Function], sparse.csr_array, bool]:
    """The functions behind `Kernels`, the Jacobian's pattern and whether it is constant."""
    x, w = casadi.SX.sym("x", model.numel_in(0)), casadi.SX.sym("w", model.numel_in(1))
    sampled, expected, c, *mean = model(x, w)
    forms = {"sampled_": c} if mean else {"": c}
    if mean and mean[0].numel():
        forms[""] = mean[0]
    shape = reduce(operator.add, (casadi.jacobian_sparsity(form, x).T for form in forms.values()))
    pattern = sparse.csr_array((np.ones(shape.nnz()), shape.row(), shape.colind()), shape=(c.numel(), x.numel()))
    outputs: dict[str, list[Any]] = {}
    for prefix, form in forms.items():
        entries = _entries(form, x, shape)
        outputs |= {f"{prefix}constraints": [form], f"{prefix}linearization": [form, entries]}
    if expected.numel():
        outputs |= {"objective": [expected], "gradient": [casadi.gradient(expected, x)]}
    if w.numel() and (not expected.numel() or casadi.depends_on(sampled, w)):
        outputs["sample"] = [casadi.gradient(sampled, x)]
    functions = {
        name: casadi.Function(name, [x, w], [casadi.densify(casadi.SX(value)) for value in values], {"cse": True})
        for name, values in outputs.items()
    }
    return functions, pattern, not casadi.depends_on(entries, x)


def _prepare(model: casadi.Function) -> tuple[dict[str, str], sparse.csr_array, Kernels | str]:
    """The serialized functions, the pattern, and the kernels or the reason that there are none."""
    functions, pattern, linear = _derive(model)
    serialized = {name: function.serialize() for name, function in functions.items()}
    size = sum(function.n_instructions() for function in functions.values())
    if size > MAX_INSTRUCTIONS:
        return serialized, pattern, f"it is larger than {MAX_INSTRUCTIONS:,} instructions"
    if not can_run_machine_code():
        return serialized, pattern, ""
    try:
        code = {name: lower(function) for name, function in functions.items()}
    except NotImplementedError as error:
        return serialized, pattern, str(error)
    return serialized, pattern, Kernels(pattern, linear, model.numel_in(1), *map(code.get, Kernels._fields[3:]))


class _Evaluator:
    """(x, w) -> the last output of one function. CasADi's evaluator is built on first use, in each process."""

    def __init__(self, serialized: str) -> None:
        self.serialized = serialized

    def __reduce__(self) -> tuple[Any, ...]:
        return _Evaluator, (self.serialized,)

    @cached_property
    def built(self) -> tuple[Any, ...]:
        function = casadi.Function.deserialize(self.serialized)
        return function, *function.buffer()

    def __call__(self, x: Any, w: Vector | None = None) -> Vector:
        return self.outputs(x, w)[-1]

    def outputs(self, x: Any, w: Vector | None = None) -> list[Vector]:
        function, buffer, run = self.built
        inputs = np.ascontiguousarray(x, dtype=np.float64), np.zeros(function.numel_in(1)) if w is None else w
        if inputs[0].shape != (function.numel_in(0),):
            raise InputError(f"x has shape {inputs[0].shape}; this problem needs ({function.numel_in(0)},).")
        outputs = [np.empty(function.nnz_out(k)) for k in range(function.n_out())]
        for setter, arrays in ((buffer.set_arg, inputs), (buffer.set_res, outputs)):
            for k, array in enumerate(arrays):
                if array.size:
                    setter(k, array.data)
        run()
        return outputs


def from_serialized(name: str, x0: Any, model: str, draws: int, definition: str, **limits: Any) -> Problem:
    """The problem of a serialized function (x, w) -> (sampled objective, expected objective or empty, c).

    If c is random, a fourth output holds its mean, or nothing.
    """
    key = digest(model, casadi.__version__, source_digest(Path(__file__)), can_run_machine_code())
    serialized, pattern, kernels = cached("graphs", key, lambda: _prepare(casadi.Function.deserialize(model)))
    if isinstance(kernels, str) and kernels:
        log.warning("%s runs uncompiled: %s.", name, kernels)
    evaluate = {function: _Evaluator(text) for function, text in serialized.items()}

    places = pattern.tocoo().coords

    def matrix(entries: Vector) -> Any:
        if pattern.shape[0] * pattern.shape[1] > MAX_DENSE_ENTRIES:
            return sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)
        array = np.zeros(pattern.shape)
        array[places] = entries
        return array

    def constraint_sample(x: Vector, rng: np.random.Generator) -> tuple[Vector, Any]:
        c, entries = evaluate["sampled_linearization"].outputs(x, rng.standard_normal(draws))
        return c, matrix(entries)

    rows: dict[str, Any] = {"constraint_sample": constraint_sample} if "sampled_constraints" in evaluate else {}
    if "constraints" in evaluate:
        rows |= {"constraints": evaluate["constraints"], "jacobian": lambda x: matrix(evaluate["linearization"](x))}
    return Problem(
        name,
        x0,
        **rows,
        gradient=evaluate.get("gradient"),
        objective=(lambda x: float(evaluate["objective"](x)[0])) if "objective" in evaluate else None,
        sample=(lambda x, rng: evaluate["sample"](x, rng.standard_normal(draws))) if "sample" in evaluate else None,
        definition=definition,
        kernels=None if isinstance(kernels, str) else kernels,
        pattern=pattern,
        **limits,
    )


def _column(kind: type, rows: Any) -> Any:
    return casadi.vec(kind(casadi.vertcat(*(rows or ())) if rows is None or isinstance(rows, list | tuple) else rows))


def serialize(
    x: Any, objective: Any, constraints: Any, w: Any = None, expected: Any = None, expected_constraints: Any = None
) -> str:
    """The argument of `from_serialized`, from SX or MX expressions."""
    kind = type(x)
    w = kind.sym("w", 0) if w is None else w
    c, mean = _column(kind, constraints), _column(kind, expected_constraints)
    if not casadi.depends_on(kind(objective), w):
        expected = objective
    outputs = [kind(objective), kind(0, 1) if expected is None else kind(expected), c]
    if casadi.depends_on(casadi.vertcat(casadi.vec(outputs[1]), mean), w):
        raise InputError("`expected` and `expected_constraints` are means over w, so they must not depend on it.")
    if mean.numel() not in (0, c.numel()):
        raise InputError(f"`expected_constraints` has {mean.numel()} rows; `constraints` has {c.numel()}.")
    if casadi.depends_on(c, w):
        outputs.append(mean)
    if outputs[0].numel() != 1:
        raise InputError(f"`objective` must be a scalar; its shape is {outputs[0].shape}.")
    text: str = casadi.Function("model", [x, w], outputs).expand().serialize()
    return text


def _behaviour(model: str, problem: Problem) -> str:
    """A digest of the bounds, and of the model's values at seeded points near and far within the bounds.

    The model's serialization would not do: it changes with CasADi's version.
    """
    function, rng = casadi.Function.deserialize(model), np.random.default_rng(0)
    start, limits, values = problem.x0, problem.limits, []
    shares = np.random.default_rng(1)

    def within_bounds(x: Vector) -> Vector:
        # Clipping alone would probe only the corners of a small box.
        clipped = np.clip(x, limits.x_lower, limits.x_upper)
        return np.where(clipped == x, x, start + shares.uniform(0.1, 0.9, x.size) * (clipped - start))

    for reach in PROBE_REACHES:
        relative, absolute = reach * rng.standard_normal((2, start.size))
        for x in map(within_bounds, (start * (1.0 + relative), start + absolute, np.abs(start + absolute))):
            values += [output.full().ravel() for output in function(x, rng.standard_normal(function.numel_in(1)))]
    return digest(portable_bytes(np.concatenate(values)) + limits.as_bytes())


def from_casadi(
    name: str,
    x: Any,
    objective: Any,
    constraints: Any = None,
    x0: Any = None,
    w: Any = None,
    expected: Any = None,
    *,
    x_lower: Any = None,
    x_upper: Any = None,
    c_lower: Any = None,
    c_upper: Any = None,
    expected_constraints: Any = None,
) -> Problem:
    """A problem that runs compiled, from CasADi expressions in the symbol vector `x`.

    The objective and the constraints may depend on a symbol vector `w` of independent standard normal variables. The
    constraints then hold in the mean, and each of their samples has a w of its own. `expected` and
    `expected_constraints` are the means; without them, errors are estimated from a large batch.
    The bounds are those of `Problem`: without `c_lower` and `c_upper`, the constraints, if any, equal zero.
    """
    if x0 is None:
        raise InputError(f"{name} has no start; give x0=..., with {x.numel()} entries.")
    if np.size(x0) != x.numel():
        raise InputError(f"x0 of {name} has {np.size(x0)} entries; x has {x.numel()}.")
    model = serialize(x, objective, constraints, w, expected, expected_constraints)
    limits = {"x_lower": x_lower, "x_upper": x_upper, "c_lower": c_lower, "c_upper": c_upper}
    problem = from_serialized(name, x0, model, 0 if w is None else w.numel(), "", **limits)
    return replace(problem, definition=_behaviour(model, problem))
