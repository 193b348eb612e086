"""`minimize`, with the arguments and the result type of `scipy.optimize.minimize`."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult
from tqdm import tqdm

from itsqp_exp.criteria import Status
from itsqp_exp.engine.drive import run_uncompiled
from itsqp_exp.engine.loop import Loop
from itsqp_exp.engine.setup import build_loop
from itsqp_exp.errors import InputError, inexact_reports
from itsqp_exp.interface.arguments import read_hessian
from itsqp_exp.interface.callbacks import read_callback
from itsqp_exp.interface.domain import GradientWithinDomain
from itsqp_exp.interface.hints import (
    BoundsArgument,
    Callback,
    ConstraintsArgument,
    GradientArgument,
    HessianArgument,
    ObjectiveFunction,
)
from itsqp_exp.interface.options import Options, read_options
from itsqp_exp.interface.result import Result
from itsqp_exp.interface.user_problem import UserProblem, read_problem
from itsqp_exp.linalg.krylov import Identity
from itsqp_exp.native.record import Vector
from itsqp_exp.parameters import NonNegative, checked
from itsqp_exp.scoring.endings import effective_constraint_samples, effective_samples, status_of
from itsqp_exp.solvers.method import Method
from itsqp_exp.solvers.registry import algorithm_of, method_class
from itsqp_exp.verdict.functions import LinearMap, nan_if_undefined
from itsqp_exp.verdict.judge import FinishedRun, Verdict, VerdictOptions, judge
from itsqp_exp.verdict.messages import INCONCLUSIVE, Diagnosis


def minimize(
    fun: ObjectiveFunction | None,
    x0: ArrayLike,
    args: object = (),
    method: str | type[Method] | None = "auto",
    jac: GradientArgument = None,
    hess: HessianArgument = None,
    hessp: Callable[..., ArrayLike] | None = None,
    bounds: BoundsArgument = None,
    constraints: ConstraintsArgument = (),
    tol: float | None = None,
    callback: Callback | None = None,
    options: Mapping[str, object] | None = None,
) -> Result:
    """Minimize an expectation subject to bounds and constraints, which may be redundant.

    fun:         x -> a value; may be None. It is reported and checked against `jac`, or differenced without one.
    jac:         x -> one stochastic gradient; or True if `fun` returns (value, gradient).
    bounds:      `Bounds`, or a (lower, upper) pair for each variable. No function is called outside them.
    constraints: dicts, LinearConstraint or NonlinearConstraint, alone or in a list. They are exact, unless
                 options['sampled_constraints'] says that each call returns a sample, and that they hold in the mean.
    hess, hessp: the H of the tangential step, positive definite on the Jacobian's null space.
    tol:         the relative KKT error that counts as stationary when there is no noise; 1e-6.
    callback:    called after each step with x, with (x, state) or with `intermediate_result`; it stops
                 the run by returning True or raising StopIteration.
    options:     the fields of `Options`, and the method's parameters.

    docs/minimize.md lists the result's fields. Raises InputError, a ValueError, for bad arguments;
    exceptions from the caller's functions pass through.
    """
    args, tol = args if isinstance(args, tuple) else (args,), checked("tol", tol, NonNegative | None)
    chosen, common = read_options(method, options or {}, tol)
    with np.errstate(all="ignore"):
        problem = read_problem(fun, x0, args, jac, bounds, constraints, common.sampled_constraints)
    start = problem.black_box.x0
    hessian = read_hessian(hess, hessp, args, start.size)
    if hessian and not chosen.uses_hessian:
        raise InputError(f"method={method!r} does not use hess; leave it out, or use 'auto' or 'itsqp'.")
    if undeclared := problem.check_randomness(start):
        warnings.warn(undeclared, RuntimeWarning, stacklevel=2)

    inexact: list[str] = []
    with inexact_reports(inexact):
        output = _run(problem, chosen, hessian, callback, common)
    if not (undeclared or common.sampled_constraints) and (undeclared := problem.check_randomness(output.run.x)):
        warnings.warn(undeclared, RuntimeWarning, stacklevel=2)  # Noise that grows with x may vanish at the start.

    checks = VerdictOptions(tol, common.constraint_tol, common.check_samples, common.check_derivatives)
    with np.errstate(all="ignore"), inexact_reports(inexact):
        value = _final_value(problem, output)
        is_undefined = bool(value is not None and np.isnan(value) and np.isfinite(output.history["objective"][0]))
        run = output.run._replace(is_undefined=is_undefined)
        verdict = judge(problem.black_box, run, checks, output.preconditioner)
        result = _result(problem, output, value, verdict, undeclared, inexact)
    for text in filter(None, (verdict.warning, *inexact)):
        warnings.warn(text, RuntimeWarning, stacklevel=2)
    return result


class _LoopOutput(NamedTuple):
    """All that is kept of a loop, since the verdict needs its memory."""

    run: FinishedRun
    history: dict[str, Vector]
    preconditioner: Identity
    rank: int  # Of J at the final point; -1 if unknown.
    capped_solves: int
    algorithm: str
    choice_notice: str


def _run(
    problem: UserProblem,
    method: Method,
    hessian: Callable[[Vector], LinearMap] | None,
    callback: Callback | None,
    options: Options,
) -> _LoopOutput:
    objective, gradient = problem.objective, GradientWithinDomain(problem.objective)
    loop = build_loop(problem.for_loop(gradient, hessian, options.preconditioner), method, options.settings())
    it, method = loop.it, loop.method
    if objective.has_values and not objective.differences and method.rejects_undefined_points():
        gradient.restrict(problem.black_box.x0)
    was_stopped = _iterate(loop, read_callback(callback, objective), bool(options.disp))
    history, status = loop.watcher.columns(), status_of(loop.ending, stuck=False, converged=False)
    run = FinishedRun(
        loop.final_x().copy(),
        history["x"],
        it.samples,
        it.k,
        status,
        was_stopped=was_stopped,
        is_done=method.done,
        is_tuning_free=method.is_tuning_free,
        effective_samples=effective_samples(loop),
        effective_constraint_samples=effective_constraint_samples(loop),
    )
    rank = -1 if status == Status.DIVERGED or it.sampled else it.J.rank()
    return _LoopOutput(run, history, it.M, rank, method.capped_solves, algorithm_of(method), method.choice_notice())


def _iterate(loop: Loop, callback: Callable[[Loop], bool], shows_bar: bool) -> bool:
    """True if the callback has stopped the run."""

    def after_step(loop: Loop) -> bool:
        if loop.it.k <= bar.n:
            return False
        bar.update()
        bar.n = loop.it.k  # A disabled bar does not count.
        return callback(loop)

    with tqdm(total=loop.it.budget, disable=not shows_bar, unit="step") as bar:
        return run_uncompiled(loop, after_step)


def _final_value(problem: UserProblem, output: _LoopOutput) -> float | None:
    if not problem.objective.has_values:
        return None
    if output.run.status == Status.DIVERGED:  # The history need not hold the last finite iterate.
        return float(nan_if_undefined(problem.objective.value)(output.run.x))
    return float(output.history["objective"][-1])


def _result(
    problem: UserProblem,
    output: _LoopOutput,
    value: float | None,
    verdict: Verdict,
    undeclared: str,
    inexact: list[str],
) -> Result:
    rows, x, diagnosis, means = problem.constraints, output.run.x, verdict.diagnosis, verdict.constraint_means
    c, errors = (means.c, means.errors) if means else (rows.values(x), np.zeros(rows.m))
    if undeclared and diagnosis.status == Status.CONVERGED:
        diagnosis = Diagnosis(INCONCLUSIVE, "")
    sentences = undeclared, diagnosis.message, verdict.warning, *inexact, rows.remarks(), output.choice_notice
    fields = {
        "x": x.copy(),
        "fun": value,
        "success": diagnosis.status == Status.CONVERGED,
        "status": diagnosis.status,
        "message": " ".join(filter(None, sentences)),
        "algorithm": output.algorithm,
        "samples_needed": diagnosis.samples_needed,
        "multipliers": rows.as_given(verdict.multipliers[: rows.m]),
        "bound_multipliers": verdict.multipliers[rows.m :],
        "active_constraints": rows.as_given(verdict.active_signs[: rows.m]),
        "active_bounds": verdict.active_signs[rows.m :],
        "constr_violation": float(np.abs(c - np.clip(c, rows.lower, rows.upper)).max(initial=0.0)),
        "constraint_values": rows.as_given(c, np.nan),
        "constraint_standard_errors": rows.as_given(errors, np.nan),
        "kkt_error": verdict.kkt_error,
        "kkt_standard_error": verdict.kkt_standard_error,
        "rank": output.rank if output.rank >= 0 else None,
        "nit": output.run.steps,
        "nfev": problem.objective.nfev,
        "njev": problem.objective.njev,
        "capped_solves": output.capped_solves,
        "history": OptimizeResult(output.history),
    }
    return Result(verdict.error_bars, fields)


def scipy_method(method: str | type[Method] = "auto") -> Callable[..., Result]:
    """A value for `scipy.optimize.minimize(method=...)` that runs one of this package's methods."""
    if isinstance(method, str):
        method_class(method)
    named = ("args", "jac", "hess", "hessp", "bounds", "constraints", "tol", "callback")

    def custom(fun: Any, x0: ArrayLike, **keywords: Any) -> Result:
        arguments = {name: keywords.pop(name) for name in named if name in keywords}
        if type(fun).__name__ == "MemoizeJac":  # For jac=True. Its cache would turn a batch into one sample.
            fun, arguments["jac"] = fun.fun, True
        return minimize(fun, x0, method=method, options=keywords, **arguments)

    return custom
