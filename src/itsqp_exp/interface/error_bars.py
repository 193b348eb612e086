"""Confidence intervals for the solution, by the sandwich formula.

With W the Lagrangian's Hessian on the face and S the covariance of a gradient, a point that rests on T gradients is
near normal around the solution, with covariance W+ S W+ / T.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from itsqp_exp.errors import InputError
from itsqp_exp.interface.box import Box
from itsqp_exp.interface.curvature import CLEARLY, LEAST_GRADIENTS, MAX_WHOLE, PRECISELY
from itsqp_exp.interface.evidence import Evidence
from itsqp_exp.native.record import Vector

# Without noise the error is the Newton step, or a few times that where the minimum is flatter than a parabola.
NEWTON_STEPS = 4.0
ALLOWANCE = 1.05  # On the standard errors, for the noise in W, S and T, each of which is an estimate.
MAX_CHANGE = 0.5  # Of the curvature, within three standard errors of the Newton step from x.
NOT_QUADRATIC = (
    "The solution is not isolated as far as one can tell: the curvature changes too much within the error bars. If it "
    "should be, "
)
ROUNDING = 1e-10  # Of a variable's size, in an entry that is not on a bound.


class ErrorBars(NamedTuple):
    x: Vector
    centre: Vector
    standard_errors: Vector
    margins: Vector  # Errors that are not random.
    box: Box
    refusal: str = ""  # Why nothing narrower than the bounds can be said.

    def interval(self, level: float) -> tuple[Vector, Vector]:
        if isinstance(level, bool) or not (isinstance(level, float | np.floating) and 0.0 < level < 1.0):
            raise InputError(f"level must lie between 0 and 1, as in 0.95, not {level!r:.60}.")
        if self.refusal:
            warnings.warn(f"The interval is that of the bounds. {self.refusal}", RuntimeWarning, stacklevel=3)
        half = ndtri(0.5 + 0.5 * level) * self.standard_errors + self.margins
        low, high = np.minimum(self.x, self.centre - half), np.maximum(self.x, self.centre + half)
        return self.box.clip(low), self.box.clip(high)


def no_error_bars(x: Vector, box: Box, refusal: str) -> ErrorBars:
    return ErrorBars(x, x, np.where(box.width > 0.0, np.inf, 0.0), np.zeros(x.size), box, refusal)


def _refusal(evidence: Evidence) -> str:
    if not evidence.curvature.is_whole:
        dimension = evidence.prober.face.dimension()
        if dimension > MAX_WHOLE:
            return f"Error bars take at most {MAX_WHOLE:,} free directions, and this solution has up to {dimension:,}."
        return (
            f"For {dimension} free directions, set options['check_samples'] to at least {LEAST_GRADIENTS * dimension}."
        )
    if evidence.is_isolated(PRECISELY):
        return ""
    text = "The solution is not isolated: along some direction, its curvature cannot be told from zero."
    return text + " If it should be, raise options['check_samples']." * evidence.sample.is_random


def _credible(claimed: float, slopes: Vector, factor: Vector, fresh: int) -> float:
    """The samples that x rests on: as claimed, unless the fresh slopes are clearly larger than that would leave."""
    deviations = np.linalg.norm(factor, axis=0)
    noisy = deviations > 0.0
    if not (claimed > 0.0 and noisy.any()):
        return claimed
    unit = factor[:, noisy] / deviations[noisy]
    chance = 1.0 + CLEARLY * np.sqrt(2.0) * np.linalg.norm(unit.T @ unit) / noisy.sum()
    excess = np.mean((slopes[noisy] / deviations[noisy]) ** 2) / chance - 1.0 / fresh
    return float(1.0 / max(1.0 / claimed, excess))


def error_bars(evidence: Evidence, effective_samples: float) -> ErrorBars:
    """For a point that has passed. If it is not known how many samples it rests on, only the fresh ones count."""
    point, face, sample, box = evidence.point, evidence.prober.face, evidence.sample, evidence.point.task.box
    if refusal := _refusal(evidence):
        return no_error_bars(point.x, box, refusal)
    V, values, step = evidence.curvature.directions, evidence.curvature.values, evidence.newton_step()
    inverse = V.T / values  # From slopes along the directions to moves of x.
    # A factor of the slopes' covariance that is only as large as the face.
    factor = np.asarray(np.linalg.qr(point.sizes * sample.scatter() @ V.T, mode="r"))
    count = _credible(effective_samples, values * (V @ step), factor, sample.count)
    centre, count = (point.x, count) if count > sample.count else (point.x + point.sizes * step, sample.count)
    # Kantorovich's condition, on the way to any solution that the noise leaves possible.
    reach = CLEARLY * np.linalg.norm(factor, axis=0) / (np.sqrt(count) * values)
    reach += np.abs(V @ step) + evidence.prober.shortest
    if (evidence.curvature.skews * reach > MAX_CHANGE * values).any():
        return no_error_bars(
            point.x, box, NOT_QUADRATIC + ("raise maxiter." if sample.is_random else "give exact derivatives.")
        )
    margins = np.abs(inverse) @ np.sqrt(V**2 @ evidence.bias**2) + ROUNDING * face.free
    margins += NEWTON_STEPS * (np.abs(face.normal_step(point.violations)) + np.abs(step) * (not sample.is_random))
    # A bound may hold an entry that does not quite lie on it.
    centre = np.where(face.free, centre, np.where(point.at_lower[point.m :], box.lower, box.upper))
    errors = ALLOWANCE * np.linalg.norm(inverse @ factor.T, axis=1) / np.sqrt(count)
    return ErrorBars(point.x, centre, point.sizes * errors, point.sizes * margins, box)
