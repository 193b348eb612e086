"""Judges a final point from fresh samples, with no true gradient, and in a way that no change of units alters.

Each `_test_...` returns the diagnosis if the point fails it, and None if it passes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from itsqp_exp.criteria import LEAST_TARGET, Status
from itsqp_exp.linalg.krylov import Identity
from itsqp_exp.native.record import Matrix, Vector
from itsqp_exp.verdict import messages
from itsqp_exp.verdict.black_box import BlackBox
from itsqp_exp.verdict.constraint_means import ConstraintMeans
from itsqp_exp.verdict.derivative_check import find_mismatches, is_positive_multiple
from itsqp_exp.verdict.error_bars import ErrorBars, error_bars, no_error_bars
from itsqp_exp.verdict.feasibility import amplified_normal_step, is_locally_infeasible, most_violated
from itsqp_exp.verdict.functions import is_finite
from itsqp_exp.verdict.gradient_sample import GROUPS, GradientSample, column_norms
from itsqp_exp.verdict.linearization import Linearization
from itsqp_exp.verdict.messages import Diagnosis
from itsqp_exp.verdict.optimality import OptimalityTests
from itsqp_exp.verdict.power import has_enough_power, samples_needed
from itsqp_exp.verdict.reduced_hessian import PRECISE
from itsqp_exp.verdict.scaling import variable_scales
from itsqp_exp.verdict.surrogate import Surrogate
from itsqp_exp.verdict.unboundedness import unbounded_direction

CHECK_SHARE = 0.1  # Fresh gradients, for each of the run's steps.
CONSTRAINT_CHECKS = 2  # Samples of sampled constraints, for each of those gradients.
FAR_FROM_START = 1e6  # Times |x0|: a linearization can show a problem to be unbounded only after a run this far.
# Equal gradients that show a point to have no noise: after a method has found the same, and otherwise at most.
CONFIRMATIONS_IF_DONE, MAX_CONFIRMATIONS = 8, 200
# A run of so many steps is still moving if it has gone this scaled distance since its last traced iterate.
LONG_RUN, MOVING = 500, 1e-3


class FinishedRun(NamedTuple):
    x: Vector
    iterates: Matrix  # Some of them, as rows.
    samples: int
    steps: int
    status: Status = Status.BUDGET  # Or that it diverged, or needed full rank.
    was_stopped: bool = False  # By the callback.
    is_done: bool = False  # The method has stopped by itself.
    is_undefined: bool = False  # The objective is NaN at x, though not at the start.
    # These three are the method's own; see `Method`.
    is_tuning_free: bool = False
    effective_samples: float = 0.0
    effective_constraint_samples: float = 0.0


class VerdictOptions(NamedTuple):
    """The arguments of `minimize` of these names."""

    tol: float | None = None
    constraint_tol: float | None = None
    check_samples: int | None = None
    check_derivatives: bool = True


class Verdict(NamedTuple):
    diagnosis: Diagnosis
    error_bars: ErrorBars
    multipliers: Vector  # Over (c, x), as are the signs.
    active_signs: NDArray[np.int64]
    kkt_error: float = np.inf
    kkt_standard_error: float = np.nan
    warning: str = ""
    constraint_means: ConstraintMeans | None = None  # Of sampled constraints.


def judge(
    problem: BlackBox, run: FinishedRun, options: VerdictOptions, preconditioner: Identity | None = None
) -> Verdict:
    """Call it with NumPy's warnings off: it evaluates where functions may overflow."""
    has_diverged = run.status == Status.DIVERGED or run.is_undefined
    if not (problem.constraints.is_sampled and problem.constraints.m):
        if has_diverged:
            return _judge_divergence(problem, run, options.check_derivatives)
        return _judge_point(problem, run, options, preconditioner)
    means = ConstraintMeans(problem.constraints, run.x, CONSTRAINT_CHECKS * _sample_size(run, options))
    if has_diverged or not means.is_finite():
        return _judge_divergence(problem, run, check_derivatives=False)._replace(constraint_means=means)
    surrogate = Surrogate(problem, means, run.samples, run.effective_constraint_samples, options.constraint_tol)
    run = run._replace(is_done=False)  # Only the budget ends such a run.
    return _judge_point(surrogate.problem, run, options, preconditioner, surrogate)._replace(constraint_means=means)


