"""The constraints on one minibatch: their values, some of which may be missing, and products with their Jacobian."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from itsqp_exp.errors import InputError
from itsqp_exp.torch.closures import COMPUTED_BEFORE, NOT_FROM_PARAMETERS, Closures, operations
from itsqp_exp.torch.gradients import all_finite

Slopes = Sequence[Tensor | None]  # One for each parameter; None for one that the constraints do not touch.

SKETCH = 4096  # Entries in a folded row of J, which gives its length and its angle to another to about 2%.
NOT_FINITE = "A constraint's gradient is not finite; no step was taken."


def at_least_single(tensor: Tensor) -> Tensor:
    """A running mean in half precision stops moving."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def flat(tensors: Sequence[Tensor]) -> Tensor:
    return at_least_single(torch.cat([tensor.to_dense().reshape(-1).to(tensors[0].device) for tensor in tensors]))


def norm(tensors: Slopes, like: Tensor) -> Tensor:
    """The 2-norm of all entries together, on the device of `like`."""
    parts = [tensor.coalesce().values() if tensor.is_sparse else tensor for tensor in tensors if tensor is not None]
    if not parts:
        return like.new_zeros(())
    return torch.linalg.vector_norm(torch.stack([at_least_single(part).norm().to(like) for part in parts]))


def _are_finite(slopes: Slopes) -> bool:
    tensors = [slope for slope in slopes if slope is not None]
    return not tensors or all_finite(tensors)


def _without_nan(slopes: Slopes, _: Any) -> Slopes:
    return tuple(slope if slope is None else slope.nan_to_num(0.0, torch.inf, -torch.inf) for slope in slopes)


class Batch:
    """One call of the closures. A NaN value is missing, as the mean over an absent group is, and has no slope."""

    def __init__(self, closures: Closures, parameters: list[Tensor]) -> None:
        evaluated = closures()
        self._graph, self._parameters = evaluated.values, parameters
        self.is_inequality = evaluated.is_inequality
        self.values = at_least_single(self._graph.detach())
        self.present = ~self.values.isnan()
        if self.values.isinf().any():
            raise FloatingPointError(
                f"Sampled constraint number {int(self.values.isinf().nonzero()[0])} is infinite; no step was taken. "
                "Leave out a row whose limit is infinite, and return NaN for a missing value."
            )

    def check(self, again: Tensor) -> None:
        """Raises InputError unless the closures start from the parameters. `again` is from a second call."""
        if operations(self._graph) & operations(again):
            raise InputError(COMPUTED_BEFORE)
        if all(slope is None for slope in self._pull(self.present)):
            raise InputError(NOT_FROM_PARAMETERS)

    def _pull(self, weights: Tensor) -> Slopes:
        if not self._graph.requires_grad:
            return [None] * len(self._parameters)
        weights = (weights * self.present).to(self._graph)
        slopes: Slopes = torch.autograd.grad(
            self._graph, self._parameters, weights, retain_graph=True, allow_unused=True
        )
        return slopes

    def force(self, y: Tensor) -> Slopes:
        """J'y. Raises FloatingPointError if it is not finite."""
        if _are_finite(slopes := self._pull(y)):
            return slopes
        # A weight of 0 does not stop an absent group's 0 / 0 from spreading to the slopes of the other rows.
        for node in operations(self._graph):
            node.register_hook(_without_nan)
        if _are_finite(slopes := self._pull(y)):
            return slopes
        raise FloatingPointError(NOT_FINITE)

    def flat(self, slopes: Slopes) -> Tensor:
        pairs = zip(self._parameters, slopes, strict=True)
        return flat([torch.zeros_like(tensor) if slope is None else slope for tensor, slope in pairs])

    def gram(self, seed: int) -> Tensor:
        """An estimate of J J', after `force`. Each row is folded with random signs, so that J is never stored."""
        entries, device = sum(tensor.numel() for tensor in self._parameters), self._parameters[0].device
        width = min(entries, SKETCH)
        signs = 2 * torch.randint(2, (entries,), generator=torch.Generator().manual_seed(seed), dtype=torch.int8) - 1
        signs, rows = signs.to(device), torch.arange(len(self.values), device=self.values.device)
        sketch = self.values.new_zeros(len(rows), width)
        for row in rows[self.present]:
            signed = self.flat(self._pull(rows == row)).mul_(signs)
            sketch[row] = torch.nn.functional.pad(signed, (0, -entries % width)).view(-1, width).sum(0)
        if not (gram := sketch @ sketch.T).isfinite().all():
            raise FloatingPointError(NOT_FINITE)
        return gram
