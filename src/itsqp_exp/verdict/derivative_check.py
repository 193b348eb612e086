"""Compares the derivatives that a problem gives with those that its functions' values imply."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from itsqp_exp.linalg.inexact_rank import RESOLUTION
from itsqp_exp.native.record import Vector
from itsqp_exp.verdict.black_box import BlackBox
from itsqp_exp.verdict.functions import EPSILON, Function, Indices, fixed_generator, nan_if_undefined
from itsqp_exp.verdict.gradient_sample import GradientSample
from itsqp_exp.verdict.linearization import Linearization, TangentSpace

# Comparisons are made at this scaled distance from the start and from the final point: there the gradient does not
# vanish, and no kink is likely. The second serves where a function is not finite at the first.
OFFSETS = (0.1, 1e-3)
# Half lengths of the lines on which polynomials are fitted, as shares of the offset. Long ones suit noise, and short
# ones strong curvature.
LENGTHS = (0.9, 0.05, 1e-3, 1e-6)
CENTRAL_STEP = 1e-4  # That of a plain difference, which settles most cases with two values.
POINTS, DEGREE = 12, 3
TOLERANCE = 1e-3  # Relative differences below this are no mismatch.
SIGNIFICANT = 8.0  # Standard errors; with 8 degrees of freedom, chance gives that once in 20,000 fits.
COMPATIBLE = 3.0  # Standard errors within which two derivatives agree.
SCREENING_SAMPLES = 40  # Of a noisy gradient, to find a mismatch.
LEAST_CONFIRMING, MOST_CONFIRMING = 200, 5_000  # And to confirm it.
GROUPS = 8  # The variables are tested in so many groups, and a group that fails is bisected down to one entry.
SUPPORT = 0.5  # A fit supports the given derivative if it is surely within this share of the way to the best fit.
DIRECTIONS = 4  # Random ones, along which a gradient must be the same multiple of the true one.


class DerivativeMismatch(NamedTuple):
    text: str
    in_objective: bool
    entry: int


class DirectionalDerivative(NamedTuple):
    """An entry for each of a function's values."""

    value: Vector
    error: Vector


class _WrongEntry(NamedTuple):
    row: int
    column: int
    given: float
    measured: float


GivenDerivative = Callable[[Vector], DirectionalDerivative]  # Along a step, by the problem's gradient or Jacobian.


def _fitted(function: Function, x: Vector, step: Vector) -> DirectionalDerivative:
    """From a polynomial along `step`. Noise, rounding and truncation all show in its residual."""
    nodes = np.linspace(-1.0, 1.0, POINTS) * fixed_generator().uniform(0.9, 1.0, POINTS)
    values = np.array([np.atleast_1d(function(x + node * step)) for node in nodes])
    powers, rounding = np.vander(nodes, DEGREE + 1, increasing=True), EPSILON * np.abs(values).max(axis=0)
    fit, values = np.linalg.pinv(powers), values - values[0]
    residual = np.linalg.norm(values - powers @ fit @ values, axis=0) / np.sqrt(POINTS - DEGREE - 1)
    # Values that are all equal may only be coarse.
    error = np.where(values.any(axis=0), np.linalg.norm(fit[1]) * residual + rounding, np.inf)
    return DirectionalDerivative(fit[1] @ values, error)


def _measured(function: Function, x: Vector, step: Vector, given: Vector) -> DirectionalDerivative:
    """For each value, the most precise of the fits; but the given derivative if another fit clearly supports it.

    On a long line, a function that oscillates looks like noise around a constant.
    """
    fits = [_fitted(function, x, length * step) for length in LENGTHS]
    values = np.array([fit.value / length for fit, length in zip(fits, LENGTHS, strict=True)])
    errors = np.nan_to_num([fit.error / length for fit, length in zip(fits, LENGTHS, strict=True)], nan=np.inf)
    best, each = errors.argmin(axis=0), np.arange(values.shape[1])
    value = values[best, each]
    is_supported = (np.abs(values - given) + COMPATIBLE * errors < SUPPORT * np.abs(value - given)).any(axis=0)
    return DirectionalDerivative(np.where(is_supported, given, value), errors[best, each])


