"""Gives a sweep's final point the verdict and the error bars of `minimize`, and scores those against the truth."""

from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.special import ndtri

from itsqp_exp.criteria import LEVEL, Status
from itsqp_exp.engine.settings import Settings
from itsqp_exp.engine.setup import first_iterate
from itsqp_exp.native.record import Matrix, Vector
from itsqp_exp.problems.problem import Problem
from itsqp_exp.scoring.outcome import Outcome
from itsqp_exp.scoring.solve import solve
from itsqp_exp.solvers.method import Method
from itsqp_exp.verdict.functions import as_dense
from itsqp_exp.verdict.judge import FinishedRun, Verdict, VerdictOptions, judge
from itsqp_exp.verdict.noisy_problem import as_black_box

ACTIVE = (
    1e-8  # A bound or an inequality is strongly active within this distance, if its multiplier is at least as large.
)
STEP = 1e-6  # Of max(1, |x|), for the Hessian from exact gradients.
SINGULAR = 1e-8  # Of the largest curvature.
NOISE_SAMPLES = 2_000  # For the covariance of noise that is not plain Gaussian.
NO_WIDTH = 1e-6  # Of the widest efficient interval: the constraints alone fix such an entry.


def verdict_on(problem: Problem, settings: Settings, outcome: Outcome, is_tuning_free: bool) -> tuple[Verdict, Vector]:
    """What `minimize` would say of this solve, from samples of its own; and the factors on its variables."""
    with np.errstate(all="ignore"):
        black_box, factors = as_black_box(problem, settings)
        has_failed = outcome.status in (Status.DIVERGED, Status.RANK_DEFICIENT)
        run = FinishedRun(
            outcome.x * factors,
            outcome.trace["x"] * factors,
            outcome.gradient_samples,
            outcome.iterations,
            Status(outcome.status) if has_failed else Status.BUDGET,
            is_done=max(outcome.iterations, outcome.gradient_samples) < settings.budget,
            is_tuning_free=is_tuning_free,
            effective_samples=outcome.effective_samples,
            effective_constraint_samples=outcome.effective_constraint_samples,
        )
        return judge(black_box, run, VerdictOptions()), factors


def _noise_covariance(problem: Problem, settings: Settings, x: Vector) -> Matrix:
    if problem.sample is None and settings.noise_model in ("gaussian", "heavy_tailed"):
        return settings.noise * np.eye(x.size)
    it, _ = first_iterate(problem, Settings(settings.noise, settings.noise_model, settings.seed), native=False)
    return np.atleast_2d(np.cov([it.sample_at(x, np.empty(it.n)) for _ in range(NOISE_SAMPLES)], rowvar=False))


def efficient_errors(problem: Problem, x: Vector, covariance: Matrix) -> Vector:
    """The sandwich formula at the solution x, for one sample, from exact derivatives. Infinite if x is not isolated.

    It shares no code with the error bars that it is to check.
    """
    assert problem.gradient is not None
    gradient, limits = problem.gradient, problem.limits
    lower, upper = np.append(limits.c_lower, limits.x_lower), np.append(limits.c_upper, limits.x_upper)

    def normals(point: Vector) -> Matrix:
        return np.vstack([as_dense(problem.jacobian(point)), np.eye(x.size)])

    values = np.append(problem.constraints(x), x)
    is_active = np.minimum(values - lower, upper - values) <= ACTIVE * np.maximum(1.0, np.abs(values))
    y = np.linalg.lstsq(normals(x)[is_active].T, -gradient(x))[0]
    is_strong = (lower == upper)[is_active] | (np.abs(y) > ACTIVE)
    working_set = normals(x)[is_active][is_strong]
    Z = linalg.null_space(working_set, ACTIVE) if len(working_set) else np.eye(x.size)
    if Z.size == 0:
        return np.zeros(x.size)
    columns = []
    for j, step in enumerate(STEP * np.diag(np.maximum(1.0, np.abs(x)))):
        ends = np.clip([x - step, x + step], limits.x_lower, limits.x_upper)
        behind, ahead = (gradient(end) + y @ normals(end)[is_active] for end in ends)
        columns.append((ahead - behind) / (ends[1, j] - ends[0, j] or 1.0))
    W = Z.T @ np.nan_to_num(columns) @ Z
    curvatures = np.linalg.eigvalsh(0.5 * (W + W.T))
    if curvatures[0] <= SINGULAR * max(1.0, curvatures[-1]):
        return np.full(x.size, np.inf)
    inverse = Z @ np.linalg.solve(W, Z.T)
    return np.sqrt(np.abs(np.diag(inverse @ covariance @ inverse.T)))


def judged(problem: Problem, method: Method, settings: Settings, outcome: Outcome) -> Outcome:
    """With `verdict`, `has_interval`, `coverage` and `interval_width`.

    The solution is the one that `auto` reaches from the final point with the true gradient.
    """
    verdict, factors = verdict_on(problem, settings, outcome, method.is_tuning_free)
    outcome = replace(outcome, verdict=verdict.diagnosis.status, has_interval=not verdict.error_bars.why_unavailable)
    if not outcome.has_interval or problem.gradient is None or not problem.has_true_constraints:
        return outcome
    exact = replace(problem, x0=outcome.x, sample=None, constraint_sample=None)
    reference = solve(exact, "auto", Settings(noise=0.0, early_stop=False), outcome.compiled)
    if not reference.solved:
        return outcome
    low, high = (side / factors for side in verdict.error_bars.interval(LEVEL))
    with np.errstate(all="ignore"):
        errors = efficient_errors(problem, reference.x, _noise_covariance(problem, settings, reference.x))
    efficient = 2.0 * ndtri(0.5 + 0.5 * LEVEL) * errors / np.sqrt(outcome.gradient_samples)
    slack = ACTIVE * np.maximum(1.0, np.abs(reference.x))
    covers, is_uncertain = (low - slack <= reference.x) & (reference.x <= high + slack), errors > 0.0
    is_uncertain &= errors >= NO_WIDTH * errors.max()
    counted = (
        is_uncertain | ~covers | bool(outcome.constraint_samples) & (high - low > 2.0 * slack)
    )  # An entry that the constraints fix can only count against the intervals.
    return replace(
        outcome,
        coverage=float(covers[counted].mean()) if counted.any() else np.nan,
        interval_width=float(np.median((high - low)[is_uncertain] / efficient[is_uncertain]))
        if is_uncertain.any() and not outcome.constraint_samples  # The efficient width is that for exact constraints.
        else np.nan,
    )
