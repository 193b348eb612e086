"""What `ConstrainedOptimizer` asks of a backend, the object that does its mathematics."""

from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

from torch import Tensor
from torch.optim.optimizer import StateDict

Kind = Literal["exact", "sampled", "method"]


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


class Backend(Protocol):
    """`parameters` are the real tensors that may move now. The list changes when a layer is frozen or a group is added.

    Whatever may call the closures is called with gradients and autocast off.
    """

    def step(self, parameters: list[Tensor], optimizer_step: Callable[[], object]) -> bool:
        """One step from the gradients in `.grad`, which are finite, may be sparse or None, and may be changed.

        They are those of a loss to minimize, with any L2 weight decay added. `optimizer_step()` runs the wrapped
        optimizer. True if the step is known to have removed nearly all of the violation, however large that was.
        """

    def finish(self, parameters: list[Tensor]) -> None:
        """Put the final point into the parameters."""

    def report(self) -> Report:
        """The last values and multipliers."""

    def state_dict(self) -> StateDict:
        """Tensors and plain values only, so that `torch.load` takes it with `weights_only`. Later steps leave it be.

        Its keys are spelled out, and are part of the checkpoint's format.
        """

    def load_state_dict(self, state: StateDict, parameters: list[Tensor]) -> None:
        """Into a new backend. Raises InputError if the state does not fit. Its tensors may be on any device."""

    def tracked_parameters(self) -> list[Tensor]:
        """Those that its state belongs to, which a pickle holds beside the state."""

    def restore(self, state: StateDict, tracked: list[Tensor]) -> None:
        """From a pickle, into a new backend. It must not call the closures, whose model may be incomplete as yet."""
