"""Judges a final point from fresh gradients, with no true gradient, and in a way that no change of units alters."""

import copy
from typing import Any, NamedTuple

import numpy as np

from itsqp_exp.criteria import LEAST_TARGET, Status
from itsqp_exp.interface import messages
from itsqp_exp.interface.constraint_means import Means
from itsqp_exp.interface.contradictions import find_contradictions, is_harmless
from itsqp_exp.interface.curvature import PRECISELY
from itsqp_exp.interface.error_bars import ErrorBars, error_bars, no_error_bars
from itsqp_exp.interface.evidence import Evidence
from itsqp_exp.interface.face import Face, Point
from itsqp_exp.interface.feasibility import hidden_move, is_stuck, violated_row
from itsqp_exp.interface.messages import Ending
from itsqp_exp.interface.sample import GROUPS, Sample, column_norms
from itsqp_exp.interface.sizes import variable_sizes
from itsqp_exp.interface.stand_in import StandIn
from itsqp_exp.interface.sufficiency import samples_needed, suffices
from itsqp_exp.interface.task import Task, is_finite
from itsqp_exp.interface.unbounded import falls_forever
from itsqp_exp.native.record import Vector

CHECK_SHARE = 0.1  # Of the run's steps.
CONSTRAINT_CHECKS = 2  # Samples of sampled constraints, for each of those gradients.
RUN_OFF = 1e6  # Times the start: a linearization can show a problem to be unbounded only after a run this far.
# Equal gradients that show a point to have no noise: after a method has found the same, and otherwise at most.
TRIAL_IF_DONE, LONGEST_TRIAL = 8, 200
# A run of so many steps is still moving if it has gone this far since its last traced iterate, in the variables' sizes.
LONG_RUN, MOVING = 500, 1e-3


class Run(NamedTuple):
    """How a run has ended."""

    x: Vector
    path: Vector  # Some of its iterates, as rows.
    samples: int
    steps: int
    status: Status = Status.BUDGET  # Or that it diverged, or needed full rank.
    was_stopped: bool = False  # By the callback.
    is_done: bool = False  # The method has stopped by itself.
    effective_samples: float = 0.0  # Those that x rests on, if the method knows.
    # Then an overflow is not the fault of a step size, and x has been pulled onto the constraints.
    is_auto: bool = False
    is_undefined: bool = False  # Whether `fun` is NaN at x, though not at the start.
    effective_constraint_samples: float = 0.0


class Demands(NamedTuple):
    """The caller's options of these names."""

    tol: float | None = None
    constraint_tol: float | None = None
    check_samples: int | None = None
    check_derivatives: bool = True
    sampled_constraints: bool = False


class Verdict(NamedTuple):
    ending: Ending
    error_bars: ErrorBars
    multipliers: Vector  # Over (c, x), as are the sides.
    sides: Any
    kkt_error: float = np.inf
    kkt_standard_error: float = np.nan
    warning: str = ""
    means: Means | None = None  # Of sampled constraints.


def _unsettled(task: Task, x: Vector, ending: Ending) -> ErrorBars:
    return no_error_bars(x, task.box, f"The run has not settled at a solution: its status is {ending.status!r}.")


