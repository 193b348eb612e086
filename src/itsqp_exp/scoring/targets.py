"""The errors up to which a run counts as solved, where they depend on its final point."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from itsqp_exp.criteria import feasibility_target, kkt_target
from itsqp_exp.engine.loop import Loop
from itsqp_exp.engine.settings import Settings
from itsqp_exp.linalg.jacobian import RANK_TOLERANCE
from itsqp_exp.linalg.jacobians.pattern import PatternJacobian
from itsqp_exp.native.record import Vector
from itsqp_exp.problems.problem import Problem
from itsqp_exp.scoring.monitor import Monitor

VARIANCE_BATCH = 200  # Samples for the variance of a problem's own randomness.
MAX_DENSE = 2_000_000  # Entries of J, for least-norm multipliers by an SVD.
ITERATIVE_TOLERANCE = 1e-8


def _own_variance(monitor: Monitor) -> float:
    """Of the problem's own gradients at the final point, per entry, but at most their mean square at x0.

    Without that cap, a run that blows up would loosen its own test as fast as its error grows.
    """
    if not (monitor.model.is_random and monitor.measures):
        return 0.0
    monitor.batch = VARIANCE_BATCH
    if monitor.model.has_gradient:
        monitor.estimate_gradient(monitor.it.x)
    variance, mean = monitor.variance, monitor.estimate_gradient(monitor.model.problem.x0.copy())
    return float(min(variance, monitor.variance + mean @ mean / mean.size or np.inf))


def least_norm_multipliers(monitor: Monitor, gradient: Vector) -> Vector:
    """For the unscaled rows that are active at the last measured point."""
    it, J = monitor.it, monitor.it.J
    active = monitor.region.tangent.working_set if it.has_limits else np.append(np.ones(it.m), np.zeros(it.n))  # type: ignore[attr-defined]
    rows, free = (active[: it.m] != 0.0) | (it.c_lower == it.c_upper), active[it.m :] == 0.0
    matrix: Any = (J.values, J.columns, J.starts) if isinstance(J, PatternJacobian) else J.held[0]  # type: ignore[attr-defined]
    A = (sparse.diags_array(rows / monitor.model.row_factors) @ sparse.csr_array(matrix, (it.m, it.n)))[:, free].T
    if not (np.isfinite(A.data).all() and A.nnz):
        return np.zeros(it.m)
    if it.m * it.n <= MAX_DENSE:
        return np.linalg.lstsq(A.toarray(), -gradient[free], RANK_TOLERANCE)[0]
    return np.asarray(lsmr(A, -gradient[free], atol=ITERATIVE_TOLERANCE, btol=ITERATIVE_TOLERANCE)[0])


def _own_constraint_variances(
    problem: Problem, x: Vector, y: Vector, rng: np.random.Generator
) -> tuple[Vector | float, float]:
    """That of each value, capped as the gradient's is; and that of J'y, per entry."""
    if (sample := problem.constraint_sample) is None:
        return 0.0, 0.0
    pairs = (sample(x.copy(), rng) for _ in range(VARIANCE_BATCH))
    both = np.array([np.append(c, y @ (J if sparse.issparse(J) else np.asarray(J))) for c, J in pairs])
    variances = both.var(axis=0, ddof=1)
    starts = np.array([np.array(sample(problem.x0.copy(), rng)[0], float, ndmin=1) for _ in range(VARIANCE_BATCH)])
    bounds = np.nan_to_num(problem.limits[2:], posinf=0.0, neginf=0.0)
    caps = np.max([np.mean((starts - bound) ** 2, axis=0) for bound in bounds], axis=0)
    caps = np.where(np.ptp(starts, axis=0) > 0.0, caps, np.inf)  # Noise that grows with x may vanish at the start.
    return np.minimum(variances[: y.size], caps), float(variances[y.size :].mean())


def _binding_target(monitor: Monitor, each: Vector) -> float:
    """Each row has its own. This is the one that the worst row misses, or else the largest."""
    it = monitor.it
    misses = np.abs(it.violation / monitor.model.row_factors) / each
    return float(each[np.argmax(misses)] if misses.max() > 1.0 else each.max())


def targets(loop: Loop[Monitor], settings: Settings, is_finite: bool) -> tuple[float, float]:
    """On the KKT error and the infeasibility, for a loop that has ended."""
    monitor, variance = loop.watcher, settings.noise
    feasible = float(feasibility_target(settings.constraint_noise * bool(loop.it.m), settings.budget))
    if is_finite and loop.it.sampled and monitor.measures:
        gradient = monitor.oracle.true_gradient if monitor.model.has_gradient else monitor.gradient
        y = least_norm_multipliers(monitor, gradient)
        of_values, of_gradient = _own_constraint_variances(monitor.model.problem, monitor.it.x, y, monitor.rng)
        variance += settings.constraint_noise * float(y @ y) + of_gradient
        of_values = np.full(y.size, settings.constraint_noise) + of_values
        feasible = _binding_target(monitor, feasibility_target(of_values, settings.budget))
    variance += _own_variance(monitor) if is_finite else 0.0
    return float(kkt_target(variance, settings.budget)), feasible
