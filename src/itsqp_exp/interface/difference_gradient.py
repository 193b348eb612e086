"""A gradient from the objective's values, by differences that suit how noisy or coarse those are."""

import numpy as np

from itsqp_exp.interface.differences import Differences, partial_derivative
from itsqp_exp.interface.function_noise import estimate_noise_level
from itsqp_exp.native.record import Vector
from itsqp_exp.verdict.bounds import VariableBounds
from itsqp_exp.verdict.functions import Function, fixed_generator, nan_if_undefined

ORDER = 4  # For noisy values. Averaging removes noise but not truncation, so the latter must fall fast.
STEPS = 0.25 * 2.0 ** np.arange(-12, 2)  # Those tried, in a variable's scale. The last only checks the one before.
# Truncation shows where doubling the step moves the difference by this many of its standard errors. Two halvings
# from there leave a bias of about a hundredth of the noise, which is what 10,000 samples resolve.
SIGNIFICANT, HALVINGS = 5.0, 2
DITHER = 0.25  # Steps vary by this share, which turns rounding into noise.
BACKTRACK, BACKTRACKS = 0.25, 6  # For a step that leaves the function's domain.
FIRST_RETUNING, RETUNING_GROWTH = 32, 8  # In gradients; noise and curvature change along a run.
CHECKING_SHARE = 0.5  # A final check with shorter steps has another bias, so that a biased answer fails it.


class DifferenceGradient:
    """Central differences for smooth values, and long ones of fourth order for others."""

    def __init__(self, function: Function, x0: Vector, bounds: VariableBounds) -> None:
        self.function, self.bounds, self.smooth = nan_if_undefined(function), bounds, Differences(function, x0, bounds)
        self.rng = fixed_generator()
        self.calls, self.next_tuning, self.share = 0, float(FIRST_RETUNING), 1.0
        function(x0.copy())  # An error at the start is the caller's to see.
        self.tune(x0)

    @property
    def has_noisy_values(self) -> bool:
        return self.noise.matters

    def tune(self, x: Vector) -> None:
        scales = self.smooth.scales(x)
        self.noise = estimate_noise_level(self.function, x, self.bounds.random_step(x, scales))
        if self.noise.matters:
            self.steps = np.array([self._longest_step(x, j, scales[j]) for j in range(x.size)])
        else:
            self.smooth.tune(x)
            self.steps = self.smooth.steps(x)

    def _longest_step(self, x: Vector, j: int, scale: float) -> float:
        steps = scale * STEPS
        before, exceedances = partial_derivative(self.function, x, j, steps[0], self.bounds, ORDER), 0
        for i in range(steps.size - 1):
            after = partial_derivative(self.function, x, j, steps[i + 1], self.bounds, ORDER)
            exceedances = 0 if abs(after - before) <= SIGNIFICANT * self.noise.deviation / steps[i] else exceedances + 1
            if exceedances == 2:  # One may be chance.
                return float(steps[i - 1] / 2**HALVINGS)
            before = after
        return float(steps[-2] / 2 ** (HALVINGS if exceedances else 0))

    def begin_check(self, x: Vector) -> Vector:
        """Settle on the differences for a check at x. Returns the error of each entry that no averaging removes."""
        self.tune(x)
        self.next_tuning, self.share = np.inf, CHECKING_SHARE
        steps = np.minimum(self.share * self.steps, self.bounds.width / ORDER)
        errors = np.divide(self.noise.deviation, steps, out=np.zeros(x.size), where=steps > 0.0)
        return 0.0 * errors if self.noise.is_random else errors

    def __call__(self, x: Vector) -> Vector:
        self.calls += 1
        if self.calls >= self.next_tuning:
            self.next_tuning *= RETUNING_GROWTH
            self.tune(x)
        if not self.noise.matters:
            return self.smooth(x, self.share)
        steps = self.share * self.steps * self.rng.uniform(1.0 - DITHER, 1.0 + DITHER, x.size)
        return np.array([self._long_difference(x, j, steps[j]) for j in range(x.size)])

    def _long_difference(self, x: Vector, j: int, step: float) -> float:
        for backtracks in range(BACKTRACKS):
            derivative = partial_derivative(self.function, x, j, step * BACKTRACK**backtracks, self.bounds, ORDER)
            if np.isfinite(derivative):
                return float(derivative)
        return float(partial_derivative(self.smooth.function, x, j, step * BACKTRACK**BACKTRACKS, self.bounds, ORDER))
