"""Projects the gradients onto the directions that the constraints allow."""

import math

import torch
from torch import Tensor

from itsqp_exp.torch.exact.dual import DualBounds, SolveAccuracy
from itsqp_exp.torch.exact.projector import DualStep, Projector
from itsqp_exp.torch.exact.scaling import NOT_FINITE
from itsqp_exp.torch.gradients import dense_gradients
from itsqp_exp.torch.vectors import BlockVector, add, length

# Of the guess at J'y, over the gradient's length. The guess is a mean over steps, and one gradient can be short.
LONGEST_GUESS = 3.0


def _safe_share(gradients: BlockVector, guess: BlockVector) -> float:
    """Of a guess at J'y. The true one is no longer than the gradient; an outdated one can swamp it."""
    whole, guessed = length(gradients), length(guess)
    return 1.0 if guessed <= LONGEST_GUESS * whole else LONGEST_GUESS * whole / guessed


def project_gradients(
    projector: Projector, multipliers: Tensor, active: Tensor | None, memory: int, accuracy: SolveAccuracy | None
) -> tuple[Tensor, Tensor | None]:
    """Replaces each gradient g by g + J'y. Returns the running mean of y, and the inequalities that stay active.

    `multipliers` is that mean so far, over `memory` steps, and an active inequality's y may be as negative as leaves it
    at 0. With a memory of 0, they all count as equalities. With no `accuracy`, the projector's scalar model gives y.
    """
    point, bounds, share = projector.point, None, 1.0
    mean = (multipliers / projector.weights).nan_to_num_(0.0, 0.0, 0.0)
    allowed = None if active is None else active | ~point.evaluated.is_inequality
    if allowed is not None:
        mean = mean.mul_(allowed)
    guess = projector.transpose_times(mean)  # An iterative solve then has only the change to find.
    with dense_gradients(point.tensors) as gradients:
        if accuracy and (share := _safe_share(gradients, guess)) < 1:
            mean = mean.mul_(share)
        add(gradients, guess, share)
        del guess
        if active is not None and allowed is not None:
            bounds = DualBounds((-memory * mean).where(active & (memory > 0), -math.inf), allowed, allowed)
        b = -projector.times(gradients) if gradients else torch.zeros_like(mean)
        if not math.isfinite(b.sum()):
            raise FloatingPointError(NOT_FINITE)
        if accuracy:
            step = projector.solve(b, bounds, None, accuracy)
        else:
            assert projector.scalar_model
            step = DualStep(y := projector.scalar_model.predict(b, bounds), b, projector.transpose_times(y))
        add(gradients, step.parts, step.factor)
    mean = mean.add_(step.y, alpha=1 / max(1, memory))
    if active is not None and bounds:
        active = active & (step.y > bounds.lower)
        mean = mean.where(active | ~point.evaluated.is_inequality, 0.0)
    return mean.mul_(projector.weights), active
