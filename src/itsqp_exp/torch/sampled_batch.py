"""The constraints on one minibatch: their values, some of which may be missing, and products with their Jacobian."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from itsqp_exp.errors import InputError
from itsqp_exp.torch.closures import NOT_FROM_PARAMETERS, Closures

COMPUTED_BEFORE = (
    "A closure uses a tensor that was computed from the parameters before it was called, such as the outputs that "
    "gave the loss. It is also called at other parameters, so call the model inside it: `lambda: gap(model(inputs))`."
)


def at_least_single(tensor: Tensor) -> Tensor:
    """A running mean in half precision stops moving."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def flat(tensors: Sequence[Tensor]) -> Tensor:
    return at_least_single(torch.cat([tensor.to_dense().reshape(-1).to(tensors[0].device) for tensor in tensors]))


def norm(tensors: Sequence[Tensor | None], like: Tensor) -> Tensor:
    """The 2-norm of all entries together, on the device of `like`."""
    parts = [tensor.coalesce().values() if tensor.is_sparse else tensor for tensor in tensors if tensor is not None]
    if not parts:
        return like.new_zeros(())
    return torch.linalg.vector_norm(torch.stack([at_least_single(part).norm().to(like) for part in parts]))


def _operations(values: Tensor) -> set[Any]:
    """The nodes of the graph behind `values`, without its leaves."""
    found, waiting = set(), [values.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in found and node.next_functions:
            found.add(node)
            waiting.extend(source for source, _ in node.next_functions)
    return found


def _without_nan(slopes: tuple[Tensor | None, ...], _: Any) -> tuple[Tensor | None, ...]:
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
            raise FloatingPointError("A constraint is infinite; no step was taken. Return NaN for a missing value.")
        if not self.present.all():
            # A weight of 0 does not stop 0 / 0 from spreading to the other rows' slopes.
            for node in _operations(self._graph):
                node.register_hook(_without_nan)

    def check(self, again: Tensor) -> None:
        """Raises InputError unless the closures start from the parameters. `again` is from a second call."""
        if _operations(self._graph) & _operations(again):
            raise InputError(COMPUTED_BEFORE)
        if all(slope is None for slope in self.pull(self.present)):
            raise InputError(NOT_FROM_PARAMETERS)

    def pull(self, weights: Tensor) -> Sequence[Tensor | None]:
        """J' weights for each parameter; None for one that the constraints do not touch."""
        if not self._graph.requires_grad:
            return [None] * len(self._parameters)
        weights = (weights * self.present).to(self._graph)
        slopes: Sequence[Tensor | None] = torch.autograd.grad(
            self._graph, self._parameters, weights, retain_graph=True, allow_unused=True
        )
        return slopes

    def row_norms(self) -> Tensor:
        """One row at a time, so that J is never stored."""
        rows = torch.arange(len(self.values), device=self.values.device)
        norms = torch.zeros_like(self.values)
        for row in rows[self.present]:
            norms[row] = norm(self.pull(rows == row), norms)
        return norms