class _Bisection:
    """Searches for a wrong entry of a function's given derivative at x, along parts of `steps`."""

    def __init__(self, function: Function, given: GivenDerivative, x: Vector, steps: Vector) -> None:
        self.function, self.given, self.x, self.steps = function, given, x, steps

    def _wrong_row(self, entries: Indices) -> tuple[int, float, float] | None:
        """A value whose derivative along these entries is wrong, with the given and the measured one."""
        step = np.zeros(self.x.size)
        step[entries] = self.steps[entries]
        given, h = self.given(step), CENTRAL_STEP
        central = (self.function(self.x + h * step) - self.function(self.x - h * step)) / (2.0 * h)
        if (np.abs(central - given.value) <= TOLERANCE * np.abs(given.value) + COMPATIBLE * given.error).all():
            return None
        measured = _measured(self.function, self.x, step, given.value)
        allowed = TOLERANCE * np.maximum(np.abs(given.value), np.abs(measured.value))
        is_wrong = np.abs(measured.value - given.value) > allowed + SIGNIFICANT * np.hypot(measured.error, given.error)
        row = int(np.argmax(is_wrong))
        return (row, float(given.value[row]), float(measured.value[row])) if is_wrong.any() else None

    def _among(self, groups: list[Indices]) -> _WrongEntry | None:
        for entries in groups:
            if entries.size and self._wrong_row(entries):
                if entries.size > 1 and (found := self._among(np.array_split(entries, 2))):
                    return found
                if entries.size == 1 and (again := self._wrong_row(entries)):  # Twice, so that chance is ruled out.
                    j, (row, given, measured) = int(entries[0]), again
                    return _WrongEntry(row, j, given / self.steps[j], measured / self.steps[j])
        return None

    def search(self) -> _WrongEntry | None:
        return self._among(np.array_split(np.flatnonzero(self.steps), GROUPS))


def _given_gradient(problem: BlackBox, x: Vector) -> GivenDerivative:
    gradient = nan_if_undefined(problem.objective.gradient, x.size)
    sample = GradientSample(gradient, x, SCREENING_SAMPLES, SCREENING_SAMPLES if problem.objective.has_varied else 2)
    mean, factor = sample.mean(), sample.covariance_factor(None, 1.0 / np.sqrt(sample.count))
    return lambda step: DirectionalDerivative(np.array([mean @ step]), np.array([np.linalg.norm(factor @ step)]))


def _given_jacobian(problem: BlackBox, x: Vector, longest: Vector) -> GivenDerivative | None:
    """None where it is undefined. The error is what rounding may add along the `longest` step."""
    rows = problem.constraints
    if not (J := nan_if_undefined(rows.jacobian)(x)).shape:
        return None
    error = RESOLUTION * (np.abs(J) @ np.abs(longest)) if rows.is_inexact else np.zeros(rows.m)
    return lambda step: DirectionalDerivative(J @ step, error)


def _nearby_point(problem: BlackBox, x: Vector, scales: Vector) -> tuple[Vector, Vector] | None:
    """A point beside x where all functions are finite, and the step to it."""
    functions: list[Function] = [problem.constraints.values]
    functions += [problem.objective.value] * problem.objective.has_values
    for offset in OFFSETS:
        step = problem.bounds.random_step(x, 2.0 * offset * scales) / 2.0
        if all(np.isfinite(nan_if_undefined(function)(x + step)).all() for function in functions):
            return x + step, step
    return None


def _check_jacobian(problem: BlackBox, x: Vector, steps: Vector) -> DerivativeMismatch | None:
    rows = problem.constraints
    if not (rows.m and rows.has_given_jacobian and (given := _given_jacobian(problem, x, steps))):
        return None
    if not (wrong := _Bisection(nan_if_undefined(rows.values, rows.m), given, x, steps).search()):
        return None
    text = f"The Jacobian of {rows.name(wrong.row)} has {wrong.given:.4g} for x[{wrong.column}]"
    return DerivativeMismatch(f"{text} where its values give {wrong.measured:.4g}.", False, wrong.column)


