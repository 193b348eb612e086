"""Products with the constraints' Jacobian J at the present parameters, without forming it."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from itsqp_exp.torch.closures import Closures, Values
from itsqp_exp.torch.vectors import Parts, length

# J v is the derivative of J'y by y. Fused attention and cuDNN's recurrent layers have no second derivative, but
# their plain kernels do. A custom autograd.Function may have none at all.
ROUTES = ("autograd", "plain kernels", "differences")


@torch.enable_grad()
def _dense(tensor: Tensor) -> Tensor:
    return tensor.to_dense()


class Products:
    """Valid until the parameters change, and used with gradients off. Vectors of constraints are at least float32."""

    def __init__(self, closures: Closures, parameters: Parts, route: str) -> None:
        self.closures, self.parameters, self.route = closures, parameters, route
        self.evaluated = self._evaluate()
        values = self.evaluated.values  # Copied, since it can be a view of a parameter.
        self.values = values.clone() if values.element_size() >= 4 else values.float()
        self._recorded: tuple[Tensor, Parts] | None = None  # y, and J'y with its graph.

    def _evaluate(self) -> Values:
        if self.route != "plain kernels":
            return self.closures()
        with sdpa_kernel(SDPBackend.MATH), torch.backends.cudnn.flags(enabled=False):
            return self.closures()

    def release(self) -> None:
        """Frees the graphs, before the parameters change."""
        self.evaluated, self._recorded = Values(self.values, *self.evaluated[1:]), None

    @cached_property
    def tensors(self) -> Parts:
        """The parameters that the constraints depend on. J has columns for these only."""
        self.transposed(torch.zeros_like(self.values))
        found: Parts = vars(self)["tensors"]
        return found

    @property
    def epsilon(self) -> float:
        """A gradient has its parameter's precision, whatever that of the values."""
        return float(max([self.evaluated.epsilon, *(torch.finfo(tensor.dtype).eps for tensor in self.tensors)]))

    def transposed(self, y: Tensor, record: bool = True) -> Parts:
        """J'y, which must not be written to. The first call with `record` prepares `times`."""
        values, inputs = self.evaluated.values, vars(self).get("tensors", self.parameters)
        if not values.requires_grad or not inputs:
            self.tensors = []
            return []
        record = record and self._recorded is None and self.route != "differences"
        y = y.to(values.dtype).detach().requires_grad_(record)
        slopes = torch.autograd.grad(values, inputs, y, retain_graph=True, create_graph=record, allow_unused=True)
        self.tensors = [tensor for tensor, slope in zip(inputs, slopes, strict=True) if slope is not None]
        parts = [_dense(slope) if slope.is_sparse else slope for slope in slopes if slope is not None]
        if record:
            self._recorded = y, parts
        return parts

    def times(self, parts: Parts) -> Tensor:
        """J v."""
        if self.route == "differences":
            return self._difference(parts)
        if self._recorded is None:
            self.transposed(torch.zeros_like(self.values))
        y, slopes = self._recorded or (None, [])
        pairs = [(slope, part) for slope, part in zip(slopes, parts, strict=True) if slope.requires_grad]
        if not pairs:
            return torch.zeros_like(self.values)
        outputs, seeds = zip(*pairs, strict=True)
        (product,) = torch.autograd.grad(outputs, y, seeds, retain_graph=True, materialize_grads=True)
        return product.to(self.values.dtype, copy=True)  # It can be one of `parts`.

    def _difference(self, parts: Parts) -> Tensor:
        if not (size := length(parts)):
            return torch.zeros_like(self.values)
        step = self.epsilon ** (1 / 3) * (length(self.tensors) or 1.0) / size
        return (self.values_at(parts, step) - self.values_at(parts, -step)) / (2 * step)

    def values_at(self, parts: Parts, step: float) -> Tensor:
        """A step away. Swapping `.data` leaves the graphs valid, where writing to the parameters would not."""
        originals = [tensor.data for tensor in self.tensors]
        try:
            for tensor, original, part in zip(self.tensors, originals, parts, strict=True):
                tensor.data = original.add(part, alpha=step)
            return self._evaluate().values.to(self.values.dtype, copy=True).detach()
        finally:
            for tensor, original in zip(self.tensors, originals, strict=True):
                tensor.data = original
