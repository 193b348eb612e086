"""Compares the derivatives that the caller gives with the values of their functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from itsqp_exp.interface.differences import EPSILON, Function, tentative
from itsqp_exp.interface.face import Face, Point
from itsqp_exp.interface.randomness import fixed_generator
from itsqp_exp.interface.sample import Sample
from itsqp_exp.interface.task import Task
from itsqp_exp.native.record import Vector

# Comparisons are made this far from the start and from the final point, in the variables' sizes: there the gradient
# does not vanish, and no kink is likely. The second serves where a function is not finite at the first.
OFFSETS = (0.1, 1e-3)
# Half lengths of the lines on which slopes are fitted, as shares of the offset. Long ones suit noise, short ones bends.
LENGTHS = (0.9, 0.05, 1e-3, 1e-6)
QUICK = 1e-4  # That of a plain difference, which settles most cases with two values.
POINTS, DEGREE = 12, 3
TOLERANCE = 1e-3  # Relative differences below this are no contradiction.
CLEARLY = 8.0  # Standard errors; with 8 degrees of freedom, chance gives that once in 20,000 fits.
SAMPLES = 40  # Of a noisy gradient, to find a suspect.
LEAST_CONFIRMING, MOST_CONFIRMING = 200, 5_000  # And to convict it.
GROUPS = 8  # The variables are tested in so many groups, and a group that fails is halved down to one entry.
SIDES = 0.5  # A fit sides with the claim if it is surely within this share of the way to the most precise fit.
CHANCE = 3.0  # Standard errors within which two slopes agree.
DIRECTIONS = 4  # Random ones, along which a gradient must be the same multiple of the true one.


class Contradiction(NamedTuple):
    text: str
    in_objective: bool
    entry: int


class Slope(NamedTuple):
    """An entry for each of a function's values."""

    value: Vector
    error: Vector


Claims = Callable[[Vector], Slope]  # From a step to the slope that the caller's derivative claims along it.


def _fitted(function: Function, x: Vector, step: Vector) -> Slope:
    """The slope along `step`, from a polynomial. Noise, rounding and truncation all show in its misfit."""
    nodes = np.linspace(-1.0, 1.0, POINTS) * fixed_generator().uniform(0.9, 1.0, POINTS)
    values = np.array([np.atleast_1d(function(x + node * step)) for node in nodes])
    powers, rounding = np.vander(nodes, DEGREE + 1, increasing=True), EPSILON * np.abs(values).max(axis=0)
    solver, values = np.linalg.pinv(powers), values - values[0]
    misfit = np.linalg.norm(values - powers @ solver @ values, axis=0) / np.sqrt(POINTS - DEGREE - 1)
    # Values that are all equal may only be coarse.
    return Slope(
        solver[1] @ values, np.where(values.any(axis=0), np.linalg.norm(solver[1]) * misfit + rounding, np.inf)
    )


def _measured(function: Function, x: Vector, step: Vector, claim: Vector) -> Slope:
    """For each value, the most precise of the fits; but the claim itself if another fit clearly sides with it.

    To a long line, a function that oscillates looks like noise around a constant.
    """
    fits = [_fitted(function, x, length * step) for length in LENGTHS]
    values = np.array([fit.value / length for fit, length in zip(fits, LENGTHS, strict=True)])
    errors = np.nan_to_num([fit.error / length for fit, length in zip(fits, LENGTHS, strict=True)], nan=np.inf)
    best, each = errors.argmin(axis=0), np.arange(values.shape[1])
    value = values[best, each]
    sides = (np.abs(values - claim) + CHANCE * errors < SIDES * np.abs(value - claim)).any(axis=0)
    return Slope(np.where(sides, claim, value), errors[best, each])


class _Comparison:
    """Of a function with its claimed derivative at x, along parts of `steps`."""

    def __init__(self, function: Function, given: Claims, x: Vector, steps: Vector) -> None:
        self.function, self.given, self.x, self.steps = function, given, x, steps

    def wrong_row(self, entries: Any) -> tuple[int, float, float] | None:
        """A value whose slope along these entries is not as claimed, with the claim and the measurement."""
        step = np.zeros(self.x.size)
        step[entries] = self.steps[entries]
        claim = self.given(step)
        quick = (self.function(self.x + QUICK * step) - self.function(self.x - QUICK * step)) / (2.0 * QUICK)
        if (np.abs(quick - claim.value) <= TOLERANCE * np.abs(claim.value) + CHANCE * claim.error).all():
            return None
        found = _measured(self.function, self.x, step, claim.value)
        allowed = TOLERANCE * np.maximum(np.abs(claim.value), np.abs(found.value))
        is_wrong = np.abs(found.value - claim.value) > allowed + CLEARLY * np.hypot(found.error, claim.error)
        row = int(np.argmax(is_wrong))
        return (row, float(claim.value[row]), float(found.value[row])) if is_wrong.any() else None

    def wrong_entry(self, groups: list[Any]) -> tuple[int, int, float, float] | None:
        """The row, the variable, and the two derivatives."""
        for entries in groups:
            if entries.size and (wrong := self.wrong_row(entries)):
                if entries.size > 1 and (found := self.wrong_entry(np.array_split(entries, 2))):
                    return found
                if entries.size == 1 and (wrong := self.wrong_row(entries)):  # Twice, so that chance is ruled out.
                    j = int(entries[0])
                    return wrong[0], j, wrong[1] / self.steps[j], wrong[2] / self.steps[j]
        return None

    def search(self) -> tuple[int, int, float, float] | None:
        return self.wrong_entry(np.array_split(np.flatnonzero(self.steps), GROUPS))


