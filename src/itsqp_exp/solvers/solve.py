"""Sets up one solve and drives the loop, compiled where it can be."""

import copy
import time
import traceback
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from itsqp_exp.linalg.krylov import Identity, Symmetric
from itsqp_exp.linalg.matrices import MatrixJacobian
from itsqp_exp.linalg.structured import StructuredJacobian, structure_of
from itsqp_exp.linalg.vectors import norm_inf
from itsqp_exp.native.layout import Image
from itsqp_exp.native.program import compile_advance
from itsqp_exp.problems.models import Model, NativeModel
from itsqp_exp.problems.oracle import Oracle
from itsqp_exp.problems.problem import Problem
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.loop import DIVERGED, Loop
from itsqp_exp.solvers.method import Method
from itsqp_exp.solvers.monitor import Monitor
from itsqp_exp.solvers.outcome import Outcome, outcome_of
from itsqp_exp.solvers.settings import Settings
from itsqp_exp.solvers.sources import method_source

# Compiled code returns to Python about this often, so that Ctrl-C is noticed.
SLICE_SECONDS = 0.1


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


def run_uncompiled(loop: Loop, after_step: Callable[[Loop], bool] | None = None) -> bool:
    """Run in Python. `after_step` is called after each step; if it returns True, the solve ends and so does this."""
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
                return True
            if not more:
                return False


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
