"""Rows of the Jacobian as a matrix, and direct solves with them."""

import math
from functools import reduce

import torch
from torch import Tensor

from itsqp_exp.torch.exact.dual import DualBounds, DualSolution, solve_with_bounds
from itsqp_exp.torch.exact.linearization import LinearizedConstraints
from itsqp_exp.torch.exact.scaling import NOT_FINITE
from itsqp_exp.torch.vectors import BlockVector, in_double

CHUNK = 2**17  # Entries of J that are held in double precision at once.
GRAM_ROUNDING = 50.0  # The error of a Gram matrix's eigenvalues, in units of its epsilon.


class ExplicitJacobian:
    """Some rows of J, scaled to length about 1, with a truncated eigendecomposition of their Gram matrix."""

    def __init__(self, point: LinearizedConstraints, weights: Tensor, chosen: Tensor | None = None) -> None:
        """Without `chosen`, all rows are taken, and `weights` is corrected to their exact lengths."""
        blocks, self.tensors = [block.to(weights) for block in point.rows(chosen)], point.tensors
        count = len(weights) if chosen is None else int(chosen.sum())
        self.J = blocks[0] if len(blocks) == 1 else torch.cat([weights.new_zeros(count, 0), *blocks], 1)
        chunks = map(in_double, self.J.split(CHUNK // count + 1, 1))
        gram = reduce(torch.add, (chunk @ chunk.T for chunk in chunks))
        if chosen is None:
            lengths = gram.diagonal().sqrt().to(weights)
            weights = torch.where(lengths * weights > 0, 1 / lengths, weights)
        self.weights = weights if chosen is None else weights[chosen]
        self.gram = gram * in_double(self.weights) * in_double(self.weights)[:, None]
        if not math.isfinite(self.gram.sum()):
            raise FloatingPointError(NOT_FINITE)
        eigenvalues, vectors = torch.linalg.eigh(self.gram)
        self.resolution = max(point.epsilon ** (4 / 3), GRAM_ROUNDING * torch.finfo(gram.dtype).eps)
        self.threshold = self.resolution * eigenvalues[-1].clamp(min=1.0)
        is_kept = eigenvalues > self.threshold
        self.eigenvalues, self.vectors = eigenvalues.where(is_kept, 1.0), vectors * is_kept

    def times(self, parts: BlockVector) -> Tensor:
        flat = [part.reshape(-1).to(self.J) for part in parts]
        return self.weights * (self.J @ (flat[0] if len(flat) == 1 else torch.cat(flat)))

    def transpose_times(self, y: Tensor) -> BlockVector:
        parts = ((self.weights * y) @ self.J).split([tensor.numel() for tensor in self.tensors])
        return [part.view(tensor.shape).to(tensor.device) for part, tensor in zip(parts, self.tensors, strict=True)]

    def solve(self, b: Tensor, bounds: DualBounds | None, damping: float | None) -> tuple[DualSolution, Tensor]:
        """The solution, and the part of its y in the range of J. The rest is huge where rows contradict each other.

        A `damping` of None says that they cannot, since b is a product with J.
        """
        V, exact = self.vectors, in_double(b)
        if bounds is None:
            y = in_range = V @ ((exact @ V) / (self.eigenvalues + (damping or 0.0)))
        else:
            ridge = self.threshold.clamp(min=damping or 0.0)
            bounds = bounds._replace(lower=in_double(bounds.lower))
            y = solve_with_bounds(self.gram + torch.diag(ridge.expand(len(b))), exact, bounds, self.resolution**0.75)
            in_range = y if damping is None else V @ (y @ V)
        return DualSolution(y.to(b), (exact - self.gram @ in_range).to(b)), in_range.to(b)
