"""Moves the parameters back onto the constraints, by Levenberg-Marquardt steps."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from itsqp_exp.torch.dual import Effort, Limits
from itsqp_exp.torch.products import Products
from itsqp_exp.torch.projection import Move, Projection
from itsqp_exp.torch.routine import Routine
from itsqp_exp.torch.survey import Survey
from itsqp_exp.torch.vectors import Parts, add, length, length_of, numbers

# A move is at most this share of the parameters' length, since a saturated output asks for one that wrecks a network.
# The share grows while it is all that holds back moves that work as predicted.
REACH, REACH_GROWTH = 0.2, 4.0
POOR, GOOD = 0.1, 0.7  # The fall in the squared violation, over the predicted one.
ROOM = 0.01  # The slack, as a share of a move, at which an inequality no longer binds.
NO_PROGRESS = 1e-4  # A predicted fall below this share of it means that the constraints contradict each other.
DAMPING_FACTOR, LEAST_DAMPING, MOST_DAMPING = 5.0, 1e-14, 1e12  # Rows have length 1, so these have no units.


class Goal(NamedTuple):
    share: float  # Of the violation, that may be left.
    moves: int
    effort: Effort


class Outcome(NamedTuple):
    values: Tensor
    binding: Tensor | None  # The inequalities that a move stopped at.
    has_arrived: bool
    distance: float = 0.0  # From the constraints, at the start.
    moves: int = 0


def _missed(c: Tensor, one_sided: Tensor | None) -> Tensor:
    return c if one_sided is None else c.masked_fill(one_sided & (c < 0), 0.0)


def _limits(c: Tensor, one_sided: Tensor | None) -> Limits | None:
    if one_sided is None:
        return None
    lower = torch.full_like(c, -math.inf).masked_fill_(one_sided, 0.0)
    return Limits(lower, torch.ones_like(one_sided), ~one_sided | (c > 0))


def _one_sided(at: Products, held: Tensor | None) -> Tensor | None:
    return None if held is None else at.evaluated.is_inequality & ~held


def distance_from(at: Products, survey: Survey, held: Tensor | None) -> float:
    """The length of the violation, with rows of length 1."""
    return length([_missed(survey.weights * at.values, _one_sided(at, held))])


def pull_unchecked(at: Products, survey: Survey, held: Tensor | None, routine: Routine) -> Outcome | None:
    """None, and no move, if the routine does not cover one so long."""
    missed = _missed(survey.weights * at.values, _one_sided(at, held))
    if not routine.covers(length([missed]), survey.rounding):
        return None
    parts = at.transposed(survey.weights * missed, record=False)
    add(at.tensors, parts, -routine.rate)
    return Outcome(at.values, None if held is None else at.evaluated.is_inequality & (held | (missed > 0)), True)


class Trial(NamedTuple):
    """A move that has been made. Falls are those of the squared violation, as shares of it."""

    at: Products
    tensors: Parts
    move: Move
    length: float
    taken: float  # The share of the move that was within reach.
    fall: float
    promise: float


def _still_binding(binding: Tensor, one_sided: Tensor, trial: Trial) -> Tensor:
    """A row that stopped an earlier move can have room to spare after this one."""
    has_room = trial.move.residual < -ROOM * trial.length
    return (binding & ~(one_sided & has_room)) | (one_sided & (trial.move.y > 0))


@dataclass
class Pull:
    damping: float = 0.0
    reach: float = REACH

    def run(
        self,
        at: Products,
        survey: Survey,
        held: Tensor | None,
        goal: Goal,
        old: Projection | None = None,
        routine: Routine | None = None,
    ) -> Outcome:
        """From the point of `at`. Inequalities that are `held` count as equalities.

        `old` has written rows from a point nearby, which serve for as long as they work well.
        """
        one_sided, distance = _one_sided(at, held), distance_from(at, survey, held)
        binding, share_left, rounding = held, 1.0, survey.epsilon * survey.scales
        for moves in range(goal.moves + 1):
            missed = _missed(at.values, one_sided).abs()
            if share_left <= goal.share or (missed <= rounding).all():
                return Outcome(at.values, binding, True, distance, moves)
            if moves == goal.moves:
                break
            trial = self._try(at, survey, old or survey.projection(at, routine), one_sided, goal.effort)
            if trial and trial.fall > 0 and trial.fall >= POOR * trial.promise:
                at, share_left = trial.at, share_left * math.sqrt(1 - trial.fall)
                if binding is not None and one_sided is not None:
                    binding = _still_binding(binding, one_sided, trial)
                if trial.fall >= GOOD * trial.promise:
                    self._relax(trial.taken)
                old, trial = old if trial.fall >= GOOD else None, None
                continue
            if trial:
                at = self._undo(trial, survey)
            if (missed <= survey.units.tolerances).all():
                return Outcome(at.values, binding, True, distance, moves + 1)
            if old is None and not (trial and self._learn_from(trial)):
                break
            old = trial = None
        return Outcome(at.values, binding, False, distance, goal.moves)

    def _try(
        self, at: Products, survey: Survey, projection: Projection, one_sided: Tensor | None, effort: Effort
    ) -> Trial | None:
        weights = projection.weights
        c = weights * at.values
        move = projection.solve(c, _limits(c, one_sided), self.damping, effort)
        survey.learn_from(projection)
        if not 0 < (whole := abs(move.factor) * length(move.parts)) < math.inf:
            return None
        taken = min(1.0, self.reach * survey.size / whole) if survey.size else 1.0
        tensors = projection.at.tensors
        at.release()
        add(tensors, move.parts, -taken * move.factor)
        moved = Products(at.closures, at.parameters, survey.route)
        expected = move.residual if taken == 1 else c.lerp(move.residual, taken)
        was, predicted, now = numbers(
            [length_of(_missed(vector, one_sided)) for vector in (c, expected, weights * moved.values)]
        )
        fall, promise = (1 - (left / was) * (left / was) if was else 0.0 for left in (now, predicted))
        return Trial(moved, tensors, move, whole, taken, fall, promise)

    def _undo(self, trial: Trial, survey: Survey) -> Products:
        trial.at.release()
        add(trial.tensors, trial.move.parts, trial.taken * trial.move.factor)
        return Products(trial.at.closures, trial.at.parameters, survey.route)

    def _relax(self, taken: float) -> None:
        self.damping = self.damping / DAMPING_FACTOR if self.damping > LEAST_DAMPING else 0.0
        self.reach = REACH if taken == 1 else self.reach * REACH_GROWTH

    def _learn_from(self, failed: Trial) -> bool:
        """False if no other move would do better."""
        if abs(failed.promise) < NO_PROGRESS and abs(failed.fall) < NO_PROGRESS:  # Too short to show anything.
            was_held_back = self.damping > 0 or failed.taken < 1
            self._relax(failed.taken)
            return was_held_back
        # |J'y|^2 / |y|^2 is the eigenvalue that the move rests on, and so the damping that halves it.
        halving = min(failed.length / max(length([failed.move.y]), math.ulp(0.0)), MOST_DAMPING) ** 2
        self.damping = min(MOST_DAMPING, max(DAMPING_FACTOR * self.damping, halving / failed.taken))
        self.reach = REACH
        return True
