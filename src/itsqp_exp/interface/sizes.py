"""A size for each variable that changes with its unit, so that ratios to it do not.

A variable's own size is the larger of |x| and |x0|. That says nothing of one that starts and ends near zero, which
gets the move that changes the objective or a constraint as much as the other variables do.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from itsqp_exp.interface.differences import tentative
from itsqp_exp.interface.sample import Sample
from itsqp_exp.interface.task import Task
from itsqp_exp.native.record import Vector

NEGLIGIBLE = 1e-3  # Of the largest term. A variable with less than this share may just stand for zero.
VANISHED = 1e-13  # A row whose terms are all this small, as in x1 x2 = 0, says nothing of sizes.
WORTH_PROBING = 4.0  # An implied size is tried only if it is this many times the variable's own.
MAX_PROBED = 300  # Variables. Beyond that, implied sizes are capped by the largest own size instead.
LINKS = 4  # Rounds in which sizes spread from variable to variable through the constraints.
PROBES, LONGEST_LEAP = 8, 1e3
CHANCE = 3.0  # Standard deviations of a change in the gradient that noise explains.


def _largest_terms(terms: sparse.coo_array, sizes: Vector, least: Vector) -> Vector:
    largest = least.copy()
    np.fmax.at(largest, terms.row, np.abs(terms.data) * sizes[terms.col])
    return largest


def _implied(terms: sparse.coo_array, largest: Vector, own: Vector) -> Vector:
    """The least move of each variable that changes one of these linear functions by its largest term.

    A term of the variable's `own` size does not count: the slack of a minimax problem may end at zero.
    """
    moves, implied = largest[terms.row] / np.abs(terms.data), np.full(terms.shape[1], np.inf)
    np.fmin.at(implied, terms.col, np.where(moves > (1.0 + NEGLIGIBLE) * own[terms.col], moves, np.inf))
    return implied


class _Sizing:
    def __init__(self, task: Task, x: Vector, J: Any, sample: Sample) -> None:
        self.task, self.x, self.mean, self.noise = task, x, sample.mean(), sample.deviations()
        self.own = np.maximum(np.abs(x), np.abs(task.x0))
        slopes = np.maximum(np.abs(task.first_gradient), np.hypot(self.mean, self.noise))
        self.energy = float((self.own * slopes).max())
        is_known = (task.x0 != 0.0) | (self.own * slopes > NEGLIGIBLE * self.energy)
        terms = sparse.coo_array(sparse.vstack([sparse.coo_array(J), sparse.coo_array(slopes[None])]))
        least, known = np.append(task.constraints.violations(task.x0), 0.0), np.where(is_known, self.own, 0.0)
        vanished = VANISHED * _largest_terms(terms, np.where(is_known, self.own, self.own.max()), least)
        for _ in range(LINKS):
            self.largest = _largest_terms(terms, known, least)
            self.largest[self.largest < vanished] = 0.0
            self.implied = _implied(terms, self.largest, self.own * (task.x0 == 0.0))
            is_known |= self.own > NEGLIGIBLE * self.implied
            known = np.where(is_known, self.own, 0.0)
        self.values = task.constraints.values(x)

    def _effect_of_move(self, j: int, move: float) -> float:
        task, point = self.task, self.x.copy()
        point[j] += move
        bend = abs(tentative(task.objective.gradient, point.size)(point)[j] - self.mean[j]) - CHANCE * self.noise[j]
        rows = np.abs(tentative(task.constraints.values, self.values.size)(point) - self.values)
        changes, counts = np.append(rows, abs(move) * bend), self.largest > 0.0
        return float(np.max(changes[counts] / self.largest[counts], initial=0.0))

    def effect(self, j: int, size: float) -> float:
        """What a move of this size does, over the largest terms. Curvature makes it more than the slopes imply.

        Both sides are tried, since a function may level off on one; each goes at most halfway to its bound.
        """
        box = self.task.box
        moves = np.clip([-size, size], 0.5 * (box.lower[j] - self.x[j]), 0.5 * (box.upper[j] - self.x[j]))
        return float(np.max([self._effect_of_move(j, move) for move in moves if move != 0.0], initial=0.0))

    def probed(self, j: int, guess: float) -> float:
        """The move, up to the implied one, whose effect is about 1."""
        low, high, size = self.own[j], min(self.implied[j], self.task.box.width[j]), guess
        for _ in range(PROBES):
            size = min(size, high)
            effect = self.effect(j, size)
            if 0.25 <= effect <= 4.0 or (effect < 1.0 and size == high):
                return size
            if effect == 0.0 and high == np.inf:  # Nothing depends on this variable.
                return guess
            low, high = (max(low, size), high) if effect < 1.0 else (low, size)
            leap = LONGEST_LEAP if effect == 0.0 else effect**-0.5 if np.isfinite(effect) else 0.1
            size *= min(max(leap, 1.0 / LONGEST_LEAP), LONGEST_LEAP)
            if size <= low:
                size = float(np.sqrt(low * high))
        return low or size


def variable_sizes(task: Task, x: Vector, J: Any, sample: Sample) -> Vector:
    """Positive, and within the bounds' width where that is.

    An operator's columns are unknown and its preconditioner is for unscaled ones, so there all sizes are equal.
    """
    largest = max(np.abs(x).max(), np.abs(task.x0).max()) or 1.0
    if isinstance(J, LinearOperator):
        return np.full(x.size, largest)
    sizing, width = _Sizing(task, x, J, sample), task.box.width
    # Without noise, a start that is not zero is believed unless it is negligible.
    shares = np.where(sample.is_random | (task.x0 == 0.0), 1.0, NEGLIGIBLE)
    implied = np.minimum(sizing.implied, largest)
    doubtful = np.flatnonzero((shares * np.minimum(sizing.implied, width) > WORTH_PROBING * sizing.own) & (width > 0.0))
    if doubtful.size <= MAX_PROBED:
        guesses, implied = implied, np.zeros(x.size)
        implied[doubtful] = [sizing.probed(j, max(guesses[j], sizing.own[j])) for j in doubtful.tolist()]
    sizes = np.maximum(sizing.own, shares * implied)
    return np.where(width > 0.0, np.minimum(sizes, width), np.where(sizes > 0.0, sizes, largest))
