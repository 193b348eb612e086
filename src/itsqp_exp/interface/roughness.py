"""Measures the noise or the rounding in a function's values."""

from typing import NamedTuple

import numpy as np

from itsqp_exp.interface.differences import EPSILON, Function
from itsqp_exp.interface.randomness import fixed_generator
from itsqp_exp.native.record import Vector

POINTS = 16
DEGREE = 4  # Of the polynomial that stands for the smooth part.
# Lengths of the lines that are sampled, in the variables' scales. What a polynomial misses of a smooth function or of
# a kink grows at least fivefold from one to the next, and noise does not grow.
LENGTHS = 5.0 ** np.arange(-7, 1)
SAME_LEVEL = 2.5
# What looks like noise may be a feature much narrower than the variables, as of a spectral line. On these shorter lines
# its misfit then fades gradually, through the range from so many rounding errors up to this share of itself.
FINER_LENGTHS, ROUNDINGS, FADED = 5.0 ** np.arange(-8, -14, -1), 100.0, 1e-3
# Of the function's variation. Below it, the error of a short difference stays near 1e-6 of the gradient's scale.
NEGLIGIBLE = 1e-11


class Roughness(NamedTuple):
    deviation: float  # Of a value from the smooth function.
    is_random: bool
    matters: bool


def measure_roughness(function: Function, x: Vector, step: Vector) -> Roughness:
    """Looks along the line from x to x + step."""
    values = [function(x), function(x)]
    variation = 10.0 * abs(function(x + 0.1 * step) - values[0])
    negligible = NEGLIGIBLE * variation if np.isfinite(variation) else 0.0
    if abs(values[0] - values[1]) > negligible:
        values += [function(x) for _ in range(POINTS - 2)]
        return Roughness(float(np.std(values, ddof=1)), True, True)
    deviation = _scatter_along(function, x, step, negligible)
    return Roughness(deviation, False, deviation > negligible)


def _misfit(nodes: Vector, values: Vector) -> float:
    values = values - values[0]
    misfit = values - np.polynomial.Polynomial.fit(nodes, values, DEGREE)(nodes)
    return float(np.sqrt(misfit @ misfit / (POINTS - DEGREE - 1)))


def _fades(function: Function, x: Vector, step: Vector, nodes: Vector, scatter: float) -> bool:
    for length in FINER_LENGTHS:
        values = np.array([function(x + length * node * step) for node in nodes])
        if not np.isfinite(values).all() or np.unique(values).size < POINTS:
            return False
        if (misfit := _misfit(nodes, values)) < FADED * scatter:
            return bool(misfit > ROUNDINGS * EPSILON * (np.abs(values).max() + np.ptp(values) / length))
    return False


def _scatter_along(function: Function, x: Vector, step: Vector, negligible: float) -> float:
    nodes = (np.arange(POINTS) + fixed_generator().uniform(0.1, 0.9, POINTS)) / POINTS
    before = np.nan
    for length in LENGTHS:
        values = np.array([function(x + length * node * step) for node in nodes])
        if not np.isfinite(values).all():
            break
        levels, counts = np.unique(values, return_counts=True)
        if np.sum(counts > 1) > 1:  # A staircase. A function that is flat in part repeats only one level.
            return float(np.diff(levels).min() / np.sqrt(12.0))
        if levels.size < POINTS - 1:
            continue
        if (scatter := _misfit(nodes, values)) <= negligible:
            return scatter
        if before / SAME_LEVEL <= scatter <= before * SAME_LEVEL:
            return 0.0 if _fades(function, x, step, nodes, scatter) else scatter
        before = scatter
    return 0.0
