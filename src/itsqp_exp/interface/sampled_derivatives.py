"""Compares a sampled Jacobian with sampled values, over steps long enough to stand clear of the noise.

The change of a value along a segment is the mean slope at random points of it, however the function bends.
"""

import itertools

import numpy as np

from itsqp_exp.interface.contradictions import Contradiction
from itsqp_exp.interface.differences import tentative
from itsqp_exp.interface.face import Mask
from itsqp_exp.interface.randomness import fixed_generator
from itsqp_exp.interface.task import Task
from itsqp_exp.native.record import Vector

GROUPS = 4  # The variables move in so many groups, each by its size.
LEAST_SAMPLES = 100
CLEARLY, TOLERANCE = 5.0, 0.02  # Standard errors, and the share of the change, by which the two must differ. Twice.


def _misfit(task: Task, x: Vector, step: Vector, count: int) -> tuple[Vector, Vector, Vector]:
    """For each row: the change that the Jacobian claims, that of the values, and the difference that is allowed."""
    rows = task.constraints
    values, slope = tentative(rows.values, rows.m), tentative(lambda point: rows.jacobian(point) @ step, rows.m)
    shares = (np.arange(count) + fixed_generator().random(count)) / count
    claims = np.array([slope(task.box.clip(x + share * step)) for share in shares])
    changes = np.array([values(task.box.clip(x + step)) - values(x) for _ in range(count)])
    # Neighbours' differences show the noise without the bend. The last term allows for a rare sample that went unseen.
    variance = np.mean(np.diff(claims, axis=0) ** 2, axis=0) / 2.0 + changes.var(axis=0, ddof=1)
    largest = np.maximum(np.abs(claims).max(axis=0), np.abs(changes).max(axis=0))
    claim, change = claims.mean(axis=0), changes.mean(axis=0)
    error = np.sqrt(variance / count) + (largest + getattr(rows, "jumps", 0.0)) / count
    return claim, change, CLEARLY * error + TOLERANCE * np.maximum(np.abs(claim), np.abs(change))


def contradictions_in_samples(task: Task, x: Vector, sizes: Vector, is_random: Mask, count: int) -> list[Contradiction]:
    """At most one, among the random rows, from `count` samples at each end of a few steps and along them.

    Half of them go each way, since the slopes along one step cancel if it passes over an extremum.
    """
    steps, count = task.box.inward(x, sizes), max(LEAST_SAMPLES, count // 2)
    groups = np.array_split(np.flatnonzero(steps), GROUPS) if is_random.any() else []
    for sign, entries in itertools.product((1.0, -1.0), groups):
        step = np.zeros(x.size)
        step[entries] = (task.box.clip(x + sign * steps) - x)[entries]
        is_wrong = is_random & step.any()
        for _ in range(2):
            if is_wrong.any():
                claim, change, allowed = _misfit(task, x, step, count)
                is_wrong &= np.abs(claim - change) > allowed
        if is_wrong.any():
            row, first, last = int(np.argmax(is_wrong)), int(entries[0]), int(entries[-1])
            moved = f"x[{first}]" if first == last else f"x[{first}:{last + 1}]"
            text = f"Along a move of {moved}, the Jacobian of {task.constraints.name(row)} gives a change of "
            return [Contradiction(f"{text}{claim[row]:.3g} where its values give {change[row]:.3g}.", False, first)]
    return []
