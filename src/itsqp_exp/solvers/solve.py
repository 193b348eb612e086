"""Sets up one solve, drives the loop, compiled where it can be, and collects the outcome."""

import copy
import time
import traceback
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from itsqp_exp.linalg.krylov import Identity, Symmetric
from itsqp_exp.linalg.matrices import MatrixJacobian
from itsqp_exp.linalg.structured import StructuredJacobian, structure_of
from itsqp_exp.linalg.vectors import norm_inf
from itsqp_exp.native.layout import Image
from itsqp_exp.native.program import compile_advance
from itsqp_exp.native.record import Vector
from itsqp_exp.problems.models import Model, NativeModel
from itsqp_exp.problems.oracle import Oracle
from itsqp_exp.problems.problem import Problem
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.loop import DIVERGED, RUNNING, STATUSES, Loop
from itsqp_exp.solvers.method import Method
from itsqp_exp.solvers.monitor import TRACE_COLUMNS, Monitor
from itsqp_exp.solvers.settings import FEASIBLE, Settings
from itsqp_exp.solvers.sources import method_source

# Compiled code returns to Python about this often, so that Ctrl-C is noticed.
SLICE_SECONDS = 0.1


@dataclass(frozen=True)
class Outcome:
    """One solve. The fields above `x` are columns of the results; docs/results.md explains them."""

    status: str
    iterations: int = 0
    gradient_samples: int = 0
    best_iteration: int = 0
    best_infeasibility: float = np.inf
    best_kkt: float = np.inf
    final_infeasibility: float = np.inf
    final_kkt: float = np.inf
    final_objective: float = np.nan
    solved: bool = False
    samples_to_solve: float = np.inf
    kkt_estimated: bool = False
    min_rank: int = -1
    jacobian_products: int = 0
    factorizations: int = 0
    capped_solves: int = 0
    mean_jtc_squared: float = np.nan
    mean_c: float = np.nan
    mean_lagrangian_squared: float = np.nan
    compiled: bool = False
    seconds: float = 0.0
    message: str = ""
    x: Vector = field(default_factory=lambda: np.zeros(0))  # The final point, or the last finite one.
    best_x: Vector = field(default_factory=lambda: np.zeros(0))
    trace: dict[str, Vector] = field(default_factory=dict)  # TRACE_COLUMNS, and "x" with a row for each.


def generators(seed: int, name: str) -> list[np.random.Generator]:
    """The streams for the noise, the method and the monitor. They depend on nothing else."""
    return [
        np.random.default_rng(child) for child in np.random.SeedSequence([seed, zlib.crc32(name.encode())]).spawn(3)
    ]


def _rescale(it: Iterate, settings: Settings) -> None:
    """Apply the factors that change the problem's units, then `scale`."""
    model, oracle = it._model, it._oracle
    oracle.factor = settings.objective_factor
    model.row_factors[::2] = settings.constraint_factor
    model.rescaled = settings.constraint_factor != 1.0
    if settings.scale:
        it.refresh()
        model.row_factors /= np.fmax(1.0, it.J.row_norms(np.empty(it.m), np.inf) / 100.0)
        model.rescaled, vars(it.J)["filled"] = True, False
        # From a sample: the true gradient would leak into the method.
        oracle.factor /= float(np.fmax(1.0, norm_inf(it.mean_gradient_at(it.x, 1, np.empty(it.n))) / 100.0))


def build_loop(problem: Problem, method: Method, settings: Settings, native: bool) -> Loop:
    """A loop at x0, on the problem's kernels if `native`, else on its callables."""
    H, M = (Identity() if function is None else Symmetric() for function in (problem.hessian, problem.preconditioner))
    jacobians: tuple[Any, Any]
    if native and problem.kernels:
        model: Model = NativeModel(problem, problem.kernels)
        structure = structure_of(problem.kernels.pattern)
        jacobians = StructuredJacobian(structure), StructuredJacobian(structure)
    else:
        model = Model(problem)
        jacobians = MatrixJacobian(problem.m, problem.n, M), MatrixJacobian(problem.m, problem.n, M)
    noise, own, monitoring = generators(settings.seed, problem.name)
    oracle = Oracle(model, problem.n, settings.noise, settings.noise_model)
    it = Iterate(problem.x0, oracle, jacobians, (H, M), (noise, own), settings.budget)
    _rescale(it, settings)
    method = copy.copy(method)
    method.prepare(it)
    return Loop(it, method, Monitor(it, settings, settings.marks(), monitoring), settings)


