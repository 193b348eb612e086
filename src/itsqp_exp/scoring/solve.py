"""One scored solve, compiled where it can be."""

import time
from dataclasses import fields, replace
from typing import Any

import numpy as np

from itsqp_exp.engine.drive import run_compiled, run_uncompiled
from itsqp_exp.engine.loop import Loop
from itsqp_exp.engine.settings import Settings
from itsqp_exp.engine.setup import WATCHER_STREAM, first_iterate, generator, prepare
from itsqp_exp.errors import InputError, inexact_reports, notify_once
from itsqp_exp.linalg.qp.choice import MAX_DENSE_ENTRIES, MAX_DENSE_SIZE
from itsqp_exp.native import waiting
from itsqp_exp.native.compiler import NotCompiled
from itsqp_exp.native.kernel import can_run_machine_code
from itsqp_exp.problems.problem import Problem
from itsqp_exp.scoring.monitor import Monitor
from itsqp_exp.scoring.outcome import Outcome, outcome_of
from itsqp_exp.solvers.method import Method
from itsqp_exp.solvers.registry import make_method


def scored_loop(problem: Problem, method: Method, settings: Settings, native: bool) -> tuple[Loop[Monitor], str]:
    """With the notice that the user has been given about the method."""
    it, oracle, method, notice = prepare(problem, method, settings, native)
    has_own_iterate = settings.variable_factor != 1.0 or it.sampled
    own, own_oracle = first_iterate(problem, settings, native, measures=True) if has_own_iterate else (it, oracle)
    rng = it.rng if problem.gradient else generator(settings.seed, problem.name, WATCHER_STREAM)  # For estimates.
    return Loop(it, method, Monitor(own, own_oracle, oracle.model, settings, rng), settings), notice


def _read_arguments(
    problem: Problem | str, method: Method | type[Method] | str, settings: Settings, keys: dict[str, Any]
) -> tuple[Problem, Method, Settings]:
    if isinstance(problem, str):
        from itsqp_exp.problems.sets import load_problem

        problem = load_problem(problem)
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem or a name such as 'HS46', not {problem!r:.60}.")
    if not isinstance(settings, Settings):
        raise InputError(f"settings must be a Settings, not {settings!r:.60}; or give keywords such as noise=0.1.")
    if changes := {field.name: keys.pop(field.name) for field in fields(Settings) if field.name in keys}:
        settings = replace(settings, **changes)
    return problem, make_method(method, **keys) if keys or not isinstance(method, Method) else method, settings


def solve(
    problem: Problem | str,
    method: Method | type[Method] | str,
    settings: Settings | None = None,
    compiled: bool = True,
    **keys: Any,
) -> Outcome:
    """Run one method on one problem, either of which may be given by name.

    `keys` are fields of `Settings` and parameters of the method. `compiled=False` runs the same source as plain
    Python. Raises InputError for bad arguments, and Refusal if the method does not take such a problem.
    Errors in the caller's own code come through.
    """
    task, chosen, settings = _read_arguments(problem, method, settings or Settings(), keys)
    task.check_constraints()
    # With bounds or inequalities, the compiled projection holds the rows as a dense matrix.
    is_large = task.has_limits and task.m > 0 and (task.n > MAX_DENSE_SIZE or task.m * task.n > MAX_DENSE_ENTRIES)
    plain = task.hessian is None and task.preconditioner is None and not is_large
    compiled = compiled and chosen.compilable and plain and task.kernels is not None and can_run_machine_code()
    began, waited, notice = time.perf_counter(), waiting.seconds(), ""
    inexact: list[str] = []
    with np.errstate(all="ignore"), inexact_reports(inexact):
        loop, about_method = scored_loop(task, chosen, settings, compiled)
        if compiled:
            try:
                run_compiled(loop)
            except NotCompiled as reason:
                notice = f"{type(chosen).__name__} runs uncompiled, which is much slower. {reason}"
                compiled, loop = False, scored_loop(task, chosen, settings, False)[0]
        if not compiled:
            run_uncompiled(loop)
            for text in (notice, *inexact):  # Only now: an error in the method says it better.
                notify_once(text)
        seconds = time.perf_counter() - began - (waiting.seconds() - waited)
        return outcome_of(loop, settings, compiled, seconds, " ".join(filter(None, (about_method, notice, *inexact))))