def _runaway(task: Task, run: Run, is_random: bool, *others: Vector) -> int | None:
    """The entry that leads the way, if the objective falls forever along the run's late course or another step."""
    x, earlier = run.x, [row for row in run.path if np.isfinite(row).all() and (row != run.x).any()]
    if run.status == Status.DIVERGED and len(earlier) > 1:  # Beyond its last point, everything overflows.
        x, earlier = earlier[len(earlier) // 2], earlier[: len(earlier) // 2]
    for step in (*(x - row for row in earlier[-1:] + earlier[:1]), *others):
        if (stride := falls_forever(task, x, step, is_random)) is not None:
            return int(np.argmax(np.abs(stride) / np.where(task.x0 == 0.0, 1.0, np.abs(task.x0))))
    return None


def _after_divergence(task: Task, run: Run, demands: Demands) -> Verdict:
    sample, J = Sample(task.objective.gradient, task.x0, GROUPS, GROUPS), task.constraints.jacobian(task.x0)
    ending = messages.diverged(None, run.is_auto)
    if np.isfinite(sample.mean()).all() and is_finite(J):
        sizes = variable_sizes(task, task.x0, J, sample)
        if wrong := find_contradictions(task, [task.x0] * demands.check_derivatives, sizes, run.samples):
            ending = messages.wrong_derivative(wrong[0].text)
        elif (entry := _runaway(task, run._replace(status=Status.DIVERGED), sample.is_random)) is not None:
            ending = messages.unbounded(entry) if run.is_auto else messages.diverged(entry, run.is_auto)
    if run.is_undefined and run.status != Status.DIVERGED:
        ending = messages.UNDEFINED
    size = task.lower.size
    return Verdict(ending, _unsettled(task, run.x, ending), np.full(size, np.nan), np.zeros(size, int))


def _may_be_fading(evidence: Evidence) -> bool:
    """A slope that only fades, as that of exp(-x) does, ends up below any tolerance, but its Newton step does not."""
    if evidence.sample.is_random:
        return False
    return not evidence.is_isolated() or np.abs(evidence.newton_step()).max() > evidence.tolerance


def _still_moving(evidence: Evidence, run: Run) -> int | None:
    """The entry that leads a run without noise, if it was cut off on its way. A narrow valley passes any local test."""
    earlier = run.path[-2:][0]
    moves = np.abs(run.x - earlier) / evidence.point.sizes
    is_cut_off = not run.is_done and run.steps >= LONG_RUN and moves.max() > MOVING and _may_be_fading(evidence)
    return int(np.argmax(moves)) if is_cut_off else None


def _ending_if_feasible(evidence: Evidence, run: Run, demands: Demands) -> Ending:
    point, is_random = evidence.point, evidence.sample.is_random
    may_draw_more = is_random and demands.check_samples is None
    steepest = evidence.steepest(may_draw_more)
    if steepest is None:
        if may_draw_more and evidence.curvature.is_whole and not evidence.is_isolated(PRECISELY):
            evidence.look_again()
        if (downward := evidence.downward()) is not None:
            return messages.saddle(int(np.argmax(np.abs(downward))))
    passes = steepest is None and suffices(evidence)
    may_run_off = not demands.sampled_constraints or np.abs(run.x).max() > RUN_OFF * np.abs(point.task.x0).max(
        initial=1.0
    )
    if may_run_off and not run.was_stopped and (not passes or _may_be_fading(evidence)):
        descent = -point.sizes * evidence.residual / (np.abs(evidence.residual).max() or 1.0)
        if (entry := _runaway(point.task, run, is_random, descent)) is not None:
            return messages.unbounded(entry)
    if passes and (entry := _still_moving(evidence, run)) is not None:
        return messages.still_moving(entry)
    if passes:
        return messages.CONVERGED
    if steepest is not None:
        return messages.not_stationary(steepest, run.is_done)
    if evidence.bias.any():
        return messages.TOO_COARSE
    return messages.inconclusive(*samples_needed(evidence), starts_at_zero=not point.task.x0.any())


def _with_caveats(run: Run, demands: Demands, sample: Sample) -> Ending:
    if not sample.is_random:
        return messages.without_noise(run.is_auto)
    return messages.TOL_MISSED if demands.tol and run.is_auto and not run.is_done else messages.CONVERGED


def _if_certain(bars: ErrorBars, demands: Demands) -> Ending:
    """With sampled constraints `tol` stops no run, so the error bars say whether it was met."""
    allowed = (demands.tol or np.inf) * np.maximum(1.0, np.abs(bars.x))
    return messages.CONVERGED if (2.0 * bars.standard_errors <= allowed).all() else messages.TOL_MISSED


def _kkt_error(point: Point, sample: Sample) -> tuple[float, float]:
    """In the caller's units, with its standard error."""
    own, mean = point.in_own_units(), sample.mean()
    face = Face(own, own.allowed(-mean)[1])
    errors = column_norms(face.project_rows(sample.scatter(GROUPS))) / np.sqrt(sample.count)
    return float(np.abs(face.project(mean)).max()), float(errors.max())


def judge(task: Task, run: Run, demands: Demands, preconditioner: Any = None) -> Verdict:
    """Call it with NumPy's warnings off: it probes where functions may overflow."""
    has_diverged = run.status == Status.DIVERGED or run.is_undefined
    if not (demands.sampled_constraints and task.constraints.m):
        return _after_divergence(task, run, demands) if has_diverged else _judge(task, run, demands, preconditioner)
    means = Means(task.constraints, run.x, CONSTRAINT_CHECKS * _check_samples(run, demands))
    if has_diverged or not means.is_finite():
        return _after_divergence(task, run, demands._replace(check_derivatives=False))._replace(means=means)
    stand_in = StandIn(task, means, run.samples, run.effective_constraint_samples, demands.constraint_tol)
    run = run._replace(is_done=False)  # Only the budget ends such a run.
    return _judge(stand_in.task, run, demands, preconditioner, stand_in)._replace(means=means)


def _check_samples(run: Run, demands: Demands) -> int:
    return demands.check_samples or max(1, int(CHECK_SHARE * run.steps))


def _judge(task: Task, run: Run, demands: Demands, preconditioner: Any, stand_in: StandIn | None = None) -> Verdict:
    x, objective = run.x, task.objective
    bias = objective.differences.begin_check(x) if objective.differences else np.zeros(x.size)
    count = _check_samples(run, demands)
    trial = TRIAL_IF_DONE if run.is_done and not objective.has_varied else max(GROUPS, min(count, LONGEST_TRIAL))
    sample = Sample(objective.gradient, x, count, trial)
    J = task.constraints.jacobian(x)
    if not (np.isfinite(sample.mean()).all() and np.isfinite(sample.deviations()).all() and is_finite(J)):
        return _after_divergence(task, run, demands)
    point = Point(task, x, J, variable_sizes(task, x, J, sample), preconditioner)
    evidence = None
    if run.status == Status.RANK_DEFICIENT:
        ending = messages.RANK_DEFICIENT
    elif (row := violated_row(point, demands.constraint_tol, run.is_auto and not stand_in)) is not None:
        name, error = task.constraints.name(row), stand_in.means.errors[row] if stand_in else 0.0
        ending = messages.infeasible(name, abs(point.violations[row]), is_stuck(point), run.is_done, run.is_auto, error)
    elif stand_in and (doubt := stand_in.doubt()):
        ending = doubt
    else:
        evidence = Evidence(point, sample, bias, run.samples, LEAST_TARGET if demands.tol is None else demands.tol)
        ending = _ending_if_feasible(evidence, run, demands)
    given = copy.copy(point)
    given.task = stand_in.with_own_objective if stand_in else task
    wrong = find_contradictions(given.task, [x, task.x0] * demands.check_derivatives, point.sizes, run.samples)
    harmful = [each for each in wrong if not is_harmless(each, given)]
    if stand_in and demands.check_derivatives and not harmful:
        harmful = stand_in.contradictions()
        wrong = harmful + wrong
    warning = messages.harmless(wrong[0].text) if wrong and not harmful and ending is messages.CONVERGED else ""
    if wrong and not warning:
        ending = messages.wrong_derivative((harmful or wrong)[0].text)
    if run.was_stopped and ending.status in (Status.BUDGET, messages.INCONCLUSIVE):
        ending = messages.STOPPED
    if evidence and ending is messages.CONVERGED:
        # A run on differences has their bias, which only the check's shorter steps remove.
        bars = error_bars(evidence, 0.0 if objective.differences else run.effective_samples)
        bars = stand_in.widen(bars, evidence) if stand_in else bars
    else:
        bars = _unsettled(task, x, ending)
    if evidence and not stand_in and (hidden := hidden_move(point)):
        warning = f"{warning} {messages.nearly_dependent(*hidden)}".strip()
    if ending is messages.CONVERGED:
        ending = _with_caveats(run, demands, sample) if not stand_in else _if_certain(bars, demands)
    g = point.sizes * sample.mean()
    y = (evidence.face if evidence else Face(point, point.allowed(-g)[1])).multipliers(g)
    del evidence  # It holds many vectors.
    return Verdict(ending, bars, y, point.sides(y), *_kkt_error(point, sample), warning)
