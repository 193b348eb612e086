"""Statistical tests of the first- and second-order conditions at a feasible point.

Everything is in scaled variables, and gradients are compared only with gradients, so no change of units matters.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from itsqp_exp.criteria import FLOORS
from itsqp_exp.native.record import Vector
from itsqp_exp.verdict.functions import fixed_generator
from itsqp_exp.verdict.gradient_sample import GROUPS, GradientSample, column_norms
from itsqp_exp.verdict.hessian_products import HessianOperator
from itsqp_exp.verdict.linearization import Linearization, TangentSpace
from itsqp_exp.verdict.reduced_hessian import SIGNIFICANT, estimate_reduced_hessian

# Significance levels of the sequential t-test: a point passes early at the first, and fails only at the second.
EARLY_LEVEL, FINAL_LEVEL = 0.1, 1e-3
DOUBLINGS = 2  # Of the sample, while that test is undecided.
REFINEMENT = 3  # Times the first budget, for a Hessian whose first estimate is too noisy.
MAX_PROJECTED = 200_000  # Numbers in the samples that are projected one by one; more are merged into groups first.
SIGN_PATTERNS = 4  # Random ones, which show how a projection spreads errors over the entries.
# The tolerance is relative to the gradient at x, or to the lesser of that at the start and that which the Hessian
# gives a scaled step of 1 away. Either may be far too large, so alone they count only for these shares: the first is
# for a degenerate minimum, and the second for a start at the solution.
START_SHARE, HESSIAN_SHARE = 1e-3, 1e-2
MAX_NEWTON_STEP = 1e-2  # At a stationary point, however small its gradient.
# Relative errors of a gradient, exact and inexact; and the share of the largest eigenvalue that counts as zero.
ROUNDING, ROUNDING_IF_INEXACT, ZERO_EIGENVALUE = 1e-13, 1e-7, 1e-10
NEGATIVE_SHARE = 1e-5  # Negative curvature below this share of the largest may come from the projected gradient.
LEAST_FEASIBLE_SHARE = 0.1  # A direction is blocked if its projection onto the feasible cone is shorter.


class GradientComponents(NamedTuple):
    """The mean gradient along some directions."""

    values: Vector
    deviations: Vector  # Of one sample.
    tolerances: Vector
    degrees_of_freedom: int

    def ratios(self, count: int, allowed: float, level: float) -> Vector:
        """Each over its threshold: `allowed` deviations, or Bonferroni's critical value for a mean of `count`."""
        tests = max(1, int(np.count_nonzero(self.deviations)))
        quantile = float(stdtrit(self.degrees_of_freedom, 1.0 - 0.5 * level / tests))
        thresholds = self.tolerances + max(allowed, quantile / np.sqrt(count)) * self.deviations
        return np.nan_to_num(np.abs(self.values) / thresholds)


