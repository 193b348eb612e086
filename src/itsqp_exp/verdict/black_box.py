"""A problem as the verdict sees it: functions that can be sampled, and no true gradient.

A `Problem` cannot serve. It leaves out the noise and the units that a sweep adds, and it samples c and J only as a
pair, where the verdict draws each alone. `noisy_problem.py` converts one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from itsqp_exp.errors import InputError
from itsqp_exp.native.record import Vector
from itsqp_exp.solvers.shared.bound_push import BOUND_PUSH
from itsqp_exp.verdict.bounds import VariableBounds
from itsqp_exp.verdict.functions import LinearMap, is_finite

BESIDE_BOUND = 1e-12  # Of a variable's start: the distance at which a derivative that is infinite on a bound is taken.


class DifferenceScheme(Protocol):
    """What the verdict needs to know of a gradient that comes from finite differences."""

    @property
    def has_noisy_values(self) -> bool:
        """Whether noise or rounding in the values forces long steps."""

    def begin_check(self, x: Vector) -> Vector:
        """Fix the steps for a check at x. Returns the error of each entry that no averaging removes."""


class ObjectiveOracle(ABC):
    """Stochastic gradients, and the objective's values if it `has_values`."""

    def __init__(self, x0: Vector, bounds: VariableBounds, has_values: bool) -> None:
        self.bounds, self.has_values = bounds, has_values
        self.differences: DifferenceScheme | None = None
        self.is_single_precision = False
        self.has_varied = False  # Whether two gradients in a row, at one point, have ever differed.
        self._last_x: Vector = np.full(1, np.nan)
        self._last_gradient: Vector = np.zeros(0)
        self._offsets = BESIDE_BOUND * np.where(x0 == 0.0, 1.0, np.abs(x0))

    @abstractmethod
    def value(self, x: Vector) -> float: ...

    @abstractmethod
    def _sample(self, x: Vector) -> Vector:
        """One stochastic gradient, as a new array."""

    def gradient(self, x: Vector) -> Vector:
        """A derivative that is infinite on an active bound, as that of sqrt(x) is at 0, is taken just inside."""
        g = self._sample(x)
        if np.count_nonzero(np.isfinite(g)) < g.size:  # Quicker than `all`.
            g = self._with_fixed_variables_finite(g)
            inward = 1.0 * ((g == np.inf) & (x == self.bounds.lower)) - ((g == -np.inf) & (x == self.bounds.upper))
            if inward.any():
                g = self._with_fixed_variables_finite(self._sample(self.bounds.clip(x + inward * self._offsets)))
        return self._observed(x, g)

    def _with_fixed_variables_finite(self, g: Vector) -> Vector:
        """A variable that cannot move needs no derivative."""
        is_kept = self.bounds.width != 0.0 if self.differences is None else True
        return np.where(is_kept | np.isfinite(g), g, 0.0)

    def _observed(self, x: Vector, g: Vector) -> Vector:
        if not self.has_varied:
            is_same_point = not np.count_nonzero(x != self._last_x)
            self.has_varied = is_same_point and not np.array_equal(g, self._last_gradient, equal_nan=True)
            self._last_x, self._last_gradient = x.copy(), g.copy()
        return g


class ConstraintOracle(NamedTuple):
    """lower <= values(x) <= upper. Each row has a finite bound."""

    values: Callable[[Vector], Vector]
    jacobian: Callable[[Vector], LinearMap]
    lower: Vector
    upper: Vector
    name: Callable[[int], str]  # Of a row, for messages.
    is_sampled: bool = False  # Each call returns a fresh sample, and the constraints are to hold in the mean.
    is_inexact: bool = False  # Some of the Jacobian comes from finite differences, or in single precision.
    has_given_jacobian: bool = True  # Some of it does not come from finite differences, and so could be wrong.
    # Each row's latest change between two samples at one point, during the run or since: the size of a rare event.
    last_jumps: Callable[[], Vector | float] = lambda: 0.0

    @property
    def m(self) -> int:
        return self.lower.size

    def violations(self, x: Vector) -> Vector:
        c = self.values(x)
        return np.abs(c - np.clip(c, self.lower, self.upper))


class BlackBox(NamedTuple):
    objective: ObjectiveOracle
    constraints: ConstraintOracle
    bounds: VariableBounds
    x0: Vector
    initial_gradient: Vector  # One sample at x0.

    @property
    def lower(self) -> Vector:
        """The bounds on (c, x)."""
        return np.append(self.constraints.lower, self.bounds.lower)

    @property
    def upper(self) -> Vector:
        return np.append(self.constraints.upper, self.bounds.upper)


def _undefined_at_start(problem: BlackBox) -> str:
    """A sentence on what is not finite at x0, if anything."""
    if (rows := np.flatnonzero(~np.isfinite(problem.constraints.values(problem.x0)))).size:
        return f"{problem.constraints.name(rows[0])} is not finite at x0; start where it is defined."
    if (entries := np.flatnonzero(~np.isfinite(problem.initial_gradient))).size:
        source = "The finite difference of fun" if problem.objective.differences else "jac"
        return f"{source} is not finite at x0, in entry {entries[0]}; start where the objective is differentiable."
    return ""


def interior_start(problem: BlackBox) -> Vector | None:
    """x0 moved off its bounds, if it lies on some and a function or derivative is not finite there."""
    x, bounds = problem.x0, problem.bounds
    on_bound = ((x == bounds.lower) | (x == bounds.upper)) & (bounds.width > 0.0)
    if not on_bound.any() or (not _undefined_at_start(problem) and is_finite(problem.constraints.jacobian(x))):
        return None
    push = BOUND_PUSH * np.minimum(bounds.width, np.maximum(1.0, np.abs(x))) * np.where(x == bounds.lower, 1.0, -1.0)
    return x + on_bound * push


def require_finite_start(problem: BlackBox) -> None:
    """Raises InputError if the constraints or the gradient are not finite at x0."""
    if text := _undefined_at_start(problem):
        raise InputError(text)
