"""Products of the Lagrangian's Hessian with a vector, by central differences of noisy gradients.

A long step lowers the noise and raises the truncation error, which Richardson extrapolation then removes.
"""

from typing import NamedTuple

import numpy as np

from itsqp_exp.native.record import Matrix, Vector
from itsqp_exp.verdict.functions import nan_if_undefined
from itsqp_exp.verdict.gradient_sample import GROUPS, GradientSample
from itsqp_exp.verdict.linearization import TangentSpace

# Scaled steps: for exact gradients, for differences of smooth values, for rounded gradients; the longest with noise.
STEP, STEP_IF_DIFFERENCED, STEP_IF_INEXACT, LONGEST_STEP = 1e-5, 1e-4, 1e-3, 0.8
LEAST_DISTANCE = 1e-2  # From the start. Variables that have hardly moved may be mostly offset, so steps shrink with it.
BACKTRACK, BACKTRACKS = 0.2, 8  # For a step that leaves the functions' domain.
UNKNOWN = 1e100  # The error of a product that is not finite for any step.
PRECISION = 0.02  # A step is as short as gives its product this relative error.
SIGNIFICANT = 2.5  # Standard errors by which products differ if the Hessian varies between their steps.
SIMILAR = 0.4  # Products that differ by more than this share are not averaged, even if noise could explain it.
# The share of Richardson's correction that higher powers may falsify; and if a third step bears it out.
REMAINDER, REMAINDER_IF_TESTED = 0.5, 0.2
BIAS_OVER_RESIDUAL = 1.5  # For the mean of two products, if they vary with the square of the step.
FIRST_STEP_FACTOR = 3.0  # The first step is longer than precision asks, so that truncation shows if there is any.
HALVINGS = 7  # Of the step, at most.
REPEATS_FOR_VARIANCE = 4  # So many show the noise at the ends of a step, which may exceed that at x.


class HessianProduct(NamedTuple):
    """W v, for a unit vector v."""

    value: Vector
    errors: Vector  # The standard error of its component along each vector of a basis.
    step: float  # The largest entry of the scaled step.
    third_derivative: float = 0.0  # Its magnitude along v, as far as it exceeds the noise.


def _richardson(products: list[HessianProduct], basis: Matrix, terms: int) -> tuple[HessianProduct, bool]:
    """The limit for a step of zero, from a fit of so many powers of the step squared; and whether that fit holds."""
    steps = np.array([product.step for product in products]) / products[0].step
    values, errors = np.array([each.value for each in products]), np.array([each.errors for each in products])
    powers = np.vander(steps**2, terms, increasing=True)
    fit = np.linalg.pinv(powers * steps[:, None]) * steps  # The noise is inverse to the step.
    residual = np.eye(len(products)) - powers @ fit
    from_noise = (SIGNIFICANT + np.sqrt(np.log(len(basis)))) * np.sqrt(residual**2 @ errors**2)
    # A residual below the intended precision ends the search. It stays an error, which may swamp a small eigenvalue.
    tolerance = PRECISION * np.abs(values[-1] @ basis.T)
    unexplained = np.maximum(0.0, np.abs(residual @ values @ basis.T) - from_noise).max(axis=0)
    third_derivative = max(product.third_derivative for product in products)
    total = np.hypot(np.sqrt(fit[0] ** 2 @ errors**2), BIAS_OVER_RESIDUAL * unexplained)
    limit = HessianProduct(fit[0] @ values, total, products[0].step, third_derivative)
    return limit, bool((unexplained <= tolerance).all())


