"""Puts a problem, a method and their settings together at x0."""

import copy
import zlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from itsqp_exp.engine.aliasing import alias_warning
from itsqp_exp.engine.history import History
from itsqp_exp.engine.loop import Loop
from itsqp_exp.engine.settings import Settings
from itsqp_exp.errors import Refusal, notify_once
from itsqp_exp.linalg.compiled.structure import structure_of
from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.linalg.jacobians.matrices import MatrixJacobian
from itsqp_exp.linalg.jacobians.pattern import PatternJacobian
from itsqp_exp.linalg.krylov import Identity, Symmetric
from itsqp_exp.linalg.vectors import norm_inf
from itsqp_exp.native.record import Vector
from itsqp_exp.problems.constraint_sampler import ConstraintSampler
from itsqp_exp.problems.models import Model, NativeModel
from itsqp_exp.problems.oracle import Oracle
from itsqp_exp.problems.problem import Problem
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.method import Method, takes_limits
from itsqp_exp.solvers.registry import takers_of_limits

NOISE_STREAM, METHOD_STREAM, WATCHER_STREAM, SCALING_STREAM, VERDICT_STREAM, CONSTRAINT_STREAM, MEANS_STREAM = range(7)
LARGEST_SCALED_GRADIENT = 100.0
MAX_TRACED_NUMBERS, FEWEST_MARKS = 10_000_000, 10  # An unscored run of a huge problem traces fewer iterates.


def generator(seed: int, name: str, stream: int) -> np.random.Generator:
    """One of a solve's random streams. It depends on nothing else."""
    return np.random.default_rng(np.random.SeedSequence([seed, zlib.crc32(name.encode())], spawn_key=(stream,)))


def _rescale(it: Iterate, oracle: Oracle, settings: Settings) -> None:
    """Apply `objective_factor` and `constraint_factor`, then `scale`."""
    model = oracle.model
    oracle.factor = settings.objective_factor
    model.row_factors[::2] = settings.constraint_factor
    model.rescaled = settings.constraint_factor != 1.0
    if settings.scale:
        it.refresh()
        model.row_factors /= np.fmax(1.0, it.J.row_norms(np.empty(it.m), np.inf) / LARGEST_SCALED_GRADIENT)
        model.rescaled = True
        it.J.invalidate()
        steepness = norm_inf(it.mean_gradient_at(it.x, 1, np.empty(it.n)))  # The true gradient would leak.
        oracle.factor /= float(np.fmax(1.0, steepness / LARGEST_SCALED_GRADIENT))
    it.c_lower *= model.row_factors
    it.c_upper *= model.row_factors


def _variable_factors(problem: Problem, largest: float) -> Vector | None:
    """Log-uniform between `largest` and its inverse, and fixed by the problem's name."""
    if largest == 1.0:
        return None
    if problem.hessian is not None:
        raise Refusal("variable_factor does not apply to a problem's own `hessian`; leave out one of them.")
    return np.exp(abs(np.log(largest)) * generator(0, problem.name, SCALING_STREAM).uniform(-1.0, 1.0, problem.n))


def first_iterate(problem: Problem, settings: Settings, native: bool, measures: bool = False) -> tuple[Iterate, Oracle]:
    """With the oracle behind it, which no method may see. On the problem's kernels if `native`, else on its callables.

    One that `measures` has unscaled variables, and has the true constraints if the problem knows them.
    """
    if measures:
        settings = replace(settings, variable_factor=1.0, constraint_noise=0.0, scale=False)
    is_own = problem.constraint_sample is not None and not (measures and problem.has_true_constraints)
    factors = _variable_factors(problem, settings.variable_factor)
    noise, own = (generator(settings.seed, problem.name, stream) for stream in (NOISE_STREAM, METHOD_STREAM))
    is_sampled, stream = is_own or settings.constraint_noise, MEANS_STREAM if measures else CONSTRAINT_STREAM
    rng = generator(settings.seed, problem.name, stream) if is_sampled else own  # A generator takes time to make.
    sampler = ConstraintSampler(problem, is_own, settings.constraint_noise, rng)
    H, M = (Identity() if function is None else Symmetric() for function in (problem.hessian, problem.preconditioner))
    jacobians: tuple[Jacobian, Jacobian]
    if native and problem.kernels:
        model: Model = NativeModel(problem, sampler, problem.kernels, factors)
        J = PatternJacobian(structure_of(problem.kernels.pattern))
        jacobians = J, PatternJacobian(J.structure, J)
    else:
        model = Model(problem, sampler, factors)
        jacobians = MatrixJacobian(problem.m, problem.n, M), MatrixJacobian(problem.m, problem.n, M)
    oracle = Oracle(model, problem.n, settings.noise, settings.noise_model)
    x0 = problem.x0 if factors is None else problem.x0 * factors
    it = Iterate(x0, oracle, jacobians, (H, M), (noise, own), settings.budget)
    if sampler.is_on:
        sampler.draw()  # So that not even `start` can see the true constraints.
    _rescale(it, oracle, settings)
    return it, oracle


class Prepared(NamedTuple):
    it: Iterate
    oracle: Oracle
    method: Method  # A copy that has been started.
    notice: str  # What the user has been told about it.


def prepare(problem: Problem, method: Method, settings: Settings, native: bool = False) -> Prepared:
    if problem.has_limits and not takes_limits(type(method)):
        raise Refusal(
            f"{type(method).__name__} takes no bounds or inequalities; use {', '.join(takers_of_limits())}. "
            "A method of your own that respects them sets `takes_limits = True` beside its `step`."
        )
    (it, oracle), method = first_iterate(problem, settings, native), copy.copy(method)
    method.prepare(it)
    notice = " ".join(filter(None, (alias_warning(method, it), method.choice_notice())))
    notify_once(notice)
    return Prepared(it, oracle, method, notice)


def build_loop(problem: Problem, method: Method, settings: Settings, native: bool = False) -> Loop[History]:
    """A loop that keeps its history and is not scored."""
    it, oracle, method, _ = prepare(problem, method, settings, native)
    marks = settings.marks()
    if settings.trace == "log" and marks.size > (most := max(FEWEST_MARKS, MAX_TRACED_NUMBERS // it.n)):
        marks = np.append(marks[np.linspace(0, marks.size - 2, most - 1).astype(int)], marks[-1])
    return Loop(it, method, History(it, oracle.model, marks), settings)