def _claims_of_gradient(task: Task, x: Vector) -> Claims:
    sample = Sample(tentative(task.objective.gradient, x.size), x, SAMPLES, SAMPLES if task.objective.has_varied else 2)
    mean, scatter = sample.mean(), sample.scatter(None, 1.0 / np.sqrt(sample.count))

    def claim(step: Vector) -> Slope:
        return Slope(np.array([mean @ step]), np.array([np.linalg.norm(scatter @ step)]))

    return claim


def _claims_of_jacobian(task: Task, x: Vector, reach: Vector) -> Claims | None:
    J = tentative(task.constraints.jacobian)(x)
    return (lambda step: Slope(J @ step, task.constraints.jacobian_error(J, reach))) if J.shape else None


def _near(task: Task, x: Vector, sizes: Vector) -> tuple[Vector, Vector] | None:
    """A point beside x where all functions are finite, and the step to it."""
    for offset in OFFSETS:
        step = task.box.inward(x, 2.0 * offset * sizes) / 2.0
        functions = [task.constraints.values] + [task.objective.value] * bool(task.objective.fun)
        if all(np.isfinite(tentative(function)(x + step)).all() for function in functions):
            return x + step, step
    return None


def _in_constraints(task: Task, x: Vector, steps: Vector) -> Contradiction | None:
    rows = task.constraints
    if not (rows.m and rows.has_given_jacobian and (claims := _claims_of_jacobian(task, x, steps))):
        return None
    if not (wrong := _Comparison(tentative(rows.values, rows.m), claims, x, steps).search()):
        return None
    row, j, claim, found = wrong
    text = f"The Jacobian of {rows.name(row)} has {claim:.4g} for x[{j}] where its values give {found:.4g}."
    return Contradiction(text, False, j)


def _long_mean(task: Task, x: Vector, steps: Vector, j: int, samples: int) -> tuple[float, float]:
    """Of entry j of the gradient, with its error. That allows for a rare sample, as large as any entry has been."""
    gradient, entries, largest = tentative(task.objective.gradient, x.size), np.zeros(samples), 0.0
    for i in range(samples):
        terms = gradient(x) * steps
        entries[i], largest = terms[j], max(largest, np.abs(terms).max())
    error = entries.std() / np.sqrt(samples) + task.objective.has_varied * largest / samples
    return float(entries.mean() / steps[j]), float(error / abs(steps[j]))


def _in_objective(task: Task, x: Vector, steps: Vector, samples: int) -> Contradiction | None:
    objective = task.objective
    if not objective.fun or objective.differences:
        return None
    claims = _claims_of_gradient(task, x)
    if not (wrong := _Comparison(tentative(objective.value), claims, x, steps).search()):
        return None
    _, j, _, found = wrong
    # A few samples miss the rare ones, such as those of a small class, that set the mean.
    claim, error = _long_mean(task, x, steps, j, min(max(samples, LEAST_CONFIRMING), MOST_CONFIRMING))
    if not abs(claim - found) > CLEARLY * error + TOLERANCE * abs(found):
        return None
    return Contradiction(f"Entry {j} of jac is {claim:.4g} where the values of fun give {found:.4g}.", True, j)


def find_contradictions(task: Task, places: list[Vector], sizes: Vector, samples: int) -> list[Contradiction]:
    """At most one in the constraints and one in the objective, from points beside these places.

    A contradiction of a noisy gradient must stand up to as many `samples` as the run took.
    """
    rows = objective = None
    for near in filter(None, (_near(task, x, sizes) for x in places)):
        rows = rows or _in_constraints(task, *near)
        objective = objective or _in_objective(task, *near, samples)
    return [found for found in (rows, objective) if found]


def _is_multiple(function: Function, claims: Claims, x: Vector, steps: list[Vector]) -> bool:
    """Whether, for each of the function's values, the claims along all steps are one positive multiple of the truth."""
    given = [claims(step) for step in steps]
    measured = [_measured(function, x, step, claim.value) for step, claim in zip(steps, given, strict=True)]
    (claimed, claim_errors), (found, errors) = np.swapaxes(given, 0, 1), np.swapaxes(measured, 0, 1)
    factors = np.where(claimed.any(axis=0), np.sum(claimed * found, axis=0) / np.sum(claimed**2, axis=0), 1.0)
    allowed = TOLERANCE * np.abs(found).max(axis=0) + CHANCE * np.hypot(errors, factors * claim_errors)
    return bool((factors > 0.0).all() and (np.abs(found - factors * claimed) <= allowed).all())


def is_harmless(wrong: Contradiction, point: Point) -> bool:
    """Whether the derivative is off only by a positive factor, as that of a mean is for a sum, which moves no minimum.

    For `jac`, only the directions along the equalities count.
    """
    task, n = point.task, point.x.size
    if (near := _near(task, point.x, point.sizes)) is None:
        return False
    x, reach = near[0], np.abs(near[1])
    held = point.is_equality & (wrong.in_objective | (np.arange(point.m + n) >= point.m))
    face = Face(Point(task, x, task.constraints.jacobian(x), point.sizes, point.preconditioner), held)
    directions = face.project_rows(
        np.vstack([np.eye(1, n, wrong.entry), fixed_generator().normal(size=(DIRECTIONS, n))])
    )
    steps = [point.sizes * direction for direction in directions if np.abs(direction).max() > TOLERANCE]
    steps = [step * np.where(step != 0.0, reach / np.abs(step), np.inf).min() for step in steps]
    if wrong.in_objective:
        function, claims = tentative(task.objective.value), _claims_of_gradient(task, x)
        return not steps or _is_multiple(function, claims, x, steps)
    rows = _claims_of_jacobian(task, x, reach)
    return rows is not None and _is_multiple(tentative(task.constraints.values, point.m), rows, x, steps)
