"""`minimize`, with the arguments and the result type of `scipy.optimize.minimize`."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator
from tqdm import tqdm

from itsqp_exp.criteria import Status
from itsqp_exp.engine.drive import run_uncompiled
from itsqp_exp.engine.loop import Loop
from itsqp_exp.engine.setup import build_loop
from itsqp_exp.errors import InputError, inexact_reports
from itsqp_exp.interface import messages
from itsqp_exp.interface.arguments import matrix_function, read_hessian
from itsqp_exp.interface.callbacks import read_callback
from itsqp_exp.interface.constraints import Constraints
from itsqp_exp.interface.differences import tentative
from itsqp_exp.interface.domain import Domain
from itsqp_exp.interface.options import Options, read_options
from itsqp_exp.interface.result import Result
from itsqp_exp.interface.sampled_rows import SampledRows
from itsqp_exp.interface.task import Task, read_task
from itsqp_exp.interface.verdict import Demands, Run, judge
from itsqp_exp.linalg.jacobians.matrices import NO_OPERATORS
from itsqp_exp.native.record import Vector
from itsqp_exp.parameters import NonNegative, checked
from itsqp_exp.problems.problem import Problem
from itsqp_exp.scoring.endings import effective_constraint_samples, effective_samples, status_of
from itsqp_exp.solvers.method import Method
from itsqp_exp.solvers.registry import method_class


def _problem(task: Task, hessian: Any, options: Options) -> Problem:
    objective, constraints = task.objective, task.constraints
    rows: dict[str, Any] = {"constraints": constraints.values, "jacobian": constraints.jacobian}
    if options.sampled_constraints and constraints.m:
        rows = {"constraint_sample": lambda x, rng: (constraints.values(x), constraints.jacobian(x))}
    return Problem(
        "minimize",
        task.x0,
        **rows,
        objective=objective.value if objective.fun else None,
        sample=objective.gradient,
        replayable=False,
        hessian=hessian,
        preconditioner=matrix_function(options.preconditioner, (), constraints.m, "options['preconditioner']"),
        x_lower=task.box.lower,
        x_upper=task.box.upper,
        c_lower=constraints.lower,
        c_upper=constraints.upper,
    )


def _check_randomness(task: Task, x: Vector, options: Options) -> str:
    """The warning for a random constraint that was not declared so. A declared one must have its Jacobian."""
    with np.errstate(all="ignore"):
        blocks = task.constraints.random_blocks(x)
    if not options.sampled_constraints:
        return messages.undeclared(blocks[0].name) if blocks else ""
    for block in blocks:
        if not block.has_jac:
            raise InputError(
                f"{block.name} is random, so differences cannot stand in for its Jacobian; give its `jac`."
            )
    if task.constraints.m and isinstance(task.constraints.jacobian(x), LinearOperator):
        raise InputError(NO_OPERATORS)
    return ""


def _keep_within_domain(loop: Loop, task: Task) -> None:
    """For the one search that backs away from a NaN, and visits few points."""
    objective, method = task.objective, loop.method
    if objective.fun and method.rejects_undefined_points():
        objective.domain = Domain(objective.value, task.x0) if np.isfinite(objective.value(task.x0)) else None


def _run(loop: Loop, callback: Callable[[Loop], bool], shows_bar: bool) -> bool:
    """True if the callback has stopped the run."""

    def after_step(loop: Loop) -> bool:
        if loop.it.k <= bar.n:
            return False
        bar.update()
        bar.n = loop.it.k  # A disabled bar does not count.
        return callback(loop)

    with tqdm(total=loop.it.budget, disable=not shows_bar, unit="step") as bar:
        return run_uncompiled(loop, after_step)


def _ended(loop: Loop, was_stopped: bool) -> Run:
    it, method, status = loop.it, loop.method, status_of(loop.ending, stuck=False, converged=False)
    path = loop.watcher.columns()["x"]
    return Run(
        loop.final_x().copy(),
        path,
        it.samples,
        it.k,
        status,
        was_stopped,
        method.done,
        effective_samples(loop),
        method.is_tuning_free,
        effective_constraint_samples=effective_constraint_samples(loop),
    )


def minimize(
    fun: Any,
    x0: Any,
    args: Any = (),
    method: str | type[Method] | None = "auto",
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Any = None,
    options: Mapping[str, Any] | None = None,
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
        task = read_task(
            fun, x0, args, jac, bounds, constraints, SampledRows if common.sampled_constraints else Constraints
        )
    objective, rows = task.objective, task.constraints
    hessian = read_hessian(hess, hessp, args, task.x0.size)
    if hessian and not chosen.uses_hessian:
        raise InputError(f"method={method!r} does not use hess; leave it out, or use 'auto' or 'itsqp'.")
    if undeclared := _check_randomness(task, task.x0, common):
        warnings.warn(undeclared, RuntimeWarning, stacklevel=2)
    inexact: list[str] = []
    with inexact_reports(inexact):
        loop = build_loop(_problem(task, hessian, common), chosen, common.settings())
        if callable(jac) or jac is True:
            _keep_within_domain(loop, task)
        run = _ended(loop, _run(loop, read_callback(callback, objective), bool(common.disp)))
        rank = -1 if run.status == Status.DIVERGED or loop.it.sampled else loop.it.J.rank()
    objective.domain = None
    final, history, M, capped_solves = run.x, loop.watcher.columns(), loop.it.M, loop.method.capped_solves
    del loop  # The verdict needs its memory.
    if not (undeclared or common.sampled_constraints) and (undeclared := _check_randomness(task, final, common)):
        warnings.warn(undeclared, RuntimeWarning, stacklevel=2)  # Noise that grows with x may vanish at the start.
    demands = Demands(
        tol, common.constraint_tol, common.check_samples, common.check_derivatives, common.sampled_constraints
    )
    with np.errstate(all="ignore"), inexact_reports(inexact):
        has_diverged = fun and run.status == Status.DIVERGED
        value = float(tentative(objective.value)(final) if has_diverged else history["objective"][-1])
        is_undefined = bool(fun and np.isnan(value) and np.isfinite(history["objective"][0]))
        verdict = judge(task, run._replace(is_undefined=is_undefined), demands, M)
        c, errors = (verdict.means.c, verdict.means.errors) if verdict.means else (rows.values(final), np.zeros(rows.m))
        violation = float(np.abs(c - np.clip(c, rows.lower, rows.upper)).max(initial=0.0))
    for text in filter(None, (verdict.warning, *inexact)):
        warnings.warn(text, RuntimeWarning, stacklevel=2)
    ending, y, sides = verdict.ending, verdict.multipliers, verdict.sides
    if undeclared and ending.status == Status.CONVERGED:
        ending = messages.Ending(messages.INCONCLUSIVE, "")
    remarks = rows.remarks() if isinstance(rows, SampledRows) else ""
    fields = dict(  # noqa: C408
        x=final.copy(),
        fun=value if fun else None,
        success=ending.status == Status.CONVERGED,
        status=ending.status,
        message=" ".join(filter(None, (undeclared, ending.message, verdict.warning, *inexact, remarks))),
        samples_needed=ending.samples_needed,
        multipliers=rows.as_given(y[: rows.m]),
        bound_multipliers=y[rows.m :],
        active_constraints=rows.as_given(sides[: rows.m]),
        active_bounds=sides[rows.m :],
        constr_violation=violation,
        constraint_values=rows.as_given(c, np.nan),
        constraint_standard_errors=rows.as_given(errors, np.nan),
        kkt_error=verdict.kkt_error,
        kkt_standard_error=verdict.kkt_standard_error,
        rank=rank if rank >= 0 else None,
        nit=run.steps,
        nfev=objective.values,
        njev=objective.gradients,
        capped_solves=capped_solves,
        history=OptimizeResult(history),
    )
    return Result(verdict.error_bars, fields)


def scipy_method(method: str | type[Method] = "auto") -> Callable[..., OptimizeResult]:
    """A value for `scipy.optimize.minimize(method=...)` that runs one of this package's methods."""
    if isinstance(method, str):
        method_class(method)
    named = ("args", "jac", "hess", "hessp", "bounds", "constraints", "tol", "callback")

    def custom(fun: Any, x0: Any, **keywords: Any) -> OptimizeResult:
        arguments = {name: keywords.pop(name) for name in named if name in keywords}
        if type(fun).__name__ == "MemoizeJac":  # For jac=True. Its cache would turn a batch into one sample.
            fun, arguments["jac"] = fun.fun, True
        return minimize(fun, x0, method=method, options=keywords, **arguments)

    return custom
