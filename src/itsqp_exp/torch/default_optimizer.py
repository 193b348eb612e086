"""The optimizer that takes the steps when the user gives parameters and no optimizer."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

ADAM_OPTIONS = frozenset({"lr", "betas", "eps", "weight_decay", "amsgrad", "maximize", "decoupled_weight_decay"})
RATE = 1e-3
# At that rate, a step changes each entry by up to this share of its tensor's size. For a layer with a few hundred
# inputs, as torch initializes it, that is Adam's usual step.
RELATIVE_STEP = 0.03
RELATIVE_STEP_WITHOUT_LAYERS = 0.1  # No neuron can die then, and the solution may be far from the start.
SMALLEST_SIZE = 0.1  # As a share of the size of all parameters, so that a tensor of zeros moves too.
WARM_UP, LAST_SHARE = 0.05, 1e-3  # The share of the steps in which the rate rises, and of the rate that it falls to.
EPSILON = 1e-16  # Adam's 1e-8 would stall a loss in small units. This one's square is still a normal float32.
# Keys of a group whose steps are scaled. Checkpoints hold the groups, so their spelling is fixed.
STEPS_TAKEN, LEAST_SIZE = "paced_steps", "least_size"


def has_layers(tensors: list[Tensor]) -> bool:
    return sum(tensor.ndim > 1 for tensor in tensors) > 1


def schedule(step: int, steps: int | None) -> float:
    """The factor on the rate: a linear warm-up, then a cosine decay."""
    if not steps:
        return 1.0
    decay = 0.5 + 0.5 * math.cos(math.pi * min(1.0, step / steps))
    return min(1.0, (step + 1) / (WARM_UP * steps)) * max(LAST_SHARE, decay)


class ScaledAdam(torch.optim.Adam):
    """Adam. In a group that was given no `lr`, steps are in proportion to each tensor's size, on a schedule."""

    def __init__(self, params: ParamsT, steps: int | None, **options: Any) -> None:
        self._steps, self._given, self.has_options = steps, set(options), bool(options)
        options.setdefault("lr", RATE)
        super().__init__(params, **options)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "steps": self._steps, "given": self._given, "has_options": self.has_options}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "steps" in state:  # `load_state_dict` passes only the base class's entries.
            self._steps, self._given, self.has_options = (
                state.pop("steps"),
                state.pop("given"),
                state.pop("has_options"),
            )
        super().__setstate__(state)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """From what `__getstate__` returned."""
        optimizer = cls.__new__(cls)
        optimizer.__setstate__(state)
        return optimizer

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.has_options = self.has_options or bool(ADAM_OPTIONS & set(param_group))
        if "lr" not in self._given and "lr" not in param_group:
            epsilon = {} if "eps" in self._given else {"eps": EPSILON}
            param_group = {STEPS_TAKEN: 0} | epsilon | param_group
        super().add_param_group(param_group)

    def _sizes(self) -> dict[Tensor, float]:
        """The root mean square of each tensor."""
        tensors = [tensor for group in self.param_groups for tensor in group["params"] if tensor.numel()]
        norms = torch.stack([tensor.norm().to(tensors[0].device) for tensor in tensors]).tolist()
        overall = math.hypot(*norms) / math.sqrt(sum(tensor.numel() for tensor in tensors))
        return {
            tensor: max(norm / math.sqrt(tensor.numel()), SMALLEST_SIZE * overall)
            for tensor, norm in zip(tensors, norms, strict=True)
        }

    def _scaled(self, group: dict[str, Any], sizes: dict[Tensor, float]) -> list[dict[str, Any]]:
        """A group for each tensor, with its rate for this step."""
        relative = RELATIVE_STEP if has_layers(list(sizes)) else RELATIVE_STEP_WITHOUT_LAYERS
        rate = group["lr"] / RATE * relative * schedule(group[STEPS_TAKEN], self._steps)
        group[STEPS_TAKEN] += 1
        least = group.setdefault(LEAST_SIZE, 0.0 if any(sizes.values()) else 1.0)  # Zeros tell nothing of the units.
        return [
            group | {"params": [tensor], "lr": rate * (max(least, sizes.get(tensor, 0.0)) or 1.0)}
            for tensor in group["params"]
        ]

    def step(self, closure: Callable[[], float] | None = None) -> Any:
        groups = self.param_groups
        for tensor in (tensor for group in groups for tensor in group["params"] if tensor.grad is not None):
            tensor.grad = tensor.grad.to_dense()
        sizes = self._sizes() if any(STEPS_TAKEN in group for group in groups) else {}
        try:
            self.param_groups = [
                part for group in groups for part in (self._scaled(group, sizes) if STEPS_TAKEN in group else [group])
            ]
            return super().step(closure)
        finally:
            self.param_groups = groups
