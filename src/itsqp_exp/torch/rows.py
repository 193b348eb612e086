"""The Jacobian of the constraints, written out, and direct solves with it."""

import math

import torch
from torch import Tensor

from itsqp_exp.torch.dual import Dual, Limits, nonnegative
from itsqp_exp.torch.products import Products
from itsqp_exp.torch.units import NOT_FINITE
from itsqp_exp.torch.vectors import Parts, precise

CHUNK = 2**17  # Entries of J that are held in double precision at once.
GRAM_ROUNDING = 50.0  # The error of a Gram matrix's eigenvalues, in units of its epsilon.


def jacobian_blocks(values: Tensor, tensors: list[Tensor]) -> list[Tensor | None]:
    """For each tensor its columns of J, of shape (constraints, entries); None if the values do not depend on it."""
    if not values.requires_grad or not len(values):
        return [None] * len(tensors)
    basis = torch.eye(len(values), dtype=values.dtype, device=values.device)
    if len(values) > 2:
        try:
            blocks = torch.autograd.grad(values, tensors, basis, True, is_grads_batched=True, allow_unused=True)
            return [block if block is None else block.reshape(len(values), -1) for block in blocks]
        except RuntimeError:  # A custom autograd.Function, or a sparse gradient, has no batching rule.
            pass
    rows = [torch.autograd.grad(values, tensors, row, True, allow_unused=True) for row in basis]
    return [
        None if parts[0] is None else torch.stack([part.to_dense().reshape(-1) for part in parts])
        for parts in zip(*rows, strict=True)
    ]


class Rows:
    """Some rows of J at length about 1, with the eigenvectors of their Gram matrix that stand clear of rounding."""

    def __init__(self, at: Products, weights: Tensor, chosen: Tensor | None = None) -> None:
        """Without `chosen`, all rows are taken, and `weights` is corrected to their exact lengths."""
        with torch.enable_grad():
            values = at.evaluated.values if chosen is None else at.evaluated.values[chosen]
        pairs = list(zip(at.parameters, jacobian_blocks(values, at.parameters), strict=True))
        at.tensors = self.tensors = [tensor for tensor, block in pairs if block is not None]
        blocks = [block.to(weights) for _, block in pairs if block is not None]
        self.J = blocks[0] if len(blocks) == 1 else torch.cat([weights.new_zeros(len(values), 0), *blocks], 1)
        gram: Tensor = sum(part @ part.T for part in map(precise, self.J.split(CHUNK // len(values) + 1, 1)))
        if chosen is None:
            lengths = gram.diagonal().sqrt().to(weights)
            weights = torch.where(lengths * weights > 0, 1 / lengths, weights)
        self.weights = weights if chosen is None else weights[chosen]
        self.gram = gram * precise(self.weights) * precise(self.weights)[:, None]
        if not math.isfinite(self.gram.sum()):
            raise FloatingPointError(NOT_FINITE)
        eigenvalues, vectors = torch.linalg.eigh(self.gram)
        self.resolution = max(at.epsilon ** (4 / 3), GRAM_ROUNDING * torch.finfo(gram.dtype).eps)
        self.noise = self.resolution * eigenvalues[-1].clamp(min=1.0)
        is_real = eigenvalues > self.noise
        self.eigenvalues, self.vectors = eigenvalues.where(is_real, 1.0), vectors * is_real

    def times(self, parts: Parts) -> Tensor:
        flat = [part.reshape(-1).to(self.J) for part in parts]
        return self.weights * (self.J @ (flat[0] if len(flat) == 1 else torch.cat(flat)))

    def transposed(self, y: Tensor) -> Parts:
        parts = ((self.weights * y) @ self.J).split([tensor.numel() for tensor in self.tensors])
        return [part.view(tensor.shape).to(tensor.device) for part, tensor in zip(parts, self.tensors, strict=True)]

    def solve(self, b: Tensor, limits: Limits | None, damping: float | None) -> tuple[Dual, Tensor]:
        """The solution, and the part of its y to move by. The rest is huge where rows contradict each other.

        A `damping` of None says that they cannot, since b is a product with J.
        """
        V, exact = self.vectors, precise(b)
        if limits is None:
            y = moving = V @ ((exact @ V) / (self.eigenvalues + (damping or 0.0)))
        else:
            ridge = self.noise.clamp(min=damping or 0.0)
            limits = limits._replace(lower=precise(limits.lower))
            y = nonnegative(self.gram + torch.diag(ridge.expand(len(b))), exact, limits, self.resolution**0.75)
            moving = y if damping is None else V @ (y @ V)
        return Dual(y.to(b), (exact - self.gram @ moving).to(b)), moving.to(b)
