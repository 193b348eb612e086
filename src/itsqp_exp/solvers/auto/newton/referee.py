"""Judges a step by the gradients at its two ends, and keeps the trust region. `auto` never sees a value of f."""

import numpy as np

from itsqp_exp.linalg.vectors import dot
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.newton.estimate import Estimate
from itsqp_exp.solvers.auto.newton.face import Face
from itsqp_exp.solvers.auto.newton.guide import Guide
from itsqp_exp.solvers.auto.newton.noise import Noise

CONSISTENT = 3.0  # A gradient within this many standard deviations of the estimate agrees with it.
TELLING = 4.0  # A surprise this large says something about the curvature.
ACCURATE = 0.1  # The metric needs no survey while it predicts the gradient to this share.
# Shares of the promised decrease, by which a step is wild, acceptable, fair or good.
WILD, ACCEPTABLE, FAIR, GOOD = -100.0, 0.05, 0.25, 0.7
BLOWN_UP = 1e12  # After such growth of the gradient's square, its two ends say nothing about the decrease.
STRIKES = 3  # After this many rejections within the noise, the estimate is at fault and not the step.
# The radius over the last step's length: after a rejected step, a poor one, a good one late in the run, and before.
REJECTED, POOR, LATE_GROWTH, GROWTH = 0.3, 0.5, 1.3, 2.5
FIRST_RADIUS, MAX_RADIUS = 0.3, 1e3  # The first is for each variable.
# The least radius without noise and with it, and the least share of it that one noisy step leaves.
MIN_RADIUS, MIN_NOISY_RADIUS, DEEPEST_CUT = 1e-14, 1e-10, 0.3


class Referee(Record):
    """`surprise` is the square of the estimate's error over the most that noise and doubt explain.

    `ratio` is the decrease by the trapezoidal rule, over the promised one.
    """

    def __init__(self, n: int) -> None:
        self.reset(n)

    def reset(self, n: int) -> None:
        self.radius = FIRST_RADIUS * float(np.sqrt(n))
        self.surprise, self.ratio, self.strikes = np.inf, 0.0, 0
        self.is_consistent, self.is_accurate, self.is_worse, self.is_stiffer = False, False, False, False
        self.change = 0.0  # Of the slope along the step; infinite if the gradient has blown up.

    @compiled_once
    def compare(self, estimate: Estimate, guide: Guide, face: Face, noise: Noise, after: Vector, spread: float) -> None:
        """`after` is the Lagrangian's gradient at the trial point. Its error is that of 1 / spread samples."""
        d, before = guide.trial.x - guide.here.x, estimate.at(guide.here.x)
        error = after - estimate.at(guide.trial.x)
        hidden = estimate.metric.hidden(estimate.from_pool(guide.trial.x))
        chance = spread * face.chance_score(noise, CONSISTENT)
        slope, miss, along = face.score(before), face.score(error), dot(d, error)
        # A step that runs into a limit leaves the face, so its own direction is tested too.
        allowed = (CONSISTENT + np.sqrt(face.freedom)) * np.sqrt(spread) * noise.along(d) + abs(dot(d, hidden))
        self.surprise = max(miss / (chance + face.score(hidden) + 1e-300), (along / (allowed + 1e-150)) ** 2)
        self.is_consistent, self.is_accurate = self.surprise <= 1.0, miss <= ACCURATE**2 * slope
        self.is_worse, self.is_stiffer = face.score(after) > slope + chance, along > 0.0
        has_blown_up = self.is_worse and slope + chance > 0.0 and not face.score(after) < BLOWN_UP * (slope + chance)
        self.change = np.inf if has_blown_up and not guide.here.is_outside() else dot(d, after - before)

    def rate(self, gain: float, promised: float) -> None:
        """After `compare`; `gain` is the decrease to first order."""
        self.ratio = (gain - 0.5 * self.change) / max(1e-300, promised)

    def is_telling(self) -> bool:
        """Whether the step is a good secant: one that noise did not drown, and that stayed where f is tame."""
        return self.surprise > TELLING and self.ratio > WILD

    def decide(self, length: float, is_clear: bool, is_late: bool, is_random: bool) -> bool:
        """Whether to take a step of this length, whose promise `is_clear` of the noise or not. It sets the radius.

        Within the noise, or late in the run, a step counts as bad only if it has made the gradient larger.
        """
        is_gentle = is_late or (is_random and not is_clear)
        if self.is_consistent:
            accepted, is_poor = True, False
        elif is_gentle:
            is_harmful = self.is_worse and self.surprise > TELLING
            accepted = not is_harmful and (self.ratio > ACCEPTABLE or not is_clear)
            is_poor = self.is_worse and (self.is_stiffer or is_late)
        else:
            accepted, is_poor = self.ratio > ACCEPTABLE, self.ratio < FAIR
        if length > 0.0 and (is_poor or not accepted):
            self.shrink((POOR if accepted and not is_late else REJECTED) * length, is_random)
        elif is_clear and (self.is_consistent or self.ratio > GOOD):
            self.radius = min(MAX_RADIUS, max(self.radius, (LATE_GROWTH if is_late else GROWTH) * length))
        self.strikes = self.strikes + 1 if is_gentle and not accepted else 0
        return accepted or self.strikes >= STRIKES

    def shrink(self, radius: float, is_random: bool) -> None:
        self.radius = max(radius, max(MIN_NOISY_RADIUS, DEEPEST_CUT * self.radius) if is_random else MIN_RADIUS)

    def back_away(self, length: float) -> None:
        """From a point where a function is not finite."""
        self.radius = max(MIN_RADIUS, REJECTED * length)
