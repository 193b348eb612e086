"""A vector in the space of the parameters is a list of tensors, so that it never has to be copied into one."""

import math

import torch
from torch import Tensor

BlockVector = list[Tensor]  # One block for each parameter, in its shape.


def to_floats(scalars: list[Tensor]) -> list[float]:
    """Fetches them from the device together."""
    if len(scalars) == 1 or scalars[0].is_cpu:
        return [scalar.item() for scalar in scalars]
    return torch.stack([scalar.to(scalars[0].device) for scalar in scalars]).tolist()


def length_of(tensor: Tensor) -> Tensor:
    """The 2-norm of all entries, in at least single precision."""
    if tensor.element_size() >= 4 and tensor.is_contiguous():
        flat = tensor if tensor.ndim == 1 else tensor.view(-1)
        return flat.dot(flat).sqrt()  # Several times faster than a norm, on a CPU.
    return torch.linalg.vector_norm(tensor, dtype=torch.promote_types(tensor.dtype, torch.float32))


def length(parts: BlockVector) -> float:
    return math.hypot(*to_floats([length_of(part) for part in parts])) if parts else 0.0


def add(parts: BlockVector, others: BlockVector, factor: float) -> None:
    for part, other in zip(parts, others, strict=True):
        part.add_(other, alpha=factor)


def assign(parts: BlockVector, others: BlockVector) -> None:
    for part, other in zip(parts, others, strict=True):
        part.copy_(other)


def in_double(tensor: Tensor) -> Tensor:
    """Where the device has that precision."""
    return tensor.float() if tensor.device.type == "mps" else tensor.double()


def noise_like(tensor: Tensor, generator: torch.Generator) -> Tensor:
    """Independent entries of variance 1. The user's random numbers are left alone."""
    empty = torch.empty(tensor.shape, dtype=tensor.dtype, device=generator.device)
    return empty.uniform_(-math.sqrt(3), math.sqrt(3), generator=generator).to(tensor.device)
