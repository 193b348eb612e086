"""Reads `ConstrainedOptimizer`'s arguments: which optimizer proposes the steps, and which keeper takes them."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from itsqp_exp.errors import InputError
from itsqp_exp.torch.closures import Closures
from itsqp_exp.torch.default import ADAM_OPTIONS, RATE, PacedAdam, has_layers
from itsqp_exp.torch.engine import MethodKeeper
from itsqp_exp.torch.exact import ExactKeeper
from itsqp_exp.torch.keeper import Keeper
from itsqp_exp.torch.vectors import length

# `auto` needs no rate and is the more precise on a small problem, but its long steps kill the units of a network.
SMALL_NETWORK = 1_000  # Parameters.
SMALL_JACOBIAN = 1_000_000  # Entries.
# `auto` takes one step size for all tensors. It crawls if their units differ by 100, and stalls at 1,000.
WIDEST_SPREAD = 50.0
LONE_NUMBER = 20.0  # A tensor of one entry, such as a last bias, is often this much smaller than its units by chance.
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
    return not any(largest > WIDEST_SPREAD * size * (LONE_NUMBER if entries == 1 else 1) for size, entries in sizes)


@dataclass
class Choice:
    closures: Closures
    steps: int | None
    method: Any
    sampled: bool
    options: dict[str, Any]
    wraps: bool = False  # The user gave the optimizer.

    def __post_init__(self) -> None:
        if isinstance(self.steps, float) and self.steps.is_integer():
            self.steps = int(self.steps)
        if self.steps is not None and (not isinstance(self.steps, Integral) or self.steps < 0):
            raise InputError(f"steps must be the number of steps that you plan to take, not {self.steps!r}.")
        if self.sampled and self.method != "auto":
            raise InputError("sampled=True has its own method; leave out `method`.")

    @property
    def names_method(self) -> bool:
        return not self.sampled and (self.method != "auto" or bool(self.options))

    def optimizer(self, params: Any) -> Any:
        """Takes Adam's options out of `options`, which leaves those of the keeper."""
        self.wraps = isinstance(params, torch.optim.Optimizer)
        if self.wraps:
            if self.names_method:
                given = ", ".join(self.options) or "method"
                raise InputError(f"The optimizer that you passed takes the steps; set options there, not {given} here.")
            return params
        adam = {key: self.options.pop(key) for key in ADAM_OPTIONS & set(self.options) if self.method == "auto"}
        if self.steps is None and (self.names_method or not (adam or self.sampled)):
            raise InputError("Give steps, the number of steps that you plan to take; or pass a torch optimizer.")
        return PacedAdam(params, self.steps, **adam)

    def is_plain(self, optimizer: Any) -> bool:
        """Whether nothing was asked for that only a torch optimizer can do."""
        if self.wraps or self.closures.has_inequalities or optimizer.has_options:
            return False
        return all(group["lr"] == RATE and "initial_lr" not in group for group in optimizer.param_groups)

    def first_kind(self, optimizer: Any, parameters: list[Tensor], constraints: int) -> str:
        if self.names_method and self.closures.has_inequalities:
            raise InputError("A method takes only equalities here; leave out `method` and its options.")
        if self.names_method and not self.is_plain(optimizer):
            raise InputError(NO_RATE)
        suits_auto = self.is_plain(optimizer) and is_small(parameters, constraints) and have_like_sizes(parameters)
        return "method" if self.names_method or suits_auto else "exact"

    def allows(self, kind: str) -> bool:
        """Whether a checkpoint from this kind of keeper can be resumed."""
        if self.sampled or kind == "sampled":
            return self.sampled and kind == "sampled"
        if kind == "method":
            return not self.wraps and not self.closures.has_inequalities and self.steps is not None
        return not self.names_method

    def keeper(self, kind: str, parameters: list[Tensor]) -> Keeper:
        if kind == "sampled":
            from itsqp_exp.torch.sampled import SampledKeeper

            return SampledKeeper(self.closures, self.steps, **self.options)
        if kind == "method":
            assert self.steps is not None
            return MethodKeeper(self.closures, parameters, self.steps, self.method, self.options)
        return ExactKeeper(self.closures)
