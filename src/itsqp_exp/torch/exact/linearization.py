"""The constraints at the present parameters, and products with their Jacobian J, which is not formed."""

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from itsqp_exp.torch.closures import ConstraintClosures, ConstraintValues
from itsqp_exp.torch.jacobian import jacobian_blocks
from itsqp_exp.torch.vectors import BlockVector, length

# The ways to get J v, fastest first. It is the derivative of J'y by y. Fused attention and cuDNN's recurrent
# layers have no second derivative, but their plain kernels do. A custom autograd.Function may have none.
PRODUCT_MODES = ("autograd", "plain kernels", "differences")


@torch.enable_grad()
def _dense(tensor: Tensor) -> Tensor:
    return tensor.to_dense()


class LinearizedConstraints:
    """Valid until the parameters change, and used with gradients off. Vectors of constraints are at least float32."""

    def __init__(self, closures: ConstraintClosures, parameters: list[Tensor], mode: str) -> None:
        self.closures, self.parameters, self.mode = closures, parameters, mode
        self.evaluated = self._evaluate()
        values = self.evaluated.values  # Copied, since it can be a view of a parameter.
        self.values = values.clone() if values.element_size() >= 4 else values.float()
        self._recorded: tuple[Tensor, BlockVector] | None = None  # y, and J'y with its graph.
        self._tensors: list[Tensor] | None = None

    def _evaluate(self) -> ConstraintValues:
        if self.mode != "plain kernels":
            return self.closures()
        with sdpa_kernel(SDPBackend.MATH), torch.backends.cudnn.flags(enabled=False):
            return self.closures()

    def release(self) -> None:
        """Frees the graphs, before the parameters change."""
        self.evaluated, self._recorded = ConstraintValues(self.values, *self.evaluated[1:]), None

    @property
    def tensors(self) -> list[Tensor]:
        """The parameters that the constraints depend on. J has columns for these only."""
        if self._tensors is None:
            self.transpose_times(torch.zeros_like(self.values))
        assert self._tensors is not None
        return self._tensors

    @property
    def epsilon(self) -> float:
        """A gradient has its parameter's precision, whatever that of the values."""
        return float(max([self.evaluated.epsilon, *(torch.finfo(tensor.dtype).eps for tensor in self.tensors)]))

    def transpose_times(self, y: Tensor, record: bool = True) -> BlockVector:
        """J'y, which must not be written to. The first call with `record` prepares `times`."""
        values, inputs = self.evaluated.values, self.parameters if self._tensors is None else self._tensors
        if not values.requires_grad or not inputs:
            self._tensors = []
            return []
        record = record and self._recorded is None and self.mode != "differences"
        y = y.to(values.dtype).detach().requires_grad_(record)
        gradients = torch.autograd.grad(values, inputs, y, retain_graph=True, create_graph=record, allow_unused=True)
        self._tensors = [tensor for tensor, gradient in zip(inputs, gradients, strict=True) if gradient is not None]
        parts = [_dense(gradient) if gradient.is_sparse else gradient for gradient in gradients if gradient is not None]
        if record:
            self._recorded = y, parts
        return parts

    def rows(self, chosen: Tensor | None = None) -> list[Tensor]:
        """These rows of J, or all, as a block of columns for each of `tensors`."""
        with torch.enable_grad():
            values = self.evaluated.values if chosen is None else self.evaluated.values[chosen]
        blocks = jacobian_blocks(values, self.parameters)
        self._tensors = [tensor for tensor, block in zip(self.parameters, blocks, strict=True) if block is not None]
        return [block for block in blocks if block is not None]

    def times(self, parts: BlockVector) -> Tensor:
        """J v."""
        if self.mode == "differences":
            return self._difference(parts)
        if self._recorded is None:
            self.transpose_times(torch.zeros_like(self.values))
        if self._recorded is None:  # No parameter that may move has an effect.
            return torch.zeros_like(self.values)
        y, gradients = self._recorded
        pairs = [(gradient, part) for gradient, part in zip(gradients, parts, strict=True) if gradient.requires_grad]
        if not pairs:
            return torch.zeros_like(self.values)
        outputs, seeds = zip(*pairs, strict=True)
        (product,) = torch.autograd.grad(outputs, y, seeds, retain_graph=True, materialize_grads=True)
        return product.to(self.values.dtype, copy=True)  # It can be one of `parts`.

    def _difference(self, parts: BlockVector) -> Tensor:
        if not (size := length(parts)):
            return torch.zeros_like(self.values)
        step = self.epsilon ** (1 / 3) * (length(self.tensors) or 1.0) / size
        return (self.values_at(parts, step) - self.values_at(parts, -step)) / (2 * step)

    def values_at(self, parts: BlockVector, step: float) -> Tensor:
        """At x + `step` `parts`. Swapping `.data` leaves the graphs valid, unlike a write to the parameters."""
        originals = [tensor.data for tensor in self.tensors]
        try:
            for tensor, original, part in zip(self.tensors, originals, parts, strict=True):
                tensor.data = original.add(part, alpha=step)
            return self._evaluate().values.to(self.values.dtype, copy=True).detach()
        finally:
            for tensor, original in zip(self.tensors, originals, strict=True):
                tensor.data = original
