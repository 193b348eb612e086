"""Evaluates the user's constraints, whatever shape they come in, without side effects on the model."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from itsqp_exp.errors import InputError
from itsqp_exp.torch.copying import Portable

AUTOCAST_DEVICES = [name for name in ("cpu", "cuda", "mps", "xpu") if torch.amp.is_autocast_available(name)]
NO_ROWS = "The closures returned no tensors, or empty ones; return at least one constraint."
NOT_FROM_PARAMETERS = (
    "constraints must return tensors that are computed from the parameters that the optimizer was given. "
    "Look for .detach(), .item(), .data, torch.tensor(...), a comparison such as <=, or another copy of the model."
)


class Values(NamedTuple):
    values: Tensor  # Flat, equalities first. It has a graph unless all that it depends on is frozen.
    is_inequality: Tensor  # True where the row asks for values <= 0.
    sizes: tuple[int, ...]  # Of the tensors that the closures returned.
    epsilon: float  # Of the coarsest of those tensors' types.


def _tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Mapping | list | tuple | Iterator):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from _tensors_in(part)
    else:
        raise InputError(f"A closure returned a {type(value).__name__}, but {NOT_FROM_PARAMETERS}")


@contextmanager
def _statistics_untouched() -> Iterator[None]:
    """Each module that is called works on copies of its running statistics: the buffers of at most one dimension."""
    originals: dict[tuple[Any, str], Tensor] = {}
    thread = threading.get_ident()

    def lend_copies(module: Any, inputs: Any) -> None:
        if module.training and threading.get_ident() == thread:
            for name, buffer in module._buffers.items():
                if buffer is not None and buffer.ndim <= 1 and not buffer.requires_grad:
                    originals.setdefault((module, name), buffer)
                    module._buffers[name] = buffer.clone()

    try:
        with torch.nn.modules.module.register_module_forward_pre_hook(lend_copies):
            yield
    finally:
        for (module, name), buffer in originals.items():
            module._buffers[name] = buffer


@contextmanager
def without_autocast() -> Iterator[None]:
    with ExitStack() as stack:
        for device in AUTOCAST_DEVICES:
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


class Closures:
    """The constraints `equalities() == 0` and `inequalities() <= 0`, either of which may be None.

    A closure takes no arguments and returns a tensor, or lists, tuples and dicts of them. It runs with gradients on,
    since it may itself differentiate, and with autocast off unless it turns that on. Call this with autocast off.
    """

    def __init__(self, equalities: Callable[[], Any] | None, inequalities: Callable[[], Any] | None) -> None:
        if equalities is None and inequalities is None:
            raise InputError("There are no constraints; give constraints=closure, inequalities=closure or both.")
        for closure in (equalities, inequalities):
            if closure is not None and not callable(closure):
                raise InputError(
                    f"Constraints must be a function with no arguments, as in `lambda: w.norm() - 1`, "
                    f"not a {type(closure).__name__}."
                )
        self._closures = [closure if closure is None else Portable(closure) for closure in (equalities, inequalities)]
        self.has_inequalities = inequalities is not None

    def _parts(self) -> tuple[list[Tensor], list[Tensor]]:
        with _statistics_untouched():
            equalities, inequalities = ([*_tensors_in(closure())] if closure else [] for closure in self._closures)
        if any(part.is_complex() for part in inequalities):
            raise InputError("inequalities returned complex numbers, which have no order; take .real or .abs().")
        equalities = [torch.view_as_real(part.resolve_conj()) if part.is_complex() else part for part in equalities]
        if not equalities and not inequalities:
            raise InputError(NO_ROWS)
        if not all(part.is_floating_point() for part in equalities + inequalities):
            raise InputError(NOT_FROM_PARAMETERS)
        return equalities, inequalities

    def __call__(self) -> Values:
        with torch.enable_grad():
            equalities, inequalities = self._parts()
            parts = [part if part.ndim == 1 else part.reshape(-1) for part in equalities + inequalities]
            values = parts[0] if len(parts) == 1 else torch.cat([part.to(parts[0].device) for part in parts])
        is_inequality = torch.zeros(values.shape, dtype=torch.bool, device=values.device)
        if inequalities:
            is_inequality[sum(part.numel() for part in equalities) :] = True
        epsilon = max(torch.finfo(part.dtype).eps for part in parts)
        return Values(values, is_inequality, tuple(part.numel() for part in parts), epsilon)

    def check(self, parameters: list[Tensor]) -> int:
        """The number of constraints. Raises InputError unless they depend on `parameters`, frozen ones included."""
        frozen = [tensor for tensor in parameters if not tensor.requires_grad and tensor.is_floating_point()]
        try:
            for tensor in frozen:
                tensor.requires_grad_(True)
            with torch.enable_grad():
                parts, again = ([part for kind in self._parts() for part in kind] for _ in range(2))
                if not all(part.requires_grad for part in parts):
                    raise InputError(NOT_FROM_PARAMETERS)
                if any(a is b and not a.is_leaf for a, b in zip(parts, again, strict=False)):
                    raise InputError("A closure returns a tensor that was computed before; compute it in the closure.")
                inputs = [tensor for tensor in parameters if tensor.requires_grad]
                slopes = torch.autograd.grad([part.sum() for part in parts], inputs, allow_unused=True)
        finally:
            for tensor in frozen:
                tensor.requires_grad_(False)
        if all(slope is None for slope in slopes):
            raise InputError(NOT_FROM_PARAMETERS)
        if not (count := sum(part.numel() for part in parts)):
            raise InputError(NO_ROWS)
        return count
