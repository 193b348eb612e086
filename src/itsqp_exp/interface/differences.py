"""Finite differences that stay within the bounds."""

from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from itsqp_exp.native.record import Vector
from itsqp_exp.verdict.bounds import VariableBounds
from itsqp_exp.verdict.functions import EPSILON, Function, nan_if_undefined

# Of a variable's scale. The cube root of the precision balances rounding against truncation.
STEP = 6e-6
# A start below this may tell that the variable's unit is small, or may just stand for zero.
SMALL_START = 1e-2
ROUNDING_MARGIN = 100.0  # Two estimates differ if they are this many rounding errors apart.
# A step is cut by the first factor, so many times at most, while each cut changes the derivative by less than the
# third share of what any before it did. Truncation behaves so, and rounding does not.
CUT, CUTS, FALLING = 0.1, 5, 0.1
LARGE = 3.0  # Only a variable beyond this many times its least scale is tried so.


@cache
def _stencil(first: int, order: int) -> list[tuple[int, float]]:
    """The nodes from `first` on, with the weights that give the derivative at 0."""
    nodes = np.arange(first, first + order + 1)
    weights = np.linalg.solve(np.vander(nodes, increasing=True).T.astype(float), np.eye(order + 1)[1])
    return [(int(node), float(w)) for node, w in zip(nodes, weights, strict=True) if node or 2 * first != -order]


def partial_derivative(
    function: Function, x: Vector, j: int, step: float, bounds: VariableBounds, order: int = 2
) -> Any:
    """Central where there is room, else shifted away from the bound. It is zero for a variable that cannot move."""
    lower, upper = bounds.lower[j], bounds.upper[j]
    step = (x[j] + min(step, (upper - lower) / (order + 1))) - x[j]
    if step == 0.0:
        return 0.0 * function(x.copy())
    below, above = (int(min(order, room / step)) for room in (x[j] - lower, upper - x[j]))
    values, stencil = [], _stencil(-min(below, max(order // 2, order - above)), order)
    for node, _ in stencil:
        point = x.copy()
        point[j] = min(max(x[j] + node * step, lower), upper)
        values.append(function(point))
    # Subtracting first makes the derivative of a constant exactly zero.
    change = sum(weight * (value - values[0]) for (_, weight), value in zip(stencil, values, strict=True))
    # What rounding alone explains would keep a run wandering over a set of minima.
    return change * np.logical_not(abs(change) < EPSILON * abs(values[0])) / step


class Differences:
    """The derivative of a smooth function, with a column for each variable."""

    def __init__(self, function: Function, x0: Vector, bounds: VariableBounds) -> None:
        self.function, self.bounds = function, bounds
        self.least_scales, self.shares = np.ones((2, x0.size))
        self.tune(x0)

    def tune(self, x: Vector) -> None:
        self.shares = np.ones(x.size)
        self._find_small_scales(x)
        self.shares = np.array([self._step_share(x, j, step) for j, step in enumerate(self.steps(x))])

    def _step_share(self, x: Vector, j: int, step: float) -> float:
        """A variable with a large offset, such as a wavelength or a date, needs a step far below its magnitude."""
        if abs(x[j]) <= LARGE * self.least_scales[j]:
            return 1.0
        derivatives = [
            partial_derivative(nan_if_undefined(self.function), x, j, step * CUT**i, self.bounds)
            for i in range(CUTS + 2)
        ]
        changes = [np.max(np.abs(long - short), initial=0.0) for long, short in pairwise(derivatives)]
        falls = [i + 1 for i in range(CUTS) if 0.0 < changes[i + 1] < FALLING * min(changes[: i + 1])]
        return float(CUT ** max(falls, default=0))

    def _find_small_scales(self, x: Vector) -> None:
        """Shorten the step of each small variable for which the usual one gives another derivative."""
        small = np.flatnonzero((x != 0.0) & (np.abs(x) < SMALL_START * self.least_scales))
        if small.size == 0:
            return
        usual = self(x)
        rounding = EPSILON * (np.abs(self.function(x.copy())) + np.abs(np.nan_to_num(usual)) @ np.abs(x))
        for j in small.tolist():
            step = STEP * abs(x[j])
            short, shorter = (partial_derivative(self.function, x, j, h, self.bounds) for h in (step, 0.3 * step))
            # Rounding inside the function shows as a gap between the two short differences, or makes them zero.
            error = np.where(short == 0.0, np.inf, rounding / step + np.abs(short - shorter))
            usual_step = STEP * self.least_scales[j]
            beside = self.function(self.bounds.clip(x + usual_step * np.eye(1, x.size, j)[0]))
            error = error + EPSILON * np.abs(beside) / usual_step
            if not np.all(np.abs(short - usual[..., j]) <= ROUNDING_MARGIN * error):
                self.least_scales[j] = abs(x[j])

    def scales(self, x: Vector) -> Vector:
        return np.maximum(self.least_scales, np.abs(x))

    def steps(self, x: Vector) -> Vector:
        return STEP * np.where(np.abs(x) > LARGE * self.least_scales, self.shares, 1.0) * self.scales(x)

    def __call__(self, x: Vector, share: float = 1.0) -> Vector:
        steps = share * self.steps(x)
        return np.stack(
            [partial_derivative(self.function, x, j, steps[j], self.bounds) for j in range(x.size)], axis=-1
        )
