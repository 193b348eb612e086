"""Solves for the multipliers of a projection: A y = b with A = J J', where y has lower limits for inequalities.

In each solver the residual is b - A y on all rows. With b the values, -J'y is the shortest move onto the linearized
constraints; with b = -J g, g + J'y is the projected gradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from itsqp_exp.torch.vectors import numbers

BLOCK_TRIES = 3  # Exchanges of many rows that may fail to help, before rows are exchanged singly.


class Dual(NamedTuple):
    y: Tensor
    residual: Tensor


class Limits(NamedTuple):
    """y >= lower, and the residual is at most 0 where they are equal. Rows that are not `allowed` keep y = 0."""

    lower: Tensor  # -inf for an equality.
    allowed: Tensor
    guess: Tensor  # The rows that are expected to bind.


class Effort(NamedTuple):
    tolerance: float  # Relative, on the residual.
    iterations: int
    exchanges: int


def conjugate_residuals(
    apply: Callable[[Tensor], Tensor],
    b: Tensor,
    free: Tensor | None,
    damping: float,
    effort: Effort,
    inverse: Tensor | None = None,
) -> Dual:
    """(A + damping) y = b on the `free` rows, preconditioned by `inverse`.

    Unlike that of conjugate gradients, the residual falls also where redundant rows disagree.
    """

    def precondition(vector: Tensor) -> Tensor:
        return inverse @ vector if inverse is not None else vector if free is None else vector * free

    y, residual, z = torch.zeros_like(b), b, precondition(b)
    first = squared = float(z @ b)
    direction, image, last = z, b, 0.0
    for iteration in range(effort.iterations):
        if not squared > effort.tolerance**2 * first:
            break
        product = apply(z).add(z, alpha=damping) if damping else apply(z)
        curvature = float(z @ product)
        if not curvature > torch.finfo(b.dtype).eps * squared:  # What is left lies outside the range of J.
            break
        if iteration:
            direction, image = z.add(direction, alpha=curvature / last), product.add(image, alpha=curvature / last)
        else:
            image = product
        change, last = precondition(image), curvature
        slope, steepness = numbers([z @ image, change @ image])
        if not steepness > 0:
            break
        step = slope / steepness
        y, residual = y.add_(direction, alpha=step), residual.sub(image, alpha=step)
        z = residual if inverse is None and free is None else z.sub(change, alpha=step)
        squared = float(z @ residual)
    return Dual(y, residual.add(y, alpha=damping) if damping else residual)


def exchange(
    solve: Callable[[Tensor, Tensor], Dual],
    apply: Callable[[Tensor], Tensor],
    b: Tensor,
    limits: Limits,
    slack: float,
    rounds: int,
) -> Dual:
    """Block principal pivoting. `solve(b, free)` meets the free rows' equations with the other entries of y at 0.

    A residual of `slack` times the largest entry of b counts as met.
    """
    free, margin = limits.guess, slack * float((b * limits.guess).abs().max())
    fewest, tries = len(b) + 1, 0
    for _ in range(rounds):
        resting = limits.lower.where(limits.allowed & ~free, 0.0)
        y, residual = solve(b - apply(resting) if resting.any() else b, free)
        y = y + resting
        wrong = torch.where(free, y < limits.lower, limits.allowed & (residual > margin))
        if not (count := int(wrong.sum())):
            break
        fewest, tries = (count, BLOCK_TRIES) if count < fewest else (fewest, tries - 1)
        if tries < 0:  # Murty's rule, which cannot cycle.
            wrong &= wrong.cumsum(0) == count
        free = free ^ wrong
    return Dual(y, residual)
