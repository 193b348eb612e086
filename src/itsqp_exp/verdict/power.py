"""Whether the test for stationarity has enough statistical power, and how many samples would give it that.

Noise may hide a nonzero gradient. The test is good enough if the largest such gradient would hardly shift the
minimizer or, where there is no single minimizer, if it is negligible beside the problem's other gradients.
"""

import numpy as np

from itsqp_exp.criteria import FLOORS
from itsqp_exp.native.record import Vector
from itsqp_exp.verdict.optimality import OptimalityTests
from itsqp_exp.verdict.reduced_hessian import PRECISE, SIGNIFICANT

# Of each variable's scale. The test passes gradients of ten standard errors, so this holds those of x to 3% of it.
MAX_SHIFT = 0.3
NEGLIGIBLE_GRADIENT = 0.02  # Of the gradient at the start, at x, or nearby.
NEARBY = 0.02  # A scaled distance. It is small, since a large eigenvalue says little about a small one.
# On the number of samples that is advised, which rests on noisy estimates; and where the Hessian may be singular.
SAFETY_FACTOR, SAFETY_FACTOR_IF_SINGULAR = 2.0, 5.0


def _undetectable_gradient(tests: OptimalityTests) -> Vector:
    """Along each eigenvector."""
    V, factor = tests.reduced.eigenvectors, tests.point.scales * tests.sample.covariance_factor()
    return np.hypot(tests.detection_threshold() * np.linalg.norm(factor @ V.T, axis=0), np.sqrt(V**2 @ tests.bias**2))


def _gradient_ratio(tests: OptimalityTests, undetectable: Vector) -> float:
    """Over a negligible gradient. Of the others, only what exceeds their noise counts; that at x0 is one sample."""
    reduced, noise = tests.reduced, SIGNIFICANT * tests.point.scales * tests.sample.deviations()
    gradients = np.maximum(tests.initial_gradient - noise, np.abs(tests.g) - noise / np.sqrt(tests.sample.count))
    curvatures = reduced.eigenvalues - SIGNIFICANT * np.linalg.norm(reduced.errors, axis=0)
    typical = max(np.linalg.norm(np.maximum(0.0, gradients) * tests.hessian.space.free), NEARBY * curvatures.max())
    return float(undetectable.max() / (NEGLIGIBLE_GRADIENT * typical))


def _shift_ratio(tests: OptimalityTests, undetectable: Vector, curvatures: Vector) -> float:
    """The shift of the minimizer that this gradient would cause, over the one allowed."""
    shifts = undetectable / curvatures
    if tests.reduced.is_complete:
        shifts = np.sqrt(tests.reduced.eigenvectors.T**2 @ shifts**2)
    return float(shifts.max() / max(MAX_SHIFT, FLOORS * tests.tolerance))


def has_enough_power(tests: OptimalityTests) -> bool:
    undetectable, reduced = _undetectable_gradient(tests), tests.reduced
    if not undetectable.any() or _gradient_ratio(tests, undetectable) <= 1.0:
        return True
    if tests.is_isolated():
        return _shift_ratio(tests, undetectable, reduced.eigenvalues) <= 1.0
    # On a line of minima, the gradient may be negligible along it, and the shift small across it.
    is_flat = reduced.eigenvalues <= PRECISE * np.linalg.norm(reduced.errors, axis=0)
    is_negligible = reduced.is_complete and _gradient_ratio(tests, undetectable * is_flat) <= 1.0
    return is_negligible and _shift_ratio(tests, undetectable, np.where(is_flat, np.inf, reduced.eigenvalues)) <= 1.0


def samples_needed(tests: OptimalityTests) -> tuple[float, bool]:
    """For a test without enough power; and whether that is only a lower bound, as the Hessian may be singular."""
    undetectable, errors = _undetectable_gradient(tests), np.linalg.norm(tests.reduced.errors, axis=0)
    curvatures = np.maximum(tests.reduced.eigenvalues - errors, errors)
    by_shift = max(_shift_ratio(tests, undetectable, curvatures), SIGNIFICANT * float((errors / curvatures).max()))
    ratio = max(1.0, float(np.fmin(by_shift, _gradient_ratio(tests, undetectable))))
    equivalent = (FLOORS / tests.detection_threshold()) ** 2  # The run's samples, or fewer if the test had too few.
    is_lower_bound = not tests.is_isolated()
    safety = SAFETY_FACTOR_IF_SINGULAR if is_lower_bound else SAFETY_FACTOR
    return safety * max(tests.run_samples, equivalent * ratio**2), is_lower_bound