def _run_compiled(loop: Loop, waited: list[float]) -> bool:
    """False, with nothing run, if the method cannot be compiled. Appends the time spent on compiling."""
    image = Image(loop)
    try:
        began = time.perf_counter()
        advance = compile_advance(image.layout, method_source(type(loop.method)), type(loop.method).__name__)
        waited.append(time.perf_counter() - began)
        if advance is None:
            return False
        stop = steps = 1
        while True:
            began = time.perf_counter()
            if not advance(image.address, stop):
                break
            steps = max(1, int(steps * min(16.0, SLICE_SECONDS / max(1e-9, time.perf_counter() - began))))
            stop += steps
        image.read_back()
        return True
    finally:
        image.release()


def run_uncompiled(loop: Loop, after_step: Callable[[Loop], bool] | None = None) -> None:
    """Run in Python. `after_step` is called after each step, and ends the solve by returning True."""
    with np.errstate(all="ignore"):
        while True:
            try:
                more = loop.advance(loop.it.k + 1)
            except (OverflowError, ZeroDivisionError) as error:
                # Python floats raise where compiled ones give inf. A user's own errors go through.
                *_, (frame, _) = traceback.walk_tb(error.__traceback__)
                if not frame.f_globals.get("__name__", "").startswith(("itsqp_exp.solvers", "itsqp_exp.linalg")):
                    raise
                loop.status, more = DIVERGED, False
            if after_step and loop.status != DIVERGED and after_step(loop) and more:
                loop.end()
                return
            if not more:
                return


def outcome_of(loop: Loop, settings: Settings, compiled: bool, seconds: float) -> Outcome:
    it, monitor = loop.it, loop.monitor
    assert loop.status != RUNNING
    finite = loop.status != DIVERGED
    if finite and monitor.measures and monitor.model.is_random and monitor.model.has_gradient:
        monitor.batch = min(monitor.batch, 200)
        monitor.estimate_gradient(it.x)  # For the variance of the problem's own samples.
    trace = dict(zip(TRACE_COLUMNS, monitor.trace[: monitor.rows].T, strict=True), x=monitor.points[: monitor.rows])
    solved = finite and monitor.infeasibility <= FEASIBLE and monitor.kkt <= settings.target(monitor.variance)
    sums = monitor.sum_jtc_squared, monitor.sum_c, monitor.sum_lagrangian_squared
    means = [(total / max(1, it.k) if finite else np.inf) if settings.diagnostics else np.nan for total in sums]
    return Outcome(
        status=STATUSES[loop.status],
        iterations=it.k,
        gradient_samples=it.samples,
        best_iteration=monitor.best_iteration,
        best_infeasibility=float(monitor.best_infeasibility),
        best_kkt=float(monitor.best_kkt),
        final_infeasibility=float(monitor.infeasibility) if finite else np.inf,
        final_kkt=float(monitor.kkt) if finite else np.inf,
        final_objective=float(trace["objective"][-1]) if finite else np.nan,
        solved=bool(solved),
        samples_to_solve=min(monitor.samples_to_solve, float(it.samples) if solved else np.inf),
        kkt_estimated=not monitor.model.has_gradient,
        min_rank=monitor.min_rank,
        jacobian_products=it.J.products + it._other_J.products - monitor.products,
        factorizations=it.J.factorizations + it._other_J.factorizations,
        capped_solves=loop.method.capped_solves,
        mean_jtc_squared=means[0],
        mean_c=means[1],
        mean_lagrangian_squared=means[2],
        compiled=compiled,
        seconds=seconds,
        x=it.x if finite else loop.previous_x,
        best_x=monitor.best_x,
        trace=trace,
    )


def solve(problem: Problem, method: Method, settings: Settings | None = None, compiled: bool = True) -> Outcome:
    """Run one method on one problem. `compiled=False` runs the same source as plain Python."""
    settings = settings or Settings()
    plain = problem.hessian is None and problem.preconditioner is None
    compiled = compiled and method.compilable and plain and problem.kernels is not None
    if compiled and problem.kernels:
        structure_of(problem.kernels.pattern)  # Generating code is not part of the solve's time.
    began, waited = time.perf_counter(), [0.0]
    with np.errstate(all="ignore"):
        loop = build_loop(problem, method, settings, compiled)
        if compiled and not _run_compiled(loop, waited):
            compiled = False
            loop = build_loop(problem, method, settings, compiled)
        if not compiled:
            run_uncompiled(loop)
        return outcome_of(loop, settings, compiled, time.perf_counter() - began - sum(waited))
