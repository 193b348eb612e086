"""Estimates the noise level of a function's values: random, or computational, as from rounding."""

from typing import NamedTuple

import numpy as np

from itsqp_exp.native.record import Vector
from itsqp_exp.verdict.functions import EPSILON, Function, fixed_generator

POINTS = 16
DEGREE = 4  # Of the polynomial that stands for the smooth part.
# Lengths of the lines that are sampled, in the variables' scales. What a polynomial misses of a smooth function or of
# a kink grows at least fivefold from one to the next, and noise does not grow.
LENGTHS = 5.0 ** np.arange(-7, 1)
SAME_LEVEL = 2.5
# What looks like noise may be a feature much narrower than the variables, as of a spectral line. On these shorter lines
# its residual then shrinks gradually, through the range from so many rounding errors up to this share of itself.
FINER_LENGTHS, ROUNDINGS, SHRUNK = 5.0 ** np.arange(-8, -14, -1), 100.0, 1e-3
# Of the function's variation. Below it, the error of a short difference stays near 1e-6 of the gradient's scale.
NEGLIGIBLE = 1e-11


class NoiseLevel(NamedTuple):
    deviation: float  # Of a value from the smooth function.
    is_random: bool
    matters: bool  # Whether it would spoil a difference with the usual short step.


def estimate_noise_level(function: Function, x: Vector, step: Vector) -> NoiseLevel:
    """Looks along the line from x to x + step."""
    values = [function(x), function(x)]
    variation = 10.0 * abs(function(x + 0.1 * step) - values[0])
    negligible = NEGLIGIBLE * variation if np.isfinite(variation) else 0.0
    if abs(values[0] - values[1]) > negligible:
        values += [function(x) for _ in range(POINTS - 2)]
        return NoiseLevel(float(np.std(values, ddof=1)), True, True)
    deviation = _computational_noise(function, x, step, negligible)
    return NoiseLevel(deviation, False, deviation > negligible)


def _residual(nodes: Vector, values: Vector) -> float:
    values = values - values[0]
    residual = values - np.polynomial.Polynomial.fit(nodes, values, DEGREE)(nodes)
    return float(np.sqrt(residual @ residual / (POINTS - DEGREE - 1)))


def _is_narrow_feature(function: Function, x: Vector, step: Vector, nodes: Vector, deviation: float) -> bool:
    for length in FINER_LENGTHS:
        values = np.array([function(x + length * node * step) for node in nodes])
        if not np.isfinite(values).all() or np.unique(values).size < POINTS:
            return False
        if (residual := _residual(nodes, values)) < SHRUNK * deviation:
            return bool(residual > ROUNDINGS * EPSILON * (np.abs(values).max() + np.ptp(values) / length))
    return False


def _computational_noise(function: Function, x: Vector, step: Vector, negligible: float) -> float:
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
        if (deviation := _residual(nodes, values)) <= negligible:
            return deviation
        if before / SAME_LEVEL <= deviation <= before * SAME_LEVEL:
            return 0.0 if _is_narrow_feature(function, x, step, nodes, deviation) else deviation
        before = deviation
    return 0.0
