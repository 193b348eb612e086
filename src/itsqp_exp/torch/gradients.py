"""Prepares the gradients in `.grad`, so that a backend sees those of the whole objective that is minimized."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, optim

from itsqp_exp.torch.vectors import to_floats

# These add `weight_decay` times the parameter to the gradient, unless `decoupled_weight_decay` is set.
WITH_COUPLED_DECAY = (
    optim.SGD,
    optim.Adam,
    optim.Adamax,
    optim.NAdam,
    optim.RAdam,
    optim.RMSprop,
    optim.Adagrad,
    optim.Adadelta,
    optim.ASGD,
)


def all_finite(tensors: list[Tensor]) -> bool:
    """A sum is the cheapest pass over a tensor, and is finite unless an entry is not, or the sum overflows."""
    # The public `values()` would need a coalesced copy.
    dense = [tensor._values() if tensor.is_sparse else tensor for tensor in tensors]
    return math.isfinite(sum(to_floats([tensor.sum() for tensor in dense]))) or all(
        tensor.isfinite().all() for tensor in dense
    )


@contextmanager
def dense_gradients(tensors: list[Tensor]) -> Iterator[list[Tensor]]:
    """To write to. One that was sparse is so again afterwards, as SparseAdam requires."""
    gradients, were_sparse = [], []
    for tensor in tensors:
        if (gradient := tensor.grad) is None:
            gradient = tensor.grad = torch.zeros_like(tensor)
        elif gradient.is_sparse:
            dimensions = gradient.sparse_dim()
            gradient = tensor.grad = gradient.to_dense()
            were_sparse.append((tensor, gradient, dimensions))
        gradients.append(gradient)
    try:
        yield gradients
    finally:
        for tensor, gradient, dimensions in were_sparse:
            tensor.grad = gradient.to_sparse(dimensions)


def _coupled_decay(optimizer: optim.Optimizer, group: dict[str, Any]) -> float:
    is_coupled = isinstance(optimizer, WITH_COUPLED_DECAY) and not isinstance(optimizer, optim.AdamW)
    return group.get("weight_decay", 0.0) if is_coupled and not group.get("decoupled_weight_decay") else 0.0


@contextmanager
def as_minimization(optimizer: optim.Optimizer) -> Iterator[None]:
    """Moves `maximize` and L2 weight decay out of the optimizer and into the gradients.

    Added after the projection, a decay would move Adam's fixed point, and would not count in the multipliers.
    """
    moved: list[tuple[dict[str, Any], str, float]] = []
    try:
        for group in optimizer.param_groups:
            if group.get("maximize"):
                moved.append((group, "maximize", True))
                group["maximize"] = False
                for tensor in group["params"]:
                    tensor.grad = None if tensor.grad is None else -tensor.grad
            if decay := _coupled_decay(optimizer, group):
                moved.append((group, "weight_decay", decay))
                group["weight_decay"] = 0.0
                for tensor in group["params"]:
                    tensor.grad = None if tensor.grad is None else tensor.grad.to_dense().add_(tensor, alpha=decay)
        yield
    finally:
        for group, key, value in moved:
            group[key] = value