def _mean_of_entry(problem: BlackBox, x: Vector, steps: Vector, j: int, samples: int) -> tuple[float, float]:
    """Of entry j of the gradient, with its error. That allows for a rare sample, as large as any entry has been."""
    gradient, entries, largest = nan_if_undefined(problem.objective.gradient, x.size), np.zeros(samples), 0.0
    for i in range(samples):
        terms = gradient(x) * steps
        entries[i], largest = terms[j], max(largest, np.abs(terms).max())
    error = entries.std() / np.sqrt(samples) + problem.objective.has_varied * largest / samples
    return float(entries.mean() / steps[j]), float(error / abs(steps[j]))


def _check_gradient(problem: BlackBox, x: Vector, steps: Vector, samples: int) -> DerivativeMismatch | None:
    objective = problem.objective
    if not objective.has_values or objective.differences:
        return None
    if not (wrong := _Bisection(nan_if_undefined(objective.value), _given_gradient(problem, x), x, steps).search()):
        return None
    j, measured = wrong.column, wrong.measured
    # A few samples miss the rare ones, such as those of a small class, that set the mean.
    given, error = _mean_of_entry(problem, x, steps, j, min(max(samples, LEAST_CONFIRMING), MOST_CONFIRMING))
    if not abs(given - measured) > SIGNIFICANT * error + TOLERANCE * abs(measured):
        return None
    return DerivativeMismatch(f"Entry {j} of jac is {given:.4g} where the values of fun give {measured:.4g}.", True, j)


def find_mismatches(problem: BlackBox, points: list[Vector], scales: Vector, samples: int) -> list[DerivativeMismatch]:
    """At most one in the Jacobian and one in the gradient, from beside these points.

    One in a noisy gradient must stand up to as many `samples` as the run took.
    """
    in_jacobian = in_gradient = None
    for nearby in filter(None, (_nearby_point(problem, x, scales) for x in points)):
        in_jacobian = in_jacobian or _check_jacobian(problem, *nearby)
        in_gradient = in_gradient or _check_gradient(problem, *nearby, samples)
    return [found for found in (in_jacobian, in_gradient) if found]


def _is_multiple(function: Function, derivative: GivenDerivative, x: Vector, steps: list[Vector]) -> bool:
    """Whether, for each of the function's values, the derivative is one positive multiple of the truth on all steps."""
    givens = [derivative(step) for step in steps]
    fits = [_measured(function, x, step, given.value) for step, given in zip(steps, givens, strict=True)]
    (given, given_errors), (measured, errors) = np.swapaxes(givens, 0, 1), np.swapaxes(fits, 0, 1)
    factors = np.where(given.any(axis=0), np.sum(given * measured, axis=0) / np.sum(given**2, axis=0), 1.0)
    allowed = TOLERANCE * np.abs(measured).max(axis=0) + COMPATIBLE * np.hypot(errors, factors * given_errors)
    return bool((factors > 0.0).all() and (np.abs(measured - factors * given) <= allowed).all())


def is_positive_multiple(mismatch: DerivativeMismatch, problem: BlackBox, point: Linearization) -> bool:
    """Whether the derivative is off only by a positive factor, as that of a mean is for a sum, which moves no minimum.

    For the gradient, only the directions tangent to the equalities count.
    """
    n = point.x.size
    if (nearby := _nearby_point(problem, point.x, point.scales)) is None:
        return False
    x, longest = nearby[0], np.abs(nearby[1])
    there = Linearization(problem, x, problem.constraints.jacobian(x), point.scales, point.preconditioner)
    space = TangentSpace(there, point.is_equality & (mismatch.in_objective | (np.arange(point.m + n) >= point.m)))
    directions = np.vstack([np.eye(1, n, mismatch.entry), fixed_generator().normal(size=(DIRECTIONS, n))])
    steps = [point.scales * v for v in space.project_rows(directions) if np.abs(v).max() > TOLERANCE]
    steps = [step * np.where(step != 0.0, longest / np.abs(step), np.inf).min() for step in steps]
    if mismatch.in_objective:
        gradient = _given_gradient(problem, x)
        return not steps or _is_multiple(nan_if_undefined(problem.objective.value), gradient, x, steps)
    jacobian, values = _given_jacobian(problem, x, longest), nan_if_undefined(problem.constraints.values, point.m)
    return jacobian is not None and _is_multiple(values, jacobian, x, steps)
