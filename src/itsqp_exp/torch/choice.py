"""Reads `ConstrainedOptimizer`'s arguments: which optimizer proposes the steps, and which backend takes them."""

import math
from dataclasses import dataclass
from numbers import Integral

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from itsqp_exp.errors import InputError
from itsqp_exp.solvers.method import Method
from itsqp_exp.torch.backend import Backend, Kind
from itsqp_exp.torch.closures import ConstraintClosures
from itsqp_exp.torch.default_optimizer import ADAM_OPTIONS, RATE, ScaledAdam, has_layers
from itsqp_exp.torch.exact.backend import ExactBackend
from itsqp_exp.torch.method_backend import MethodBackend
from itsqp_exp.torch.sampled.backend import SampledBackend
from itsqp_exp.torch.vectors import length

# `auto` needs no rate and is the more precise on a small problem, but its long steps kill a network's neurons.
SMALL_NETWORK = 1_000  # Parameters.
SMALL_JACOBIAN = 1_000_000  # Entries.
# `auto` takes one step size for all tensors. It crawls if their units differ by 100, and stalls at 1,000.
WIDEST_SPREAD = 50.0
SCALAR_ALLOWANCE = 20.0  # A tensor of one entry, such as a last bias, is often this much too small by chance.
NO_RATE = (
    "A method chooses its own steps, so it takes one group of parameters, with no learning rate, scheduler or "
    "weight decay. Leave out `method` and its options, or pass a torch optimizer."
)


def require_real(tensors: list[Tensor]) -> None:
    if any(tensor.is_complex() for tensor in tensors):
        raise InputError(
            "Complex parameters are not supported. Store each as a real tensor with a last dimension of 2, "
            "and use torch.view_as_complex in the model."
        )


def is_small(parameters: list[Tensor], constraints: int) -> bool:
    entries = sum(tensor.numel() for tensor in parameters)
    return 0 < entries * constraints <= SMALL_JACOBIAN and (entries <= SMALL_NETWORK or not has_layers(parameters))


def have_like_sizes(parameters: list[Tensor]) -> bool:
    """By their root mean squares. Zeros tell nothing of the units."""
    sizes = [(norm / math.sqrt(tensor.numel()), tensor.numel()) for tensor in parameters if (norm := length([tensor]))]
    largest = max((size for size, _ in sizes), default=0.0)
    return not any(
        largest > WIDEST_SPREAD * size * (SCALAR_ALLOWANCE if entries == 1 else 1) for size, entries in sizes
    )


@dataclass
class BackendChoice:
    closures: ConstraintClosures
    steps: int | None
    method: str | type[Method]
    sampled: bool
    options: dict[str, object]
    wraps: bool  # The user gave the optimizer.

    def __post_init__(self) -> None:
        if isinstance(self.steps, float) and self.steps.is_integer():
            self.steps = int(self.steps)
        if self.steps is not None and (not isinstance(self.steps, Integral) or self.steps < 0):
            raise InputError(f"steps must be the number of steps that you plan to take, not {self.steps!r}.")
        if self.sampled and self.method != "auto":
            raise InputError("sampled=True has its own method; leave out `method`.")

    @property
    def _adam_options(self) -> dict[str, object]:
        may_be_adam = self.method == "auto" and not self.wraps
        return {key: value for key, value in self.options.items() if may_be_adam and key in ADAM_OPTIONS}

    @property
    def _backend_options(self) -> dict[str, object]:
        return {key: value for key, value in self.options.items() if key not in self._adam_options}

    @property
    def names_method(self) -> bool:
        return not self.sampled and (self.method != "auto" or bool(self._backend_options))

    def optimizer(self, params: Optimizer | ParamsT) -> Optimizer:
        if isinstance(params, Optimizer):
            if self.names_method:
                given = ", ".join(self.options) or "method"
                raise InputError(f"The optimizer that you passed takes the steps; set options there, not {given} here.")
            return params
        if self.steps is None and (self.names_method or not (self._adam_options or self.sampled)):
            raise InputError("Give steps, the number of steps that you plan to take; or pass a torch optimizer.")
        return ScaledAdam(params, self.steps, **self._adam_options)

    def suits_a_method(self, optimizer: Optimizer) -> bool:
        """Whether nothing was asked for that only a torch optimizer can do."""
        if self.wraps or self.closures.has_inequalities:
            return False
        assert isinstance(optimizer, ScaledAdam)
        groups = optimizer.param_groups
        return not optimizer.has_options and all(group["lr"] == RATE and "initial_lr" not in group for group in groups)

    def first_kind(self, optimizer: Optimizer, parameters: list[Tensor], constraints: int) -> Kind:
        """For exact constraints."""
        if self.names_method and self.closures.has_inequalities:
            raise InputError("A method takes only equalities here; leave out `method` and its options.")
        if self.names_method and not self.suits_a_method(optimizer):
            raise InputError(NO_RATE)
        suits_auto = (
            self.suits_a_method(optimizer) and is_small(parameters, constraints) and have_like_sizes(parameters)
        )
        return "method" if self.names_method or suits_auto else "exact"

    def allows(self, kind: Kind) -> bool:
        """Whether a checkpoint from this kind of backend can be resumed."""
        if self.sampled or kind == "sampled":
            return self.sampled and kind == "sampled"
        if kind == "method":
            return not self.wraps and not self.closures.has_inequalities and self.steps is not None
        return not self.names_method

    def backend(self, kind: Kind) -> Backend:
        """To load a state into. This does not call the closures."""
        if kind == "sampled":
            if self._backend_options:
                raise InputError(f"sampled=True has no settings; leave out {', '.join(self._backend_options)}.")
            return SampledBackend(self.closures)
        if kind == "method":
            return MethodBackend(self.closures, self.method, self._backend_options)
        return ExactBackend(self.closures)

    def started_backend(self, kind: Kind, parameters: list[Tensor]) -> Backend:
        """For a new run."""
        backend = self.backend(kind)
        if isinstance(backend, MethodBackend):
            assert self.steps is not None
            backend.start(parameters, self.steps)
        return backend
