"""`minimize`, with the arguments and the result type of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator
from tqdm import tqdm

from itsqp_exp.engine.drive import run_uncompiled
from itsqp_exp.engine.loop import RETURNED, Loop
from itsqp_exp.engine.settings import Budget, Settings
from itsqp_exp.engine.setup import build_loop
from itsqp_exp.errors import InputError, suggest
from itsqp_exp.interface.arguments import Objective, matrix_function, read_start, refuse_bounds
from itsqp_exp.interface.constraints import read_constraints
from itsqp_exp.interface.verdict import MESSAGES, Stationarity, check_stationarity
from itsqp_exp.parameters import Count, NonNegative, check_fields, checked
from itsqp_exp.problems.problem import Problem
from itsqp_exp.scoring.criteria import FEASIBLE, Status
from itsqp_exp.scoring.endings import is_infeasible_stationary, status_of
from itsqp_exp.solvers.auto import Auto
from itsqp_exp.solvers.decomposition import Decomposition
from itsqp_exp.solvers.method import Method
from itsqp_exp.solvers.registry import make_method, method_class


@dataclass
class Options:
    """The options that every method takes; docs/minimize.md explains them."""

    maxiter: Budget = 10_000
    sample_budget: Budget | None = None
    seed: int = 0
    scale: bool = False
    disp: Any = False
    trace: str = "log"
    constraint_tol: NonNegative = FEASIBLE
    check_samples: Count | None = None
    preconditioner: Any = None
    finish: str = "own"

    def __post_init__(self) -> None:
        check_fields(self)


def _read_options(method: str | type[Method] | None, options: Mapping[str, Any]) -> tuple[Method, Options]:
    cls = method if isinstance(method, type) and issubclass(method, Method) else method_class(str(method or "auto"))
    if not cls.compilable and cls.__module__.startswith("itsqp_exp."):
        raise InputError(f"method={method!r} is a baseline for sweeps; call scipy.optimize.minimize for it.")
    common, own = ([field.name for field in fields(kind)] for kind in (Options, cls))
    for key in options:
        if key not in common + own:
            raise InputError(f"options has the unknown key {key!r}. {suggest(key, common + own)}")
    parameters = {key: value for key, value in options.items() if key in own}
    return make_method(cls, **parameters), Options(**{key: value for key, value in options.items() if key in common})


def _after_step(callback: Any, bar: Any) -> Callable[[Loop], bool]:
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        wants_result = False

    def after_step(loop: Loop) -> bool:
        it = loop.it
        if it.k <= bar.n:
            return False
        bar.update()
        bar.n = it.k  # A disabled bar does not count.
        if callback is None:
            return False
        try:
            if wants_result:
                state = OptimizeResult(x=it.x.copy(), nit=it.k, constr_violation=float(loop.watcher.violation(it)))
                answer = callback(intermediate_result=state)
            else:
                answer = callback(it.x.copy())
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    return after_step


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
) -> OptimizeResult:
    """Minimize an expectation subject to exact equality constraints, which may be redundant.

    fun:         x -> a value; may be None. It is only reported, unless `jac` is missing.
    jac:         x -> one stochastic gradient; or True if `fun` returns (value, gradient).
    constraints: dicts, LinearConstraint or NonlinearConstraint, alone or in a list.
    hess, hessp: the H of the tangential step, positive definite on the Jacobian's null space.
    tol:         the relative KKT error that counts as stationary when there is no noise; 1e-6.
    callback:    called after each step with x, or with `intermediate_result`; it stops the run
                 by returning True or raising StopIteration.
    options:     the fields of `Options`, and the method's parameters.

    The result has x, fun, success, status, message, multipliers, constr_violation, kkt_error,
    kkt_standard_error, rank, nit, nfev, njev and history. Raises InputError, a ValueError, for bad
    arguments; exceptions from the caller's functions pass through.
    """
    x, args = read_start(x0), args if isinstance(args, tuple) else (args,)
    refuse_bounds(bounds)
    chosen, common = _read_options(method, options or {})
    tolerance = checked("tol", 1e-6 if tol is None else tol, NonNegative)
    if not (callback is None or callable(callback)):
        raise InputError("callback must be a function.")
    objective, block = Objective(fun, jac, args, x.size), read_constraints(constraints, x)
    hessian = matrix_function(hess, args, x.size, "hess")
    if hessian is None and hessp is not None:
        hessian = lambda x: LinearOperator((x.size, x.size), lambda p: hessp(x, p.copy(), *args), dtype=float)  # noqa: E731
    if hessian and not isinstance(chosen, Decomposition | Auto):
        raise InputError(f"method={method!r} does not use hess; leave it out, or use 'auto' or 'itsqp'.")
    first = objective.gradient(x.copy())
    if not np.isfinite(first).all():
        raise InputError("jac is not finite at x0; start where the objective is differentiable.")

    problem = Problem(
        "minimize",
        x,
        block.values,
        block.jacobian,
        objective=objective.value if fun else None,
        sample=objective.gradient,
        replayable=False,
        hessian=hessian,
        preconditioner=matrix_function(common.preconditioner, (), block.size, "options['preconditioner']"),
    )
    limits: dict[str, Any] = {
        "iterations": common.maxiter,
        "sample_budget": common.sample_budget,
        "trace": common.trace,
        "finish": common.finish,
    }
    settings = Settings(noise=0.0, seed=common.seed, early_stop=False, scale=common.scale, **limits)
    loop = build_loop(problem, chosen, settings)
    with tqdm(total=settings.budget, disable=not common.disp, unit="step") as bar:
        stopped = run_uncompiled(loop, _after_step(callback, bar))
    it, final, history = loop.it, loop.final_x(), loop.watcher.columns()
    violation = float(np.abs(block.values(final)).max(initial=0.0))
    stuck = loop.ending == RETURNED and is_infeasible_stationary(it, violation, np.empty(it.n), np.empty(it.m))
    status = reason = status_of(loop.ending, stuck, converged=False).value
    check, rank = Stationarity(np.inf, np.nan, np.full(block.size, np.nan), False), -1
    if status != Status.DIVERGED:
        samples, scale = common.check_samples or max(1, it.k // 10), min(1.0, float(np.linalg.norm(first)))
        check, rank = check_stationarity(objective.gradient, final, it.J, samples, tolerance, scale), it.J.rank()
    if status == Status.BUDGET:
        feasible = violation <= common.constraint_tol
        status = Status.CONVERGED.value if feasible and check.plausible else "stopped" if stopped else status
        reason = status if status != Status.BUDGET else "not_stationary" if feasible else "infeasible"
    value = np.nan if status == Status.DIVERGED else float(history["objective"][-1])
    return OptimizeResult(
        x=final.copy(),
        fun=value if fun else None,
        success=status == Status.CONVERGED,
        status=status,
        message=MESSAGES[reason],
        multipliers=check.multipliers * it._model.row_factors,
        constr_violation=violation,
        kkt_error=check.kkt,
        kkt_standard_error=check.standard_error,
        rank=rank if rank >= 0 else None,
        nit=it.k,
        nfev=objective.values,
        njev=objective.gradients,
        capped_solves=loop.method.capped_solves,
        history=OptimizeResult(history),
    )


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