def _judge_point(
    problem: BlackBox,
    run: FinishedRun,
    options: VerdictOptions,
    preconditioner: Identity | None,
    surrogate: Surrogate | None = None,
) -> Verdict:
    """For exact constraints, or the surrogate's in place of sampled ones."""
    sample, bias = _sample_gradient(problem, run, options)
    J = problem.constraints.jacobian(run.x)
    if not (np.isfinite(sample.mean()).all() and np.isfinite(sample.deviations()).all() and is_finite(J)):
        return _judge_divergence(problem, run, options.check_derivatives)
    point = Linearization(problem, run.x, J, variable_scales(problem, run.x, J, sample), preconditioner)

    tests, tol = None, LEAST_TARGET if options.tol is None else options.tol
    failure = _test_rank(run) or _test_feasibility(point, run, options, surrogate)
    if not failure:
        tests = OptimalityTests(point, sample, bias, run.samples, tol)
        failure = _test_optimality(tests, run, options)
    failure, warning = _test_derivatives(point, run, surrogate, failure) if options.check_derivatives else (failure, "")
    if tests and not surrogate:
        warning = f"{warning} {_conditioning_warning(point)}".strip()

    if failure:
        is_unfinished = failure.status in (Status.BUDGET, messages.INCONCLUSIVE)
        diagnosis = messages.STOPPED if run.was_stopped and is_unfinished else failure
        bars = _no_error_bars(problem, run, diagnosis)
    else:
        assert tests is not None
        bars = _error_bars(tests, run, surrogate)
        diagnosis = _success(run, options, sample, bars if surrogate else None)
    g = point.scales * sample.mean()
    y = (tests.space if tests else point.tangent_space(g)).multipliers(g)
    del tests  # It holds many vectors.
    return Verdict(diagnosis, bars, y, point.active_signs(y), *_kkt_error(point, sample), warning)


def _test_optimality(tests: OptimalityTests, run: FinishedRun, options: VerdictOptions) -> Diagnosis | None:
    """At a feasible point."""
    may_draw_more = tests.sample.is_random and options.check_samples is None
    if nonstationary := _test_stationarity(tests, run, may_draw_more):
        return _test_boundedness(tests, run) or nonstationary
    if saddle := _test_curvature(tests, may_draw_more):
        return saddle
    if not has_enough_power(tests):
        return _test_boundedness(tests, run) or _inconclusive(tests)
    if _may_be_asymptote(tests):
        return _test_boundedness(tests, run) or _test_settled(tests, run)
    return None


def _sample_size(run: FinishedRun, options: VerdictOptions) -> int:
    return options.check_samples or max(1, int(CHECK_SHARE * run.steps))


def _sample_gradient(problem: BlackBox, run: FinishedRun, options: VerdictOptions) -> tuple[GradientSample, Vector]:
    """With the error of each entry that no averaging removes."""
    objective, count = problem.objective, _sample_size(run, options)
    bias = objective.differences.begin_check(run.x) if objective.differences else np.zeros(run.x.size)
    seems_exact = run.is_done and not objective.has_varied
    confirmations = CONFIRMATIONS_IF_DONE if seems_exact else max(GROUPS, min(count, MAX_CONFIRMATIONS))
    return GradientSample(objective.gradient, run.x, count, confirmations), bias


def _test_rank(run: FinishedRun) -> Diagnosis | None:
    return messages.RANK_DEFICIENT if run.status == Status.RANK_DEFICIENT else None


def _test_feasibility(
    point: Linearization, run: FinishedRun, options: VerdictOptions, surrogate: Surrogate | None
) -> Diagnosis | None:
    row = most_violated(point, options.constraint_tol, is_restored=run.is_tuning_free and not surrogate)
    if row is None:
        return surrogate.test_power() if surrogate else None
    name, error = point.problem.constraints.name(row), surrogate.means.errors[row] if surrogate else 0.0
    violation = messages.violation(name, abs(point.violations[row]), error)
    if is_locally_infeasible(point):
        return messages.locally_infeasible(violation)
    return messages.not_feasible(violation, run.is_done, run.is_tuning_free)


def _test_stationarity(tests: OptimalityTests, run: FinishedRun, may_draw_more: bool) -> Diagnosis | None:
    entry = tests.nonstationary_entry(may_draw_more)
    return None if entry is None else messages.not_stationary(entry, run.is_done)


def _test_curvature(tests: OptimalityTests, may_draw_more: bool) -> Diagnosis | None:
    if may_draw_more and tests.reduced.is_complete and not tests.is_isolated(PRECISE):
        tests.refine_hessian()
    direction = tests.negative_curvature_direction()
    return None if direction is None else messages.saddle(int(np.argmax(np.abs(direction))))


def _may_be_asymptote(tests: OptimalityTests) -> bool:
    """A gradient that only tends to zero, as that of exp(-x) does, meets any tolerance; its Newton step does not."""
    if tests.sample.is_random:
        return False
    return not tests.is_isolated() or np.abs(tests.newton_step()).max() > tests.tolerance


def _test_boundedness(tests: OptimalityTests, run: FinishedRun) -> Diagnosis | None:
    problem, g = tests.point.problem, tests.projected_gradient
    is_far = np.abs(run.x).max() > FAR_FROM_START * np.abs(problem.x0).max(initial=1.0)
    if run.was_stopped or (problem.constraints.is_sampled and not is_far):
        return None
    descent = -tests.point.scales * g / (np.abs(g).max() or 1.0)
    entry = _unbounded_entry(problem, run, tests.sample.is_random, descent)
    return None if entry is None else messages.unbounded(entry)


