"""What `ConstrainedOptimizer` asks of a keeper, the object that does its mathematics."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from torch import Tensor


class ConstraintWarning(RuntimeWarning):
    """The constraints are not met, or are not what they were declared to be."""


class Report(NamedTuple):
    """One entry for each constraint in the closures' units: the equalities first, each tensor flattened."""

    values: Tensor
    multipliers: Tensor  # y in grad f + J'y = 0, so at least 0 for an inequality.
    is_inequality: Tensor
    standard_errors: Tensor | None = None  # Of `values`, where those are estimates.

    @property
    def violation(self) -> float:
        """The largest amount by which a constraint is missed."""
        missed = self.values.clamp(min=0).where(self.is_inequality, self.values.abs())
        return float(missed.max()) if missed.numel() else 0.0


class Keeper(Protocol):
    """Is built from a `Closures`, and must survive `deepcopy` and `pickle`.

    `parameters` are the real tensors that may move now. The list changes when a layer is frozen or a group is added.
    Each method is called with gradients and autocast off.
    """

    def step(self, parameters: list[Tensor], propose: Callable[[], Any]) -> None:
        """One step from the gradients in `.grad`, which are finite, may be sparse or None, and may be changed.

        They are those of a loss to minimize, with any L2 weight decay added. `propose()` runs the wrapped optimizer.
        """

    def finish(self, parameters: list[Tensor]) -> None:
        """Put the final point into the parameters."""

    def report(self) -> Report:
        """The last values and multipliers."""

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only, so that `torch.load` takes it with `weights_only`. Later steps leave it be."""

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Raises InputError, and changes nothing, if the state does not fit. Its tensors may be on any device."""
