"""Projections onto the constraints, linearized at one point."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from itsqp_exp.torch.exact.dual import DualBounds, DualSolution, SolveAccuracy, block_pivoting, conjugate_residuals
from itsqp_exp.torch.exact.explicit_jacobian import ExplicitJacobian
from itsqp_exp.torch.exact.linearization import LinearizedConstraints
from itsqp_exp.torch.exact.scalar_model import ScalarModel
from itsqp_exp.torch.vectors import BlockVector, to_floats

FEW_ROWS = 32  # The rows of so few inequalities are formed whether they bind or not.
# The most rows and entries that are ever formed: 128 MB in float32, and about a second for a Gram matrix.
MAX_ROWS, MAX_ENTRIES = 512, 2**25
# A row is added if the step leaves it violated by this share of the largest value, in up to this many rounds.
VIOLATED, ADDING_ROUNDS = 1e-3, 8
GRAM_RIDGE = 1e-3  # Keeps a preconditioner from magnifying the rounding errors of redundant rows.


def fits(rows: int, tensors: list[Tensor]) -> bool:
    """Whether this many rows of J may be formed."""
    return rows <= MAX_ROWS and rows * sum(tensor.numel() for tensor in tensors) <= MAX_ENTRIES


def _bfgs_update(gram: Tensor, y: Tensor, product: Tensor) -> Tensor:
    """Each product keeps a preconditioner up to date, at no further cost."""
    old = gram @ y
    before, now = to_floats([y @ old, y @ product])
    if not (0 < before < math.inf and 0 < now < math.inf):
        return gram
    return gram.addr(old / before, old, alpha=-1).addr_(product / now, product)


class DualStep(NamedTuple):
    """A solution of the dual problem, with J'y as `factor` times `parts`."""

    y: Tensor
    residual: Tensor
    parts: BlockVector
    factor: float = 1.0


class Projector:
    """Works with the rows of J times `weights`. Direct if asked and if the binding rows fit, else iterative.

    `gram` estimates J J', as a preconditioner. A `scalar_model` is tested against each iterative solve.
    """

    def __init__(
        self,
        point: LinearizedConstraints,
        weights: Tensor,
        is_direct: bool,
        gram: Tensor | None = None,
        scalar_model: ScalarModel | None = None,
    ) -> None:
        self.point, self.weights, self.is_direct = point, weights, is_direct
        self.gram, self.scalar_model = gram, scalar_model
        self.iterations = 0
        self._last: tuple[Tensor, BlockVector] | None = None
        # With all rows formed, the projector can still be used after the parameters have changed.
        self.rows: ExplicitJacobian | None = None
        if is_direct and (len(weights) <= FEW_ROWS or not point.closures.has_inequalities) and len(weights):
            self.rows = ExplicitJacobian(point, weights)
            self.weights = self.rows.weights

    def times(self, parts: BlockVector) -> Tensor:
        return self.rows.times(parts) if self.rows else self.weights * self.point.times(parts)

    def transpose_times(self, y: Tensor) -> BlockVector:
        return self.rows.transpose_times(y) if self.rows else self.point.transpose_times(self.weights * y)

    def apply(self, y: Tensor) -> Tensor:
        """J J'y."""
        self.iterations += 1
        self._last = None  # Frees its memory first.
        self._last = y, self.transpose_times(y)
        product = self.times(self._last[1])
        if self.gram is not None:
            self.gram = _bfgs_update(self.gram, y, product.add(y, alpha=GRAM_RIDGE))
        return product

    def solve(self, b: Tensor, bounds: DualBounds | None, damping: float | None, accuracy: SolveAccuracy) -> DualStep:
        """See `dual`. `bounds` is None if all rows are equalities. For `damping`, see `ExplicitJacobian.solve`."""
        if self.rows:
            dual, in_range = self.rows.solve(b, bounds, damping)
            return DualStep(*dual, self.rows.transpose_times(in_range))
        if self.is_direct and bounds and (found := self._on_binding_rows(b, bounds, damping)):
            return found
        before = self.iterations
        if bounds is None:
            y, residual = self.iterate(b, None, damping or 0.0, accuracy)
        else:
            on_rows = partial(self.iterate, damping=damping or 0.0, accuracy=accuracy)
            (y, residual), has_converged = block_pivoting(
                on_rows, self.apply, b, bounds, accuracy.tolerance, accuracy.pivots
            )
            if not has_converged:  # Rows that are nearly parallel. Their entries of y are huge, and cancel.
                if not self.is_direct and (found := self._on_binding_rows(b, bounds, damping)):
                    self.is_direct = True
                    return found
                y, residual = self._steepest_descent(b, bounds)
        if self.scalar_model:
            self.scalar_model.fit(b, bounds, y)
        last, self._last = self._last, None
        if last and self.iterations == before + 1:  # y is a multiple of the one vector that was tried.
            return DualStep(y, residual, last[1], float(y @ last[0] / (last[0] @ last[0])))
        del last
        return DualStep(y, residual, self.transpose_times(y))

    def iterate(self, b: Tensor, free: Tensor | None, damping: float, accuracy: SolveAccuracy) -> DualSolution:
        inverse = None
        if self.gram is not None:
            system = self.gram + torch.diag(torch.full_like(b, damping)) if damping else self.gram
            if free is None:
                inverse = torch.linalg.inv_ex(system).inverse
            else:
                inverse = torch.linalg.inv_ex(system.where(free & free[:, None], torch.diag(~free))).inverse * free
        return conjugate_residuals(self.apply, b, free, damping, accuracy, inverse)

    def _steepest_descent(self, b: Tensor, bounds: DualBounds) -> DualSolution:
        """One step of projected steepest descent: less than a solution, but never worse than y = 0."""
        direction = b.maximum(bounds.lower) * bounds.allowed
        image = self.apply(direction)
        slope, curvature = to_floats([direction @ b, direction @ image])
        step = min(1.0, slope / curvature) if curvature > 0 else 0.0
        return DualSolution(step * direction, b.sub(image, alpha=step))

    def _on_binding_rows(self, b: Tensor, bounds: DualBounds, damping: float | None) -> DualStep | None:
        """Forms the rows that are expected to bind, and then those that the solution shows to be missing."""
        chosen, found = bounds.guess, None
        for _ in range(ADDING_ROUNDS):
            if not (count := int(chosen.sum())) or not fits(count, self.point.tensors):
                break
            rows = ExplicitJacobian(self.point, self.weights, chosen)
            dual, in_range = rows.solve(b[chosen], DualBounds(*(part[chosen] for part in bounds)), damping)
            parts = [part.to(tensor) for part, tensor in zip(rows.transpose_times(in_range), rows.tensors, strict=True)]
            found = DualStep(torch.zeros_like(b).masked_scatter(chosen, dual.y), b - self.times(parts), parts)
            missing = bounds.allowed & ~chosen & (found.residual > VIOLATED * b[chosen].abs().max())
            if not missing.any():
                break
            chosen = chosen | missing
        return found
