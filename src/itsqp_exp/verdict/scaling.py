"""Variable scaling: a typical magnitude for each variable, so that no test depends on its unit.

A variable's scale is its magnitude, the larger of |x| and |x0|. That says nothing of one that starts and ends near
zero, whose scale is the move that changes the objective or a constraint as much as the other variables do.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from itsqp_exp.native.record import Vector
from itsqp_exp.verdict.black_box import BlackBox
from itsqp_exp.verdict.functions import LinearMap, nan_if_undefined
from itsqp_exp.verdict.gradient_sample import GradientSample

NEGLIGIBLE = 1e-3  # Of the largest term. A variable with less than this share may just stand for zero.
VANISHED = 1e-13  # A row whose terms are all this small, as in x1 x2 = 0, says nothing of scales.
WORTH_SEARCHING = 4.0  # An implied scale is tried only if it is this many times the variable's magnitude.
MAX_SEARCHED = 300  # Variables. Beyond that, implied scales are capped by the largest magnitude instead.
PROPAGATIONS = 4  # Rounds in which scales spread from variable to variable through the constraints.
SEARCH_STEPS, MAX_SEARCH_FACTOR = 8, 1e3
NOISE_DEVIATIONS = 3.0  # Of a change in the gradient, which noise explains.


def _largest_terms(derivatives: sparse.coo_array, scales: Vector, least: Vector) -> Vector:
    """For each row i, the largest |derivatives[i, j]| scales[j]."""
    largest = least.copy()
    np.fmax.at(largest, derivatives.row, np.abs(derivatives.data) * scales[derivatives.col])
    return largest


def _implied_scales(derivatives: sparse.coo_array, largest: Vector, magnitudes: Vector) -> Vector:
    """The least move of each variable that changes one of these linear functions by its largest term.

    The variable's own term does not count: the slack of a minimax problem may end at zero.
    """
    moves, implied = largest[derivatives.row] / np.abs(derivatives.data), np.full(derivatives.shape[1], np.inf)
    is_longer = moves > (1.0 + NEGLIGIBLE) * magnitudes[derivatives.col]
    np.fmin.at(implied, derivatives.col, np.where(is_longer, moves, np.inf))
    return implied


class _ScaleSearch:
    """`implied` holds the scales that first derivatives imply, and `search` corrects one for curvature."""

    def __init__(self, problem: BlackBox, x: Vector, J: LinearMap, sample: GradientSample) -> None:
        self.problem, self.x, self.mean, self.noise = problem, x, sample.mean(), sample.deviations()
        self.magnitudes = magnitudes = np.maximum(np.abs(x), np.abs(problem.x0))
        g = np.maximum(np.abs(problem.initial_gradient), np.hypot(self.mean, self.noise))
        is_known = (problem.x0 != 0.0) | (magnitudes * g > NEGLIGIBLE * float((magnitudes * g).max()))
        derivatives = sparse.coo_array(sparse.vstack([sparse.coo_array(J), sparse.coo_array(g[None])]))
        least = np.append(problem.constraints.violations(problem.x0), 0.0)
        vanished = VANISHED * _largest_terms(derivatives, np.where(is_known, magnitudes, magnitudes.max()), least)
        for _ in range(PROPAGATIONS):
            self.largest = _largest_terms(derivatives, np.where(is_known, magnitudes, 0.0), least)
            self.largest[self.largest < vanished] = 0.0
            self.implied = _implied_scales(derivatives, self.largest, magnitudes * (problem.x0 == 0.0))
            is_known |= magnitudes > NEGLIGIBLE * self.implied
        self.c = problem.constraints.values(x)

    def _effect_of_move(self, j: int, move: float) -> float:
        problem, point = self.problem, self.x.copy()
        point[j] += move
        derivative = nan_if_undefined(problem.objective.gradient, point.size)(point)[j]
        in_gradient = abs(derivative - self.mean[j]) - NOISE_DEVIATIONS * self.noise[j]
        in_constraints = np.abs(nan_if_undefined(problem.constraints.values, self.c.size)(point) - self.c)
        changes, counts = np.append(in_constraints, abs(move) * in_gradient), self.largest > 0.0
        return float(np.max(changes[counts] / self.largest[counts], initial=0.0))

    def _effect(self, j: int, scale: float) -> float:
        """The change of the functions for a move of this length, over their largest terms.

        Both directions are tried, since a function may level off in one; each goes at most halfway to its bound.
        """
        bounds = self.problem.bounds
        moves = np.clip([-scale, scale], 0.5 * (bounds.lower[j] - self.x[j]), 0.5 * (bounds.upper[j] - self.x[j]))
        return float(np.max([self._effect_of_move(j, move) for move in moves if move != 0.0], initial=0.0))

    def search(self, j: int, guess: float) -> float:
        """The move of variable j, up to the implied one, whose effect is about 1."""
        low, high, scale = self.magnitudes[j], min(self.implied[j], self.problem.bounds.width[j]), guess
        for _ in range(SEARCH_STEPS):
            scale = min(scale, high)
            effect = self._effect(j, scale)
            if 0.25 <= effect <= 4.0 or (effect < 1.0 and scale == high):
                return scale
            if effect == 0.0 and high == np.inf:  # Nothing depends on this variable.
                return guess
            low, high = (max(low, scale), high) if effect < 1.0 else (low, scale)
            factor = MAX_SEARCH_FACTOR if effect == 0.0 else effect**-0.5 if np.isfinite(effect) else 0.1
            scale *= min(max(factor, 1.0 / MAX_SEARCH_FACTOR), MAX_SEARCH_FACTOR)
            if scale <= low:
                scale = float(np.sqrt(low * high))
        return low or scale


def variable_scales(problem: BlackBox, x: Vector, J: LinearMap, sample: GradientSample) -> Vector:
    """Positive, and at most the distance between the variable's bounds, unless those are equal.

    An operator's columns are unknown and its preconditioner is for unscaled ones, so there all scales are equal.
    """
    largest = max(np.abs(x).max(), np.abs(problem.x0).max()) or 1.0
    if isinstance(J, LinearOperator):
        return np.full(x.size, largest)
    search, width = _ScaleSearch(problem, x, J, sample), problem.bounds.width
    # Without noise, a start that is not zero is believed unless it is negligible.
    shares = np.where(sample.is_random | (problem.x0 == 0.0), 1.0, NEGLIGIBLE)
    implied = np.minimum(search.implied, largest)
    is_too_small = shares * np.minimum(search.implied, width) > WORTH_SEARCHING * search.magnitudes
    small = np.flatnonzero(is_too_small & (width > 0.0))
    if small.size <= MAX_SEARCHED:
        guesses, implied = implied, np.zeros(x.size)
        implied[small] = [search.search(j, max(guesses[j], search.magnitudes[j])) for j in small.tolist()]
    scales = np.maximum(search.magnitudes, shares * implied)
    return np.where(width > 0.0, np.minimum(scales, width), np.where(scales > 0.0, scales, largest))
