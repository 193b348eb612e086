"""Moves the parameters back onto the constraints, by Levenberg-Marquardt steps."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from itsqp_exp.torch.dual import Effort, Limits
from itsqp_exp.torch.products import Products
from itsqp_exp.torch.projection import Move, Projection
from itsqp_exp.torch.survey import Survey
from itsqp_exp.torch.vectors import add, length, length_of, numbers

# A move is at most this share of the parameters' length, since a saturated output asks for one that wrecks a network.
# The share grows while it is all that holds back moves that work as predicted.
REACH, REACH_GROWTH = 0.2, 4.0
POOR, GOOD = 0.1, 0.7  # The fall in the squared violation, over the predicted one.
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


def _missed(c: Tensor, one_sided: Tensor | None) -> Tensor:
    return c if one_sided is None else c.masked_fill(one_sided & (c < 0), 0.0)


def _limits(c: Tensor, one_sided: Tensor | None) -> Limits | None:
    if one_sided is None:
        return None
    lower = torch.full_like(c, -math.inf).masked_fill_(one_sided, 0.0)
    return Limits(lower, torch.ones_like(one_sided), ~one_sided | (c > 0))


@dataclass
class Pull:
    damping: float = 0.0
    reach: float = REACH

    def run(self, at: Products, survey: Survey, held: Tensor | None, goal: Goal, old: Projection | None) -> Outcome:
        """From the point of `at`. Inequalities that are `held` count as equalities.

        `old` has written rows from a point nearby, which serve for as long as they work well.
        """
        one_sided = None if held is None else at.evaluated.is_inequality & ~held
        binding, share_left, rounding = held, 1.0, survey.epsilon * survey.scales
        for _ in range(goal.moves):
            if (_missed(at.values, one_sided).abs() <= rounding).all():
                return Outcome(at.values, binding, True)
            projection = old or survey.projection(at)
            weights, before = projection.weights, projection.iterations
            c = weights * at.values
            move = projection.solve(c, _limits(c, one_sided), self.damping, goal.effort)
            survey.charge(projection.iterations - before)
            tensors, start = projection.at.tensors, at.values
            distance = abs(move.factor) * length(move.parts)
            if not 0 < distance < math.inf:
                if old is None:
                    break
                old = None
                continue
            taken = min(1.0, self.reach * survey.size / distance) if survey.size else 1.0
            closures, parameters = at.closures, at.parameters
            at.release()
            add(tensors, move.parts, -taken * move.factor)
            at = Products(closures, parameters, survey.route)
            expected = move.residual if taken == 1 else c.lerp(move.residual, taken)
            was, predicted, now = numbers(
                [length_of(_missed(vector, one_sided)) for vector in (c, expected, weights * at.values)]
            )
            left = now / was if was else 0.0
            fall, promise = 1 - left * left, 1 - min(1.0, predicted / was) ** 2 if was else 0.0
            if fall > 0 and fall >= POOR * promise:
                share_left *= left
                binding = None if binding is None else binding | (one_sided & (move.y > 0))
                self._after_success(fall >= GOOD * promise, taken)
                if share_left <= goal.share:
                    return Outcome(at.values, binding, True)
                old = old if fall >= GOOD else None
            else:
                at.release()
                add(tensors, move.parts, taken * move.factor)
                at = Products(closures, parameters, survey.route)
                if (_missed(start, one_sided).abs() <= survey.units.tolerances).all():
                    return Outcome(at.values, binding, True)
                if old is None and promise < NO_PROGRESS and not self.damping:
                    break
                if old is None:
                    self._after_failure(move, distance, taken, promise < NO_PROGRESS and fall > -NO_PROGRESS)
                old = None
            del move
        return Outcome(at.values, binding, False)

    def _after_success(self, is_good: bool, taken: float) -> None:
        if is_good:
            self.damping = self.damping / DAMPING_FACTOR if self.damping > LEAST_DAMPING else 0.0
            self.reach = REACH if taken == 1 else self.reach * REACH_GROWTH

    def _after_failure(self, move: Move, distance: float, taken: float, was_too_short: bool) -> None:
        """|J'y|^2 / |y|^2 is the eigenvalue that the move rests on, and so the damping that halves it."""
        if was_too_short:
            self._after_success(True, taken)
            return
        halving = (distance / max(length([move.y]), math.ulp(0.0))) ** 2
        self.damping = min(MOST_DAMPING, max(DAMPING_FACTOR * self.damping, halving / taken))
        self.reach = REACH
