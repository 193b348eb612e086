"""Confidence intervals for the solution, by the sandwich formula.

With W the reduced Hessian of the Lagrangian and S the covariance of a gradient, a point that rests on T gradients is
near normal around the solution, with covariance W+ S W+ / T.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from itsqp_exp.errors import InputError
from itsqp_exp.native.record import Matrix, Vector
from itsqp_exp.verdict.bounds import VariableBounds
from itsqp_exp.verdict.optimality import OptimalityTests
from itsqp_exp.verdict.reduced_hessian import GRADIENTS_PER_DIMENSION, MAX_DIMENSION, PRECISE, SIGNIFICANT

# Without noise the error is the Newton step, or a few times that where the minimum is flatter than a parabola.
NEWTON_STEPS = 4.0
INFLATION = 1.05  # Of the standard errors, for the noise in W, S and T, each of which is an estimate.
MAX_CHANGE = 0.5  # Of an eigenvalue, within three standard errors of the Newton step from x.
NOT_QUADRATIC = (
    "The solution is not isolated as far as one can tell: the curvature changes too much within the error bars. If it "
    "should be, "
)
ROUNDING = 1e-10  # Of a variable's scale, in an entry that is not on a bound.


class ErrorBars(NamedTuple):
    """A pickled result holds these fields by position."""

    x: Vector
    centre: Vector
    standard_errors: Vector
    systematic_errors: Vector
    bounds: VariableBounds
    why_unavailable: str = ""  # Why nothing narrower than the bounds can be said.

    def interval(self, level: float) -> tuple[Vector, Vector]:
        if isinstance(level, bool) or not (isinstance(level, float | np.floating) and 0.0 < level < 1.0):
            raise InputError(f"level must lie between 0 and 1, as in 0.95, not {level!r:.60}.")
        if self.why_unavailable:
            warnings.warn(f"The interval is that of the bounds. {self.why_unavailable}", RuntimeWarning, stacklevel=3)
        half = ndtri(0.5 + 0.5 * level) * self.standard_errors + self.systematic_errors
        low, high = np.minimum(self.x, self.centre - half), np.maximum(self.x, self.centre + half)
        return self.bounds.clip(low), self.bounds.clip(high)


def no_error_bars(x: Vector, bounds: VariableBounds, reason: str) -> ErrorBars:
    return ErrorBars(x, x, np.where(bounds.width > 0.0, np.inf, 0.0), np.zeros(x.size), bounds, reason)


def _why_not_invertible(tests: OptimalityTests) -> str:
    if not tests.reduced.is_complete:
        dimension = tests.hessian.space.dimension()
        if dimension > MAX_DIMENSION:
            return (
                f"Error bars take at most {MAX_DIMENSION:,} free directions, and this solution has up to {dimension:,}."
            )
        needed = GRADIENTS_PER_DIMENSION * dimension
        return f"For {dimension} free directions, set options['check_samples'] to at least {needed}."
    if tests.is_isolated(PRECISE):
        return ""
    text = "The solution is not isolated: along some direction, its curvature cannot be told from zero."
    return text + " If it should be, raise options['check_samples']." * tests.sample.is_random


def _credible_samples(claimed: float, gradient: Vector, factor: Matrix, fresh: int) -> float:
    """T: as the method claims, unless the mean of `fresh` gradients is significantly larger than that would leave."""
    deviations = np.linalg.norm(factor, axis=0)
    noisy = deviations > 0.0
    if not (claimed > 0.0 and noisy.any()):
        return claimed
    unit = factor[:, noisy] / deviations[noisy]
    critical = 1.0 + SIGNIFICANT * np.sqrt(2.0) * np.linalg.norm(unit.T @ unit) / noisy.sum()
    excess = np.mean((gradient[noisy] / deviations[noisy]) ** 2) / critical - 1.0 / fresh
    return float(1.0 / max(1.0 / claimed, excess))


def error_bars(tests: OptimalityTests, effective_samples: float) -> ErrorBars:
    """For a point that has passed. If it is not known how many samples it rests on, only the fresh ones count."""
    point, space, sample, bounds = tests.point, tests.hessian.space, tests.sample, tests.point.problem.bounds
    if reason := _why_not_invertible(tests):
        return no_error_bars(point.x, bounds, reason)
    V, values, step = tests.reduced.eigenvectors, tests.reduced.eigenvalues, tests.newton_step()
    inverse = V.T / values  # From the gradient along the eigenvectors to a move of x.
    # A factor of that gradient's covariance which is only as large as the tangent space.
    factor = np.asarray(np.linalg.qr(point.scales * sample.covariance_factor() @ V.T, mode="r"))
    count = _credible_samples(effective_samples, values * (V @ step), factor, sample.count)
    centre, count = (point.x, count) if count > sample.count else (point.x + point.scales * step, sample.count)
    # Kantorovich's condition, on the way to any solution that the noise leaves possible.
    radius = SIGNIFICANT * np.linalg.norm(factor, axis=0) / (np.sqrt(count) * values)
    radius += np.abs(V @ step) + tests.hessian.shortest_step
    if (tests.reduced.third_derivatives * radius > MAX_CHANGE * values).any():
        advice = "raise maxiter." if sample.is_random else "give exact derivatives."
        return no_error_bars(point.x, bounds, NOT_QUADRATIC + advice)
    systematic = np.abs(inverse) @ np.sqrt(V**2 @ tests.bias**2) + ROUNDING * space.free
    systematic += NEWTON_STEPS * (np.abs(space.normal_step(point.violations)) + np.abs(step) * (not sample.is_random))
    # A bound may be active for an entry that does not quite lie on it.
    centre = np.where(space.free, centre, np.where(point.at_lower[point.m :], bounds.lower, bounds.upper))
    errors = INFLATION * np.linalg.norm(inverse @ factor.T, axis=1) / np.sqrt(count)
    return ErrorBars(point.x, centre, point.scales * errors, point.scales * systematic, bounds)
