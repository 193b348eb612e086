"""The constraints on one minibatch: their values, some of which may be missing, and products with their Jacobian."""

from collections.abc import Sequence

import torch
from torch import Tensor

from itsqp_exp.errors import InputError
from itsqp_exp.torch.closures import COMPUTED_BEFORE, NOT_FROM_PARAMETERS, ConstraintClosures, graph_nodes
from itsqp_exp.torch.gradients import all_finite

Gradients = Sequence[Tensor | None]  # One for each parameter; None for one that the constraints do not touch.

SKETCH_WIDTH = 4096  # Columns of a sketch of J, which gives its rows' lengths and angles to about 2%.
NOT_FINITE = "A constraint's gradient is not finite; no step was taken."


def at_least_single(tensor: Tensor) -> Tensor:
    """A running mean in half precision stops moving."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def flat(tensors: Sequence[Tensor]) -> Tensor:
    return at_least_single(torch.cat([tensor.to_dense().reshape(-1).to(tensors[0].device) for tensor in tensors]))


def norm(tensors: Gradients, like: Tensor) -> Tensor:
    """The 2-norm of all entries together, on the device of `like`."""
    parts = [tensor.coalesce().values() if tensor.is_sparse else tensor for tensor in tensors if tensor is not None]
    if not parts:
        return like.new_zeros(())
    return torch.linalg.vector_norm(torch.stack([at_least_single(part).norm().to(like) for part in parts]))


def _are_finite(gradients: Gradients) -> bool:
    tensors = [gradient for gradient in gradients if gradient is not None]
    return not tensors or all_finite(tensors)


def _without_nan(gradients: Gradients, _: object) -> Gradients:
    return tuple(
        gradient if gradient is None else gradient.nan_to_num(0.0, torch.inf, -torch.inf) for gradient in gradients
    )


class ConstraintSample:
    """One call of the closures. A NaN value is missing, as the mean over an absent group is, and has no gradient."""

    def __init__(self, closures: ConstraintClosures, parameters: list[Tensor]) -> None:
        evaluated = closures()
        self._graph, self._parameters = evaluated.values, parameters
        self.is_inequality = evaluated.is_inequality
        self.values = at_least_single(self._graph.detach())
        self.present = ~self.values.isnan()
        if self.values.isinf().any():
            raise FloatingPointError(
                f"Sampled constraint number {int(self.values.isinf().nonzero()[0])} is infinite; no step was taken. "
                "Leave out a row whose bound is infinite, and return NaN for a missing value."
            )

    def check(self, again: Tensor) -> None:
        """Raises InputError unless the closures start from the parameters. `again` is from a second call."""
        if graph_nodes(self._graph) & graph_nodes(again):
            raise InputError(COMPUTED_BEFORE)
        if all(gradient is None for gradient in self._backward(self.present)):
            raise InputError(NOT_FROM_PARAMETERS)

    def _backward(self, weights: Tensor) -> Gradients:
        if not self._graph.requires_grad:
            return [None] * len(self._parameters)
        weights = (weights * self.present).to(self._graph)
        return torch.autograd.grad(self._graph, self._parameters, weights, retain_graph=True, allow_unused=True)

    def transpose_times(self, y: Tensor) -> Gradients:
        """J'y. Raises FloatingPointError if it is not finite."""
        if _are_finite(gradients := self._backward(y)):
            return gradients
        # A weight of 0 does not stop an absent group's 0 / 0 from spreading to the gradients of the other rows.
        for node in graph_nodes(self._graph):
            node.register_hook(_without_nan)
        if _are_finite(gradients := self._backward(y)):
            return gradients
        raise FloatingPointError(NOT_FINITE)

    def flat(self, gradients: Gradients) -> Tensor:
        pairs = zip(self._parameters, gradients, strict=True)
        return flat([torch.zeros_like(tensor) if gradient is None else gradient for tensor, gradient in pairs])

    def gram(self, seed: int) -> Tensor:
        """An estimate of J J', after `transpose_times`. It comes from a count sketch, so that J is never stored."""
        entries, device = sum(tensor.numel() for tensor in self._parameters), self._parameters[0].device
        width = min(entries, SKETCH_WIDTH)
        signs = 2 * torch.randint(2, (entries,), generator=torch.Generator().manual_seed(seed), dtype=torch.int8) - 1
        signs, rows = signs.to(device), torch.arange(len(self.values), device=self.values.device)
        sketch = self.values.new_zeros(len(rows), width)
        for row in rows[self.present]:
            signed = self.flat(self._backward(rows == row)).mul_(signs)
            sketch[row] = torch.nn.functional.pad(signed, (0, -entries % width)).view(-1, width).sum(0)
        if not (gram := sketch @ sketch.T).isfinite().all():
            raise FloatingPointError(NOT_FINITE)
        return gram
