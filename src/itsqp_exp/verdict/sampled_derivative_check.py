"""Compares a sampled Jacobian with sampled values, over steps long enough to stand clear of the noise.

The change of a value along a segment is its mean derivative at random points of it, whatever its curvature.
"""

import itertools

import numpy as np

from itsqp_exp.native.record import Vector
from itsqp_exp.verdict.black_box import BlackBox
from itsqp_exp.verdict.derivative_check import DerivativeMismatch
from itsqp_exp.verdict.functions import Mask, fixed_generator, nan_if_undefined

GROUPS = 4  # The variables move in so many groups, each by its scale.
LEAST_SAMPLES = 100
# Standard errors, and the share of the change, by which the two must differ. Twice.
SIGNIFICANT, TOLERANCE = 5.0, 0.02


def _changes(problem: BlackBox, x: Vector, step: Vector, count: int) -> tuple[Vector, Vector, Vector]:
    """For each row: the change that the Jacobian predicts, that of the values, and the difference that is allowed."""
    rows, clip = problem.constraints, problem.bounds.clip
    values = nan_if_undefined(rows.values, rows.m)
    derivative = nan_if_undefined(lambda point: rows.jacobian(point) @ step, rows.m)
    shares = (np.arange(count) + fixed_generator().random(count)) / count
    predictions = np.array([derivative(clip(x + share * step)) for share in shares])
    changes = np.array([values(clip(x + step)) - values(x) for _ in range(count)])
    # Neighbours' differences show the noise without the curvature.
    variance = np.mean(np.diff(predictions, axis=0) ** 2, axis=0) / 2.0 + changes.var(axis=0, ddof=1)
    largest = np.maximum(np.abs(predictions).max(axis=0), np.abs(changes).max(axis=0))
    predicted, actual = predictions.mean(axis=0), changes.mean(axis=0)
    error = np.sqrt(variance / count) + (largest + rows.last_jumps()) / count  # A rare sample may have gone unseen.
    return predicted, actual, SIGNIFICANT * error + TOLERANCE * np.maximum(np.abs(predicted), np.abs(actual))


def find_sampled_mismatches(
    problem: BlackBox, x: Vector, scales: Vector, is_random: Mask, count: int
) -> list[DerivativeMismatch]:
    """At most one, among the random rows, from `count` samples at each end of a few steps and along them.

    Half of them go each way, since the derivatives along one step cancel if it passes over an extremum.
    """
    steps, count = problem.bounds.random_step(x, scales), max(LEAST_SAMPLES, count // 2)
    groups = np.array_split(np.flatnonzero(steps), GROUPS) if is_random.any() else []
    for sign, entries in itertools.product((1.0, -1.0), groups):
        step = np.zeros(x.size)
        step[entries] = (problem.bounds.clip(x + sign * steps) - x)[entries]
        is_wrong = is_random & step.any()
        for _ in range(2):
            if is_wrong.any():
                predicted, actual, allowed = _changes(problem, x, step, count)
                is_wrong &= np.abs(predicted - actual) > allowed
        if is_wrong.any():
            row, first, last = int(np.argmax(is_wrong)), int(entries[0]), int(entries[-1])
            moved = f"x[{first}]" if first == last else f"x[{first}:{last + 1}]"
            text = (
                f"Along a move of {moved}, the Jacobian of {problem.constraints.name(row)} gives a change of "
                f"{predicted[row]:.3g} where its values give {actual[row]:.3g}."
            )
            return [DerivativeMismatch(text, False, first)]
    return []