class OptimalityTests:
    """`run_samples` counts the gradients that the run took, and `bias` is the error of each entry that is not noise.

    `space` is the tangent space of the working set. That of `hessian` has only the strongly active constraints.
    """

    def __init__(
        self, point: Linearization, sample: GradientSample, bias: Vector, run_samples: int, tolerance: float
    ) -> None:
        self.point, self.sample, self.run_samples, self.tolerance = point, sample, max(1, run_samples), tolerance
        self.bias = SIGNIFICANT * point.scales * bias
        self._allowed = FLOORS / np.sqrt(self.run_samples)  # The gradient that a solved run may leave, over the noise.
        self._project_gradient()
        self.hessian, self.budget = HessianOperator(self._strongly_active_space(), sample, bias), sample.count
        self.reduced = estimate_reduced_hessian(self.hessian, self.projected_gradient, self.budget)
        problem = point.problem
        start_scales = np.where(problem.x0 == 0.0, point.scales, np.minimum(point.scales, np.abs(problem.x0)))
        self.initial_gradient = start = start_scales * np.abs(problem.initial_gradient)
        self._hessian_share = 1.0 if problem.objective.is_single_precision else HESSIAN_SHARE
        nearby = self.reduced.row_norms
        self._typical_gradient = np.max(
            [np.abs(self.g), np.minimum(start, nearby), START_SHARE * start, self._hessian_share * nearby], axis=0
        )

    def _project_gradient(self) -> None:
        self.g: Vector = self.point.scales * self.sample.mean()
        self.space = self.point.tangent_space(self.g)
        self.projected_gradient = self.space.project(self.g)

    def _strongly_active_space(self) -> TangentSpace:
        """Without the bounds and inequalities whose multipliers could be zero, since the solution may lie off those."""
        point, space = self.point, self.space
        if np.array_equal(space.working_set, point.is_equality):
            return space
        groups = self.sample.covariance_factor(GROUPS, point.scales / np.sqrt(self.sample.count))
        errors = np.sqrt(sum(space.multipliers(group) ** 2 for group in groups))
        strong = point.is_equality | (space.working_set & (np.abs(space.multipliers(self.g)) > SIGNIFICANT * errors))
        return space if np.array_equal(strong, space.working_set) else TangentSpace(point, strong)

    def refine_hessian(self) -> None:
        """Estimate it again with more gradients, on the working set that all samples so far show."""
        bias = self.bias / (SIGNIFICANT * self.point.scales)
        self.hessian = HessianOperator(self._strongly_active_space(), self.sample, bias)
        self.reduced = estimate_reduced_hessian(self.hessian, self.projected_gradient, REFINEMENT * self.budget)

    def _along_axes(self) -> GradientComponents:
        space, n = self.space, self.g.size
        factor = space.project_rows(self.sample.covariance_factor(max(GROUPS, MAX_PROJECTED // n), self.point.scales))
        errors = (self.tolerance * self._typical_gradient + self.bias) * space.free
        signs = fixed_generator().choice([-1.0, 1.0], (SIGN_PATTERNS, n))
        spread = np.linalg.norm(space.project_rows(signs * errors), axis=0) / np.sqrt(SIGN_PATTERNS)
        rounding = ROUNDING * np.linalg.norm(self._typical_gradient * space.free)
        # Random signs can cancel in an entry, so each has a least tolerance of its own.
        tolerances = np.maximum(spread, errors / np.sqrt(n)) + rounding
        return GradientComponents(self.projected_gradient, column_norms(factor), tolerances, len(factor) - 1)

    def _along_eigenvectors(self) -> GradientComponents:
        """There, the noise or the magnitude along a large eigenvalue cannot mask the gradient along a small one."""
        reduced, factor = self.reduced, self.point.scales * self.sample.covariance_factor()
        V, curvatures = reduced.eigenvectors, np.abs(reduced.eigenvalues) + SIGNIFICANT * np.diag(reduced.errors)
        if self.sample.is_random:
            precision = newton_step = self.tolerance * self._hessian_share
        else:
            precision = ROUNDING if self.hessian.has_exact_derivatives else ROUNDING_IF_INEXACT
            newton_step = max(MAX_NEWTON_STEP, FLOORS * self.tolerance)
        errors = np.sqrt(V**2 @ (precision * np.maximum(self._typical_gradient, reduced.row_norms) + self.bias) ** 2)
        tolerances = errors + newton_step * (curvatures + ZERO_EIGENVALUE * curvatures.max(initial=0.0))
        deviations = np.linalg.norm(factor @ V.T, axis=0)
        return GradientComponents(V @ self.projected_gradient, deviations, tolerances, len(factor) - 1)

    def _pass(self, tests: tuple[GradientComponents, ...], margin: float, level: float) -> bool:
        """Whether all components are within a solved run's, give or take `margin` standard errors."""
        count = self.sample.count
        return all((each.ratios(count, self._allowed + margin / np.sqrt(count), level) <= 1.0).all() for each in tests)

    def nonstationary_entry(self, may_double: bool) -> int | None:
        """The entry of the projected gradient that is furthest beyond noise and tolerance, or None if none is."""
        for left in range(DOUBLINGS if may_double and self.sample.is_random else 0, -1, -1):
            tests = self._along_axes(), self._along_eigenvectors()
            if self._pass(tests, -1.0, EARLY_LEVEL) if left else self._pass(tests, 0.0, FINAL_LEVEL):
                return None
            if not (left and self._pass(tests, SIGNIFICANT, FINAL_LEVEL)):
                break
            self.sample.double()
            self._project_gradient()
        on_axes, on_eigenvectors = (each.ratios(self.sample.count, self._allowed, FINAL_LEVEL) for each in tests)
        if on_axes.max() > 1.0:
            return int(np.argmax(on_axes))
        return int(np.argmax(np.abs(self.reduced.eigenvectors[np.argmax(on_eigenvectors)])))

    def detection_threshold(self) -> float:
        """The largest gradient that the test lets pass, over the deviation of one sample."""
        return float(max(self._allowed, SIGNIFICANT / np.sqrt(self.sample.count)))

    def is_isolated(self, standard_errors: float = SIGNIFICANT) -> bool:
        """The second-order sufficient condition."""
        return self.reduced.is_positive_definite(float(np.abs(self.g * self.space.free).max()), standard_errors)

    def newton_step(self) -> Vector:
        """To the minimum of the quadratic model, for an isolated solution."""
        V = self.reduced.eigenvectors
        return -(V @ self.hessian.space.project(self.g) / self.reduced.eigenvalues) @ V

    def negative_curvature_direction(self) -> Vector | None:
        """One in the feasible cone, if there is one."""
        reduced, hessian, is_random = self.reduced, self.hessian, self.sample.is_random
        least = NEGATIVE_SHARE * np.abs(np.append(reduced.eigenvalues, self.g * self.space.free)).max()
        if len(reduced.eigenvalues) == 0 or reduced.eigenvalues[0] >= -least - reduced.errors[0, 0]:
            return None
        for sign in (1.0, -1.0):
            v = hessian.space.project(self.point.project_onto_cone(sign * reduced.eigenvectors[0])[0])
            if not np.linalg.norm(v) > LEAST_FEASIBLE_SHARE:
                continue
            v /= np.linalg.norm(v)
            # The lowest of many noisy eigenvalues is biased, so the curvature along v is measured afresh.
            repeats = max(1, self.budget // 8) if is_random else 1
            times = hessian.extrapolated if is_random else hessian.times
            product = times(v, hessian.step_for(v, reduced.eigenvalues[0], repeats, 1), repeats, v[None])
            # A point beside a degenerate minimum may see some negative curvature, in proportion to its gradient.
            undetected = self.detection_threshold() * np.linalg.norm(hessian.noise_factor @ v)
            explained = undetected if is_random else abs(v @ self.projected_gradient) / MAX_NEWTON_STEP
            if v @ product.value < -least - SIGNIFICANT * product.errors[0] - explained:
                return v
        return None
