"""Solves for the multipliers of a projection: A y = b with A = J J', where y has lower limits for inequalities.

In each solver the residual is b - A y on all rows. With b the values, -J'y is the shortest move onto the linearized
constraints; with b = -J g, g + J'y is the projected gradient.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from itsqp_exp.torch.vectors import numbers

BLOCK_ROUNDS = 4  # Of exchanging many rows at once, before a direct solve takes them singly.
SINGLE_ROUNDS = 3  # For each row. The method ends much sooner, but for rounding errors.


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
) -> tuple[Dual, bool]:
    """Block pivoting, and whether it ended. `solve(b, free)` meets the free rows' equations with y = 0 elsewhere.

    A residual of `slack` times the largest entry of b counts as met.
    """
    free, margin = limits.guess, slack * float((b * limits.guess).abs().max())
    for _ in range(rounds):
        resting = limits.lower.where(limits.allowed & ~free, 0.0)
        y, residual = solve(b - apply(resting) if resting.any() else b, free)
        y = y + resting
        wrong = torch.where(free, y < limits.lower, limits.allowed & (residual > margin))
        if not wrong.any():
            return Dual(y, residual), True
        free = free ^ wrong
    return Dual(y, residual), False


def nonnegative(A: Tensor, b: Tensor, limits: Limits, slack: float) -> Tensor:
    """y for a positive definite A. Block pivoting can cycle on nearly parallel rows, and Lawson and Hanson's cannot."""

    def solve(rhs: Tensor, free: Tensor) -> Dual:
        y = torch.zeros_like(rhs).masked_scatter(free, torch.linalg.solve_ex(A[free][:, free], rhs[free]).result)
        return Dual(y, rhs - A @ y)

    (y, _), has_ended = exchange(solve, A.mv, b, limits, slack, BLOCK_ROUNDS)
    if has_ended:
        return y
    lower, margin = limits.lower.where(limits.allowed, 0.0), slack * float((b * limits.guess).abs().max())
    y, free = torch.zeros_like(b), lower < 0
    for _ in range(SINGLE_ROUNDS * len(b)):
        resting = lower.where(~free, 0.0)
        goal, residual = solve(b - A @ resting, free)
        goal = goal + resting
        if (is_below := goal < lower).any():
            share, row = ((y - lower) / (y - goal)).where(is_below, math.inf).min(0)
            y, free[row] = y.lerp(goal, share).maximum(lower), False
            continue
        worst, row = residual.where(limits.allowed & ~free, -math.inf).max(0)
        y, free[row] = goal, True
        if not worst > margin:
            break
    return y
