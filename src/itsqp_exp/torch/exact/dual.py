"""Solves for the multipliers of a projection: A y = b with A = J J', where y has lower bounds for inequalities.

In each solver the residual is b - A y on all rows. With b the values, -J'y is the shortest step onto the linearized
constraints; with b = -J g, g + J'y is the projected gradient.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from itsqp_exp.torch.vectors import to_floats

BLOCK_ROUNDS = 4  # Of block pivoting, before a direct solve changes its active set one row at a time.
SINGLE_ROUNDS = 3  # For each row. The method ends much sooner, but for rounding errors.


class DualSolution(NamedTuple):
    y: Tensor
    residual: Tensor


class DualBounds(NamedTuple):
    """y >= lower, and the residual is at most 0 where they are equal. Rows that are not `allowed` keep y = 0."""

    lower: Tensor  # -inf for an equality.
    allowed: Tensor
    guess: Tensor  # The rows that are expected to bind.


class SolveAccuracy(NamedTuple):
    tolerance: float  # Relative, on the residual.
    iterations: int  # Of conjugate residuals, at most.
    pivots: int  # Rounds of block pivoting, at most.


def conjugate_residuals(
    apply: Callable[[Tensor], Tensor],
    b: Tensor,
    free: Tensor | None,
    damping: float,
    accuracy: SolveAccuracy,
    inverse: Tensor | None = None,
) -> DualSolution:
    """(A + damping) y = b on the `free` rows, preconditioned by `inverse`.

    Unlike that of conjugate gradients, the residual falls also where redundant rows disagree.
    """

    def precondition(vector: Tensor) -> Tensor:
        return inverse @ vector if inverse is not None else vector if free is None else vector * free

    y, residual, z = torch.zeros_like(b), b, precondition(b)
    first = squared = float(z @ b)
    direction, image, last = z, b, 0.0
    for iteration in range(accuracy.iterations):
        if not squared > accuracy.tolerance**2 * first:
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
        numerator, denominator = to_floats([z @ image, change @ image])
        if not denominator > 0:
            break
        step = numerator / denominator
        y, residual = y.add_(direction, alpha=step), residual.sub(image, alpha=step)
        z = residual if inverse is None and free is None else z.sub(change, alpha=step)
        squared = float(z @ residual)
    return DualSolution(y, residual.add(y, alpha=damping) if damping else residual)


def block_pivoting(
    solve: Callable[[Tensor, Tensor], DualSolution],
    apply: Callable[[Tensor], Tensor],
    b: Tensor,
    bounds: DualBounds,
    tolerance: float,
    rounds: int,
) -> tuple[DualSolution, bool]:
    """Block principal pivoting, and whether it converged.

    `solve(b, free)` meets the free rows' equations with y = 0 elsewhere. A residual of `tolerance` times the largest
    entry of b counts as met.
    """
    free, margin = bounds.guess, tolerance * float((b * bounds.guess).abs().max())
    for _ in range(rounds):
        fixed = bounds.lower.where(bounds.allowed & ~free, 0.0)
        y, residual = solve(b - apply(fixed) if fixed.any() else b, free)
        y = y + fixed
        wrong = torch.where(free, y < bounds.lower, bounds.allowed & (residual > margin))
        if not wrong.any():
            return DualSolution(y, residual), True
        free = free ^ wrong
    return DualSolution(y, residual), False


def solve_with_bounds(A: Tensor, b: Tensor, bounds: DualBounds, tolerance: float) -> Tensor:
    """y for a positive definite A.

    Block pivoting can cycle on nearly parallel rows. Lawson and Hanson's active-set method, which cannot, then
    takes over.
    """

    def solve(rhs: Tensor, free: Tensor) -> DualSolution:
        y = torch.zeros_like(rhs).masked_scatter(free, torch.linalg.solve_ex(A[free][:, free], rhs[free]).result)
        return DualSolution(y, rhs - A @ y)

    (y, _), has_converged = block_pivoting(solve, A.mv, b, bounds, tolerance, BLOCK_ROUNDS)
    if has_converged:
        return y
    lower, margin = bounds.lower.where(bounds.allowed, 0.0), tolerance * float((b * bounds.guess).abs().max())
    y, free = torch.zeros_like(b), lower < 0
    for _ in range(SINGLE_ROUNDS * len(b)):
        fixed = lower.where(~free, 0.0)
        target, residual = solve(b - A @ fixed, free)
        target = target + fixed
        if (is_below := target < lower).any():
            share, row = ((y - lower) / (y - target)).where(is_below, math.inf).min(0)
            y, free[row] = y.lerp(target, share).maximum(lower), False
            continue
        worst, row = residual.where(bounds.allowed & ~free, -math.inf).max(0)
        y, free[row] = target, True
        if not worst > margin:
            break
    return y
