"""Projections onto the constraints, linearized at one point."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from itsqp_exp.torch.dual import Dual, Effort, Limits, conjugate_residuals, exchange
from itsqp_exp.torch.products import Products
from itsqp_exp.torch.routine import Routine
from itsqp_exp.torch.rows import Rows
from itsqp_exp.torch.vectors import Parts, numbers

FEW_ROWS = 32  # So few inequalities are written out whether they bind or not.
# The most rows and entries that are ever written out: 128 MB in float32, and about a second for a Gram matrix.
MAX_ROWS, MAX_ENTRIES = 512, 2**25
# A row is written out too if the move leaves it violated by this share of the largest value, up to this many times.
MISSING, ENLARGEMENTS = 1e-3, 8
GRAM_RIDGE = 1e-3  # Keeps a preconditioner from magnifying the rounding errors of redundant rows.


def fits(rows: int, tensors: Parts) -> bool:
    return rows <= MAX_ROWS and rows * sum(tensor.numel() for tensor in tensors) <= MAX_ENTRIES


def _updated(gram: Tensor, y: Tensor, product: Tensor) -> Tensor:
    """BFGS: each product keeps a preconditioner up to date, at no further cost."""
    old = gram @ y
    before, now = numbers([y @ old, y @ product])
    if not (0 < before < math.inf and 0 < now < math.inf):
        return gram
    return gram.addr(old / before, old, alpha=-1).addr_(product / now, product)


class Move(NamedTuple):
    """J'y is `factor` times `parts`."""

    y: Tensor
    residual: Tensor
    parts: Parts
    factor: float = 1.0


class Projection:
    """Works with the rows of J times `weights`. Direct if asked and if the binding rows fit, else iterative."""

    def __init__(
        self, at: Products, weights: Tensor, is_direct: bool, gram: Tensor | None = None, routine: Routine | None = None
    ) -> None:
        self.at, self.weights, self.is_direct, self.gram, self.routine = at, weights, is_direct, gram, routine
        self.iterations = 0
        self._last: tuple[Tensor, Parts] | None = None
        # With all rows written out, this outlives a change of the parameters.
        self.rows: Rows | None = None
        if is_direct and (len(weights) <= FEW_ROWS or not at.closures.has_inequalities) and len(weights):
            self.rows = Rows(at, weights)
            self.weights = self.rows.weights

    def times(self, parts: Parts) -> Tensor:
        return self.rows.times(parts) if self.rows else self.weights * self.at.times(parts)

    def transposed(self, y: Tensor) -> Parts:
        return self.rows.transposed(y) if self.rows else self.at.transposed(self.weights * y)

    def apply(self, y: Tensor) -> Tensor:
        """J J'y."""
        self.iterations += 1
        self._last = None  # Frees its memory first.
        self._last = y, self.transposed(y)
        product = self.times(self._last[1])
        if self.gram is not None:
            self.gram = _updated(self.gram, y, product.add(y, alpha=GRAM_RIDGE))
        return product

    def solve(self, b: Tensor, limits: Limits | None, damping: float | None, effort: Effort) -> Move:
        """See `dual`. `limits` is None if all rows are equalities. For `damping`, see `Rows.solve`."""
        if self.rows:
            dual, moving = self.rows.solve(b, limits, damping)
            return Move(*dual, self.rows.transposed(moving))
        if self.is_direct and limits and (move := self._on_binding_rows(b, limits, damping)):
            return move
        before = self.iterations
        if limits is None:
            y, residual = self.iterate(b, None, damping or 0.0, effort)
        else:
            on_rows = partial(self.iterate, damping=damping or 0.0, effort=effort)
            (y, residual), has_ended = exchange(on_rows, self.apply, b, limits, effort.tolerance, effort.exchanges)
            if not has_ended:  # Rows that are nearly parallel. Their entries of y are huge, and cancel.
                if not self.is_direct and (move := self._on_binding_rows(b, limits, damping)):
                    self.is_direct = True
                    return move
                y, residual = self._downhill(b, limits)
        if self.routine:
            self.routine.compare(b, limits, y)
        last, self._last = self._last, None
        if last and self.iterations == before + 1:  # y is a multiple of the one vector that was tried.
            return Move(y, residual, last[1], float(y @ last[0] / (last[0] @ last[0])))
        del last
        return Move(y, residual, self.transposed(y))

    def iterate(self, b: Tensor, free: Tensor | None, damping: float, effort: Effort) -> Dual:
        inverse = None
        if self.gram is not None:
            system = self.gram + torch.diag(torch.full_like(b, damping)) if damping else self.gram
            if free is None:
                inverse = torch.linalg.inv_ex(system).inverse
            else:
                inverse = torch.linalg.inv_ex(system.where(free & free[:, None], torch.diag(~free))).inverse * free
        return conjugate_residuals(self.apply, b, free, damping, effort, inverse)

    def _downhill(self, b: Tensor, limits: Limits) -> Dual:
        """One step of projected steepest descent: less than a solution, but never worse than y = 0."""
        direction = b.maximum(limits.lower) * limits.allowed
        image = self.apply(direction)
        slope, curvature = numbers([direction @ b, direction @ image])
        step = min(1.0, slope / curvature) if curvature > 0 else 0.0
        return Dual(step * direction, b.sub(image, alpha=step))

    def _on_binding_rows(self, b: Tensor, limits: Limits, damping: float | None) -> Move | None:
        """Writes out the rows that are expected to bind, and then those that the solution shows to be missing."""
        chosen, move = limits.guess, None
        for _ in range(ENLARGEMENTS):
            if not (count := int(chosen.sum())) or not fits(count, self.at.tensors):
                break
            rows = Rows(self.at, self.weights, chosen)
            dual, moving = rows.solve(b[chosen], Limits(*(part[chosen] for part in limits)), damping)
            parts = [part.to(tensor) for part, tensor in zip(rows.transposed(moving), rows.tensors, strict=True)]
            move = Move(torch.zeros_like(b).masked_scatter(chosen, dual.y), b - self.times(parts), parts)
            missing = limits.allowed & ~chosen & (move.residual > MISSING * b[chosen].abs().max())
            if not missing.any():
                break
            chosen = chosen | missing
        return move
