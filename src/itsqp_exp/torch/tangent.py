"""Projects the gradients onto the directions that the constraints allow."""

import math

import torch
from torch import Tensor

from itsqp_exp.torch.dual import Effort, Limits
from itsqp_exp.torch.gradients import dense_gradients
from itsqp_exp.torch.projection import Move, Projection
from itsqp_exp.torch.units import NOT_FINITE
from itsqp_exp.torch.vectors import Parts, add, length

LONGEST_GUESS = 3.0  # In gradients' lengths. It is a mean over steps, and one gradient can be short by chance.


def _safe_share(gradients: Parts, guess: Parts) -> float:
    """Of a guess at J'y. The true one is no longer than the gradient; an outdated one can swamp it."""
    whole, guessed = length(gradients), length(guess)
    return 1.0 if guessed <= LONGEST_GUESS * whole else LONGEST_GUESS * whole / guessed


def project_gradients(
    projection: Projection, multipliers: Tensor, active: Tensor | None, memory: int, effort: Effort | None
) -> tuple[Tensor, Tensor | None]:
    """Replaces each gradient g by g + J'y. Returns the running mean of y, and the inequalities that stay active.

    `multipliers` is that mean so far, over `memory` steps, and an active inequality's y may be as negative as leaves it
    at 0. With a memory of 0, they all count as equalities. Without an `effort`, the projection's routine gives y.
    """
    at, limits, share = projection.at, None, 1.0
    mean = (multipliers / projection.weights).nan_to_num_(0.0, 0.0, 0.0)
    allowed = None if active is None else active | ~at.evaluated.is_inequality
    if allowed is not None:
        mean = mean.mul_(allowed)
    guess = projection.transposed(mean)  # An iterative solve then has only the change to find.
    with dense_gradients(at.tensors) as gradients:
        if effort and (share := _safe_share(gradients, guess)) < 1:
            mean = mean.mul_(share)
        add(gradients, guess, share)
        del guess
        if active is not None:
            limits = Limits((-memory * mean).where(active & (memory > 0), -math.inf), allowed, allowed)
        b = -projection.times(gradients) if gradients else torch.zeros_like(mean)
        if not math.isfinite(b.sum()):
            raise FloatingPointError(NOT_FINITE)
        if effort:
            move = projection.solve(b, limits, None, effort)
        else:
            assert projection.routine
            move = Move(y := projection.routine.guess(b, limits), b, projection.transposed(y))
        add(gradients, move.parts, move.factor)
    mean = mean.add_(move.y, alpha=1 / max(1, memory))
    if active is not None and limits:
        active = active & (move.y > limits.lower)
        mean = mean.where(active | ~at.evaluated.is_inequality, 0.0)
    return mean.mul_(projection.weights), active
