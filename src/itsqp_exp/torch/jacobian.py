"""Forms the Jacobian of the constraints, by one backward pass for each row."""

from collections.abc import Sequence

import torch
from torch import Tensor


def jacobian_blocks(values: Tensor, tensors: list[Tensor]) -> list[Tensor | None]:
    """For each tensor its columns of J, of shape (constraints, entries); None if the values do not depend on it."""
    if not values.requires_grad or not len(values):
        return [None] * len(tensors)
    basis = torch.eye(len(values), dtype=values.dtype, device=values.device)
    if len(values) > 2:
        try:
            blocks: Sequence[Tensor | None] = torch.autograd.grad(
                values, tensors, basis, True, is_grads_batched=True, allow_unused=True
            )
            return [block if block is None else block.reshape(len(values), -1) for block in blocks]
        except RuntimeError:  # A custom autograd.Function, or a sparse gradient, has no batching rule.
            pass
    rows = [torch.autograd.grad(values, tensors, row, True, allow_unused=True) for row in basis]
    return [
        None if parts[0] is None else torch.stack([part.to_dense().reshape(-1) for part in parts])
        for parts in zip(*rows, strict=True)
    ]