def _unbounded_entry(problem: BlackBox, run: FinishedRun, is_random: bool, *other_steps: Vector) -> int | None:
    """The entry that grows most, if the objective falls without end along the run's course or another step."""
    x, earlier = run.x, [row for row in run.iterates if np.isfinite(row).all() and (row != run.x).any()]
    if run.status == Status.DIVERGED and len(earlier) > 1:  # Beyond its last point, everything overflows.
        x, earlier = earlier[len(earlier) // 2], earlier[: len(earlier) // 2]
    for step in (*(x - row for row in earlier[-1:] + earlier[:1]), *other_steps):
        if (direction := unbounded_direction(problem, x, step, is_random)) is not None:
            return int(np.argmax(np.abs(direction) / np.where(problem.x0 == 0.0, 1.0, np.abs(problem.x0))))
    return None


def _test_settled(tests: OptimalityTests, run: FinishedRun) -> Diagnosis | None:
    """A run without noise may be cut off on its way along a narrow valley, which passes any local test."""
    moves = np.abs(run.x - run.iterates[-2:][0]) / tests.point.scales
    is_cut_off = not run.is_done and run.steps >= LONG_RUN and moves.max() > MOVING
    return messages.still_moving(int(np.argmax(moves))) if is_cut_off else None


def _inconclusive(tests: OptimalityTests) -> Diagnosis:
    if tests.bias.any():
        return messages.TOO_COARSE
    return messages.inconclusive(*samples_needed(tests), starts_at_zero=not tests.point.problem.x0.any())


def _test_derivatives(
    point: Linearization, run: FinishedRun, surrogate: Surrogate | None, failure: Diagnosis | None
) -> tuple[Diagnosis | None, str]:
    """A wrong derivative takes the place of any other `failure`. At a solution, a wrong factor is only a warning."""
    problem = surrogate.linearized if surrogate else point.problem
    mismatches = find_mismatches(problem, [point.x, problem.x0], point.scales, run.samples)
    serious = [each for each in mismatches if not is_positive_multiple(each, problem, point)]
    if surrogate and not serious:
        serious = surrogate.find_mismatches()
    if serious or (mismatches and failure):
        return messages.wrong_derivative((serious or mismatches)[0].text), ""
    return failure, messages.wrong_factor(mismatches[0].text) if mismatches else ""


def _conditioning_warning(point: Linearization) -> str:
    step = amplified_normal_step(point)
    return messages.nearly_dependent(*step) if step else ""


def _error_bars(tests: OptimalityTests, run: FinishedRun, surrogate: Surrogate | None) -> ErrorBars:
    # A run on differences has their bias, which only the check's shorter steps remove.
    bars = error_bars(tests, 0.0 if tests.point.problem.objective.differences else run.effective_samples)
    return surrogate.add_constraint_noise(bars, tests) if surrogate else bars


def _no_error_bars(problem: BlackBox, run: FinishedRun, diagnosis: Diagnosis) -> ErrorBars:
    reason = f"The run has not settled at a solution: its status is {diagnosis.status!r}."
    return no_error_bars(run.x, problem.bounds, reason)


def _success(run: FinishedRun, options: VerdictOptions, sample: GradientSample, bars: ErrorBars | None) -> Diagnosis:
    """With its caveat, if any. With sampled constraints `tol` stops no run, so `bars` say whether it was met."""
    if bars:
        allowed = (options.tol or np.inf) * np.maximum(1.0, np.abs(bars.x))
        return messages.CONVERGED if (2.0 * bars.standard_errors <= allowed).all() else messages.TOL_MISSED
    if not sample.is_random:
        return messages.without_noise(run.is_tuning_free)
    return messages.TOL_MISSED if options.tol and run.is_tuning_free and not run.is_done else messages.CONVERGED


def _kkt_error(point: Linearization, sample: GradientSample) -> tuple[float, float]:
    """In the problem's own units, with its standard error."""
    mean = sample.mean()
    space = point.unscaled().tangent_space(mean)
    errors = column_norms(space.project_rows(sample.covariance_factor(GROUPS))) / np.sqrt(sample.count)
    return float(np.abs(space.project(mean)).max()), float(errors.max())


def _judge_divergence(problem: BlackBox, run: FinishedRun, check_derivatives: bool) -> Verdict:
    """Looks for the cause from the start, since little is finite at the end."""
    x0 = problem.x0
    sample, J = GradientSample(problem.objective.gradient, x0, GROUPS, GROUPS), problem.constraints.jacobian(x0)
    diagnosis = messages.diverged(None, run.is_tuning_free)
    if np.isfinite(sample.mean()).all() and is_finite(J):
        scales = variable_scales(problem, x0, J, sample)
        if check_derivatives and (mismatches := find_mismatches(problem, [x0], scales, run.samples)):
            diagnosis = messages.wrong_derivative(mismatches[0].text)
        elif (entry := _unbounded_entry(problem, run._replace(status=Status.DIVERGED), sample.is_random)) is not None:
            diagnosis = messages.unbounded(entry) if run.is_tuning_free else messages.diverged(entry, False)
    if run.is_undefined and run.status != Status.DIVERGED:
        diagnosis = messages.UNDEFINED
    size = problem.lower.size
    return Verdict(diagnosis, _no_error_bars(problem, run, diagnosis), np.full(size, np.nan), np.zeros(size, int))
