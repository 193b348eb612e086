"""Evaluates the user's constraints, whatever shape they come in, without side effects on the model."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor, nn
from torch.autograd.graph import Node

from itsqp_exp.errors import InputError

NestedTensors: TypeAlias = "Tensor | Iterable[NestedTensors] | Mapping[str, NestedTensors]"
Closure: TypeAlias = Callable[[], NestedTensors]

AUTOCAST_DEVICES = [name for name in ("cpu", "cuda", "mps", "xpu") if torch.amp.is_autocast_available(name)]
NO_ROWS = "The closures returned no tensors, or empty ones; return at least one constraint."
NOT_FROM_PARAMETERS = (
    "constraints must return tensors that are computed from the parameters that the optimizer was given. "
    "Look for .detach(), .item(), .data, torch.tensor(...), a comparison such as <=, or another copy of the model."
)
COMPUTED_BEFORE = (
    "A closure uses a tensor that was computed from the parameters before it was called, such as the outputs that "
    "gave the loss. It is also called at other parameters, so call the model inside it: `lambda: gap(model(inputs))`."
)


class ConstraintValues(NamedTuple):
    values: Tensor  # Flat, equalities first. It has a graph unless all that it depends on is frozen.
    is_inequality: Tensor  # True where the row asks for values <= 0.
    sizes: tuple[int, ...]  # Of the tensors that the closures returned.
    epsilon: float  # Of the coarsest of those tensors' types.


def name_of(row: int, is_inequality: Tensor) -> str:
    """Each kind is counted from 0, as its closure returns it."""
    return f"inequality {row - int((~is_inequality).sum())}" if is_inequality[row] else f"equality {row}"


def require_finite(values: Tensor, is_inequality: Tensor) -> None:
    if len(rows := (~values.isfinite()).nonzero()):
        row = int(rows[0])
        raise FloatingPointError(
            f"The constraints are not finite at these parameters: {name_of(row, is_inequality)} is "
            f"{values[row].item()}; no step was taken. Look for a root, a logarithm or a division at 0, and start "
            "inside their domain. Leave out a row whose bound is infinite. For a mean over a group that a minibatch "
            "can miss, pass sampled=True."
        )


def require_rows(count: int, expected: int) -> None:
    if count != expected:
        raise InputError(
            f"The closures returned {count} values after {expected}, but their number must be fixed. "
            "In place of a mask such as x[x > 0], return every row, or use torch.where."
        )


def graph_nodes(values: Tensor) -> set[Node]:
    """The nodes of the graph behind `values`, without its leaves."""
    found: set[Node] = set()
    waiting = [values.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in found and node.next_functions:
            found.add(node)
            waiting.extend(source for source, _ in node.next_functions)
    return found


def _share_a_node(first: list[Tensor], second: list[Tensor], parameters: list[Tensor]) -> bool:
    """Whether two calls have a node in common that takes a parameter, and so was computed before both."""
    nodes = [set().union(*map(graph_nodes, parts)) for parts in (first, second)]
    leaves = {
        id(getattr(source, "variable", None)) for node in nodes[0] & nodes[1] for source, _ in node.next_functions
    }
    return not leaves.isdisjoint(map(id, parameters))


@contextmanager
def unfrozen(parameters: list[Tensor]) -> Iterator[None]:
    """Within it, they all require gradients."""
    frozen = [tensor for tensor in parameters if not tensor.requires_grad and tensor.is_floating_point()]
    try:
        for tensor in frozen:
            tensor.requires_grad_(True)
        yield
    finally:
        for tensor in frozen:
            tensor.requires_grad_(False)


def _tensors_in(value: object) -> Iterator[Tensor]:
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
    originals: dict[tuple[nn.Module, str], Tensor] = {}
    thread = threading.get_ident()

    def use_copies(module: nn.Module, inputs: object) -> None:
        # The public ways to replace a buffer register it again, which runs the user's hooks.
        if module.training and threading.get_ident() == thread:
            for name, buffer in module._buffers.items():
                if buffer is not None and buffer.ndim <= 1 and not buffer.requires_grad:
                    originals.setdefault((module, name), buffer)
                    module._buffers[name] = buffer.clone()

    try:
        with nn.modules.module.register_module_forward_pre_hook(use_copies):
            yield
    finally:
        for (module, name), buffer in originals.items():
            module._buffers[name] = buffer


@contextmanager
def _without_autocast() -> Iterator[None]:
    with ExitStack() as stack:
        for device in AUTOCAST_DEVICES:
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


@contextmanager
def without_autograd_or_autocast() -> Iterator[None]:
    """Also leaves inference mode, in which a closure could not turn gradients on."""
    outside = torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext()
    with outside, torch.no_grad(), _without_autocast():
        yield


class ConstraintClosures:
    """The constraints `equalities() == 0` and `inequalities() <= 0`, either of which may be None.

    A closure takes no arguments and returns a tensor, or lists, tuples and dicts of them. It runs with gradients on,
    since it may itself differentiate, and with autocast off unless it turns that on. Call this with autocast off.
    """

    def __init__(self, equalities: Closure | None, inequalities: Closure | None) -> None:
        if equalities is None and inequalities is None:
            raise InputError("There are no constraints; give constraints=closure, inequalities=closure or both.")
        for closure in (equalities, inequalities):
            if closure is not None and not callable(closure):
                raise InputError(
                    f"Constraints must be a function with no arguments, as in `lambda: w.norm() - 1`, "
                    f"not a {type(closure).__name__}."
                )
        self.equalities, self.inequalities = equalities, inequalities
        self.has_inequalities = inequalities is not None
        self._counts: list[int] | None = None  # Of the rows, in the calls under `same_rows`.

    def _parts(self) -> tuple[list[Tensor], list[Tensor]]:
        with _statistics_untouched():
            equalities, inequalities = (
                [] if closure is None else [*_tensors_in(closure())] for closure in (self.equalities, self.inequalities)
            )
        if any(part.is_complex() for part in inequalities):
            raise InputError("inequalities returned complex numbers, which have no order; take .real or .abs().")
        equalities = [torch.view_as_real(part.resolve_conj()) if part.is_complex() else part for part in equalities]
        if not equalities and not inequalities:
            raise InputError(NO_ROWS)
        if not all(part.is_floating_point() for part in equalities + inequalities):
            raise InputError(NOT_FROM_PARAMETERS)
        return equalities, inequalities

    @contextmanager
    def same_rows(self) -> Iterator[None]:
        """Within it, a call raises InputError unless it has as many rows as the first."""
        self._counts = []
        try:
            yield
        finally:
            self._counts = None

    def __call__(self) -> ConstraintValues:
        with torch.enable_grad():
            equalities, inequalities = self._parts()
            parts = [part if part.ndim == 1 else part.reshape(-1) for part in equalities + inequalities]
            values = parts[0] if len(parts) == 1 else torch.cat([part.to(parts[0].device) for part in parts])
        if self._counts is not None:
            self._counts.append(len(values))
            require_rows(self._counts[-1], self._counts[0])
        is_inequality = torch.zeros(values.shape, dtype=torch.bool, device=values.device)
        if inequalities:
            is_inequality[sum(part.numel() for part in equalities) :] = True
        epsilon = max(torch.finfo(part.dtype).eps for part in parts)
        return ConstraintValues(values, is_inequality, tuple(part.numel() for part in parts), epsilon)

    def _all_parts(self) -> list[Tensor]:
        return [part for kind in self._parts() for part in kind]

    def check(self, parameters: list[Tensor]) -> int:
        """The number of constraints. Raises InputError unless they depend on `parameters`, frozen ones included."""
        with unfrozen(parameters), torch.enable_grad():
            parts, again = self._all_parts(), self._all_parts()
            if not all(part.requires_grad for part in parts):
                raise InputError(NOT_FROM_PARAMETERS)
            if any(a is b and not a.is_leaf for a, b in zip(parts, again, strict=False)):
                raise InputError("A closure returns a tensor that was computed before; compute it in the closure.")
            if _share_a_node(parts, again, parameters):
                # A view such as weight[0] follows its parameter, and shows that by a new node after each change.
                torch.autograd.graph.increment_version(parameters)
                if _share_a_node(parts := self._all_parts(), again, parameters):
                    raise InputError(COMPUTED_BEFORE)
            inputs = [tensor for tensor in parameters if tensor.requires_grad]
            gradients = torch.autograd.grad([part.sum() for part in parts], inputs, allow_unused=True)
        if all(gradient is None for gradient in gradients):
            raise InputError(NOT_FROM_PARAMETERS)
        if not (count := sum(part.numel() for part in parts)):
            raise InputError(NO_ROWS)
        return count
