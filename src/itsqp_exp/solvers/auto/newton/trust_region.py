"""Step acceptance and the trust-region update (Nocedal and Wright, Algorithm 4.1), from noisy gradients alone.

The decrease of f along a step comes from the trapezoidal rule on the gradients at its ends, so no value of f is needed.
"""

import numpy as np

from itsqp_exp.linalg.vectors import dot
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.newton import constants as const
from itsqp_exp.solvers.auto.newton.noise import NoiseEstimate
from itsqp_exp.solvers.auto.newton.null_space import NullSpace


class ModelTest(Record):
    """How the Lagrangian's gradient at the last trial point compared with the model's prediction.

    misfit:        the squared error, over the most that the noise and the Hessian's uncertainty explain.
    is_consistent: the misfit is at most 1.
    is_accurate:   the error is small beside the gradient.
    is_worse:      the gradient has grown, beyond the noise.
    is_stiffer:    the step has met more curvature than predicted.
    ratio:         the actual decrease over the predicted one.
    variance:      of the error, over that of one sample.
    """

    def __init__(self, uses: Heuristics) -> None:
        self.uses, self.variance = uses, 0.0
        self.reset()

    def reset(self, is_accurate: bool = False) -> None:
        self.misfit, self.ratio, self.is_accurate = np.inf, 0.0, is_accurate
        self.is_consistent, self.is_worse, self.is_stiffer = False, False, False

    @compiled_once
    def compare(
        self, d: Vector, before: Vector, after: Vector, error: Vector, hessian_error: Vector, variance: float,
        space: NullSpace, noise: NoiseEstimate,
    ) -> None:  # fmt: skip
        """The gradients are from before and after the step d. U may explain an error of `hessian_error`."""
        threshold = variance * space.noise_quantile(noise, const.CONSISTENT)
        old, new, missed = space.squared_norm(before), space.squared_norm(after), space.squared_norm(error)
        self.misfit, self.variance = missed / (threshold + space.squared_norm(hessian_error) + 1e-300), variance
        if self.uses.directional_test:  # A step that reaches a new constraint leaves the null space.
            by_noise = (const.CONSISTENT + np.sqrt(space.dimension)) * np.sqrt(variance) * noise.deviation_along(d)
            self.misfit = max(self.misfit, (dot(d, error) / (by_noise + abs(dot(d, hessian_error)) + 1e-150)) ** 2)
        self.is_consistent, self.is_accurate = self.misfit <= 1.0, missed <= const.ACCURATE**2 * old
        self.is_worse, self.is_stiffer = new > old + threshold, dot(d, error) > 0.0

    def set_ratio(self, linear: float, slope_change: float, predicted: float) -> None:
        """`linear` is the decrease to first order, and `slope_change` that of the slope along the step."""
        self.ratio = (linear - 0.5 * slope_change) / max(1e-300, predicted)

    def is_good_secant(self) -> bool:
        """Whether the change of the gradient stands clear of the noise, and f is near enough to a quadratic."""
        return self.misfit > const.CLEAR_MISFIT and (
            self.ratio > const.MIN_SECANT_RATIO or not self.uses.secant_skipping
        )


class TrustRadius(Record):
    def __init__(self, n: int, uses: Heuristics) -> None:
        self.uses = uses
        self.reset(n)

    def reset(self, n: int) -> None:
        self.radius = const.FIRST_RADIUS * float(np.sqrt(n))

    def set(self, radius: float) -> None:
        self.radius = radius

    def update(self, test: ModelTest, length: float, is_significant: bool, is_random: bool) -> bool:
        """True if a step of this length is accepted.

        The ratio means little where the predicted decrease is within the noise. There a step fails only if it has made
        the gradient larger.
        """
        if test.is_consistent:
            is_accepted, is_poor = True, False
        elif is_random and not is_significant and self.uses.noisy_acceptance:
            is_accepted = not (test.is_worse and test.misfit > const.CLEAR_MISFIT)
            is_poor = test.is_worse and test.is_stiffer
        else:
            is_accepted, is_poor = test.ratio > const.ACCEPTABLE_RATIO, test.ratio < const.FAIR_RATIO
        if length > 0.0 and (is_poor or not is_accepted):
            self.shrink((const.POOR_FACTOR if is_accepted else const.REJECTED_FACTOR) * length, is_random)
        elif is_significant and (test.is_consistent or test.ratio > const.GOOD_RATIO):
            self.radius = min(const.MAX_RADIUS, max(self.radius, const.RADIUS_GROWTH * length))
        return is_accepted

    def shrink(self, radius: float, is_random: bool) -> None:
        """`is_random` if the reason is a noisy test."""
        kept = const.DEEPEST_NOISY_CUT * self.radius if self.uses.gradual_shrinking else 0.0
        self.radius = max(radius, max(const.MIN_NOISY_RADIUS, kept) if is_random else const.MIN_RADIUS)

    def shrink_from_undefined(self, length: float) -> None:
        """After a step of this length to a point where a function is not finite."""
        self.shrink(const.REJECTED_FACTOR * (length if length > 0.0 else self.radius), False)
