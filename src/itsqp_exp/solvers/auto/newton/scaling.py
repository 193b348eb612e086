"""Variable scaling (Nocedal and Wright, section 2.2): every length is that of x / scales."""

import numpy as np

from itsqp_exp.linalg.vectors import copy, divide, norm_inf, scaled
from itsqp_exp.native.record import Matrix, Record, Vector, compiled_once
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.newton import constants as const
from itsqp_exp.solvers.auto.newton.noise import geometric_mean
from itsqp_exp.solvers.iterate import Iterate


class VariableScaling(Record):
    """A variable's scale is the larger of |x| and its `typical` magnitude, but at most the width of its bounds.

    Statistical tests multiply gradients by `test_scales` instead, which makes the noise of each entry about 1.
    `deviations`, wherever it is an argument, holds the standard deviations of the gradient's entries.
    """

    def __init__(self, scales: Vector, uses: Heuristics) -> None:
        self.scales, self.uses = scales, uses
        self.typical, self.test_scales = np.ones((2, scales.size))
        self.is_arbitrary = False  # A start at zero says nothing of how large the variables are.

    @compiled_once
    def guess(self, it: Iterate, deviations: Vector, is_random: bool) -> None:
        """The noise tells how the scales compare, and x0 how large they are. Without noise x0 tells both."""
        self.guess_from_slopes(it.x, deviations, 0.0 if is_random else const.OWN_ENTRY_WEIGHT)
        self.update(it, it.x, deviations)

    @compiled_once
    def guess_from_jacobian(self, it: Iterate, x: Vector, J: Matrix, deviations: Vector) -> None:
        """The scales that make the entries of J most alike, by geometric scaling of its rows and columns."""
        columns, balanced = np.ones(it.n), np.abs(J)
        for _ in range(const.EQUILIBRATION_SWEEPS):
            for i in range(it.m):
                balanced[i] /= geometric_mean(balanced[i])
            for j in range(it.n):
                factor = geometric_mean(balanced[:, j].copy())
                balanced[:, j] /= factor
                columns[j] *= factor
        self.guess_from_slopes(x, columns, 0.0)
        self.update(it, x, deviations)

    @compiled_once
    def guess_from_slopes(self, x: Vector, slopes: Vector, own_weight: float) -> None:
        typical, slope = self.typical, geometric_mean(slopes)
        for j in range(x.size):
            typical[j] = slope / slopes[j] if slopes[j] > const.NEGLIGIBLE * slope else 1.0
        start = divide(x, typical, self.test_scales)
        size, least = geometric_mean(start), const.NEGLIGIBLE * norm_inf(start)
        self.is_arbitrary = least == 0.0
        for j in range(x.size):
            typical[j] *= size * (abs(start[j]) / size) ** own_weight if abs(start[j]) > least else size

    def restore_guess(self, it: Iterate, typical: Vector, deviations: Vector) -> None:
        """To an earlier guess."""
        copy(typical, self.typical)
        self.update(it, it.x, deviations)

    @compiled_once
    def grow(self, x: Vector) -> None:
        """Raise arbitrary guesses alike, so that a variable that rests at zero keeps a scale like the others'."""
        if not (self.is_arbitrary and self.uses.scale_growth):
            return
        factor = np.sort(np.abs(x) / self.typical)[(x.size - 1) // 2]
        if factor > const.RESCALE_RATIO:
            scaled(factor, self.typical, self.typical)

    def grow_to_largest(self, x0: Vector) -> None:
        """Raise all guesses toward the largest entry of x0, in case its small ones only stand for zero."""
        scaled(max(1.0, min(const.RESCALE_RATIO, norm_inf(x0 / self.typical))), self.typical, self.typical)

    @compiled_once
    def shrink_near_zero(self, x: Vector, trial: Vector, gradient: Vector) -> bool:
        """Scale a variable by its magnitude if its gradient ceased to be finite as it crossed zero, as for log x."""
        found = False
        for j in range(x.size if self.uses.variable_scaling and self.uses.scaling_near_zero else 0):
            has_crossed = x[j] != 0.0 and x[j] * trial[j] <= 0.0
            if has_crossed and not np.isfinite(gradient[j]) and self.scales[j] > 2.0 * abs(x[j]):
                self.typical[j], found = const.NEAR_ZERO_SCALE * abs(x[j]), True
        return found

    @compiled_once
    def update(self, it: Iterate, x: Vector, deviations: Vector) -> None:
        for j in range(it.n):
            size, width = max(self.typical[j], abs(x[j])), it.x_upper[j] - it.x_lower[j]
            self.scales[j] = min(size, max(width, const.NARROWEST_SCALE * size)) if self.uses.variable_scaling else 1.0
            self.test_scales[j] = deviations[j] * self.scales[j]
        if not (norm_inf(self.test_scales) > 0.0 and self.uses.noise_weighted_tests):
            copy(self.scales, self.test_scales)
            return
        usual = geometric_mean(self.test_scales)
        for j in range(it.n):
            noise = self.test_scales[j]
            noise = max(noise, const.LEAST_NOISE_SHARE * usual) if noise > const.NEGLIGIBLE * usual else usual
            self.test_scales[j] = self.scales[j] / noise