class HessianOperator:
    """The Lagrangian's Hessian in scaled variables, for the multipliers of `space`. It evaluates within the bounds.

    `bias` is the error of each entry of a gradient that is not noise.
    """

    def __init__(self, space: TangentSpace, sample: GradientSample, bias: Vector) -> None:
        point = space.point
        self.space, self.is_random, self._point = space, sample.is_random, point
        self._y = space.multipliers(point.scales * sample.mean())[: point.m]
        groups = sample.covariance_factor(GROUPS, point.scales / np.sqrt(sample.count))
        self._y_factor = [space.multipliers(group)[: point.m].copy() for group in groups if group.any()]
        del groups
        self.noise_factor, self._bias = sample.covariance_factor(None, point.scales), point.scales * bias
        self._gradient_at_x, self._count = point.scales * (sample.mean() + point.J.T @ self._y), sample.count
        self._basis: Matrix = np.zeros((0, 0))
        self._variances: Vector = np.zeros(0)
        differences = point.problem.objective.differences
        is_inexact = point.problem.objective.is_single_precision or point.problem.constraints.is_inexact
        self.has_exact_derivatives = not (differences or is_inexact)
        if is_inexact or (differences and differences.has_noisy_values):
            self.shortest_step = STEP_IF_INEXACT
        else:
            step = STEP_IF_DIFFERENCED if differences else STEP
            self.shortest_step = step * np.sqrt(max(LEAST_DISTANCE, point.distance_from_start()))

    def _ends(self, step: Vector) -> tuple[Vector, Vector]:
        """x - step and x + step, or both moved inward so as to go at most halfway to a bound that x is not on."""
        x, bounds = self._point.x, self._point.problem.bounds
        centre = np.clip(x, 0.5 * (x + bounds.lower) + np.abs(step), 0.5 * (x + bounds.upper) - np.abs(step))
        return bounds.clip(centre - step), bounds.clip(centre + step)

    def _constraint_term(self, x: Vector, basis: Matrix) -> list[Vector]:
        """J'y, and its errors from the noise in y along the basis."""

        def both(x: Vector) -> Vector:
            transposed, scales = self._point.problem.constraints.jacobian(x).T, self._point.scales
            errors = [basis @ (scales * (transposed @ y)) for y in self._y_factor]
            return np.concatenate([scales * (transposed @ self._y), *errors])

        size = x.size + len(basis) * len(self._y_factor)
        return np.split(nan_if_undefined(both, size)(x) if self._y.any() else np.zeros(size), [x.size])

    def _variances_along(self, basis: Matrix) -> Vector:
        """Of one gradient. They are kept, since all products of a pass share a basis."""
        if basis is not self._basis:
            self._basis, self._variances = basis, np.sum((self.noise_factor @ basis.T) ** 2, axis=0)
        return self._variances

    def _difference(self, v: Vector, h: float, repeats: int, basis: Matrix) -> HessianProduct | None:
        """None where something is not finite."""
        x, scales, (back, front) = self._point.x, self._point.scales, self._ends(h * self._point.scales * v)
        gradient = nan_if_undefined(self._point.problem.objective.gradient, v.size)
        (behind, errors_behind), (ahead, errors_ahead) = (self._constraint_term(end, basis) for end in (back, front))
        sums, components = np.zeros((2, v.size)), np.zeros((repeats, len(basis)))
        for repeat in components:
            pair = scales * np.array([gradient(back), gradient(front)])
            if not (np.isfinite(pair).all() and np.isfinite(ahead - behind).all()):
                return None
            sums += pair
            repeat[:] = basis @ (pair[1] - pair[0])
        variance = 2.0 * self._variances_along(basis)
        if repeats >= REPEATS_FOR_VARIANCE:
            variance = np.maximum(variance, components.var(axis=0, ddof=1))
        systematic = np.sum((errors_ahead - errors_behind).reshape(len(self._y_factor), len(basis)) ** 2, axis=0)
        systematic += 4.0 * basis**2 @ self._bias**2
        errors = np.sqrt(variance / repeats + systematic) / (2.0 * h)
        first, last = sums / repeats + [behind, ahead]
        value = (last - first) / (2.0 * h)
        # What the mean of both ends has beyond the gradient between them is half the third derivative, times h^2.
        excess = v @ (0.5 * (first + last) - self._gradient_at_x) - value @ ((0.5 * (back + front) - x) / scales)
        excess_error = np.hypot(
            h * errors[np.argmax(np.abs(basis @ v))], np.linalg.norm(self.noise_factor @ v) / np.sqrt(self._count)
        )
        third_derivative = 2.0 * max(0.0, abs(excess) - SIGNIFICANT * excess_error) / h**2
        return HessianProduct(value, errors, h * np.abs(v).max(), third_derivative)

    def times(self, v: Vector, step: float, repeats: int, basis: Matrix) -> HessianProduct:
        """From `repeats` pairs of gradients. `step` is the largest scaled move of an entry."""
        widths = self._point.problem.bounds.width
        h = min(
            step / np.abs(v).max(), np.where(v != 0.0, 0.25 * widths / np.abs(self._point.scales * v), np.inf).min()
        )
        for backtracks in range(BACKTRACKS):
            if product := self._difference(v, h * BACKTRACK**backtracks, repeats, basis):
                return product
        return HessianProduct(np.zeros(v.size), np.full(len(basis), UNKNOWN), step)

    def step_for(self, v: Vector, curvature: float, repeats: int, directions: int) -> float:
        """The step at which noise leaves this curvature the error `PRECISION`."""
        noise = np.sqrt(np.sum((self.noise_factor @ v) ** 2) / (2.0 * repeats) + v**2 @ self._bias**2)
        wanted = np.abs(v).max() * noise * np.sqrt(directions) / (PRECISION * abs(curvature)) if curvature else np.inf
        return float(min(LONGEST_STEP, max(self.shortest_step, wanted)))

    def extrapolated(self, v: Vector, step: float, repeats: int, basis: Matrix) -> HessianProduct:
        """Halves the step until two products agree, or the last few differ as its square, and gives their limit."""
        products = [self.times(v, min(LONGEST_STEP, FIRST_STEP_FACTOR * step), repeats, basis)]
        own = int(np.argmax(np.abs(basis @ v)))
        for _ in range(HALVINGS):
            products.append(self.times(v, 0.5 * products[-1].step, repeats, basis))
            if len(products) == 2:
                mean, agree = _richardson(products, basis, terms=1)
                if agree and abs(v @ (products[0].value - products[1].value)) <= SIMILAR * abs(v @ mean.value):
                    return mean
            limit, holds = _richardson(products[-3:], basis, terms=2)
            share = REMAINDER_IF_TESTED if holds and len(products) > 2 else REMAINDER
            truncation = share * np.abs(basis @ (limit.value - products[-1].value))
            is_negligible = truncation[own] <= max(limit.errors[own], PRECISION * abs(v @ limit.value))
            if is_negligible and (agree if len(products) == 2 else holds):
                break
        return limit._replace(errors=np.hypot(limit.errors, truncation))
