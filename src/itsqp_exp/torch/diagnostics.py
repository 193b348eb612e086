"""Warns of constraints that are missed, or that are random though they were not declared so."""

import inspect
import math
import traceback
import warnings
from collections.abc import Callable

import torch
from torch import Tensor
from torch.optim.optimizer import StateDict

from itsqp_exp.torch.backend import ConstraintWarning
from itsqp_exp.torch.closures import ConstraintClosures, name_of, unfrozen
from itsqp_exp.torch.exact.backend import ExactBackend
from itsqp_exp.torch.exact.linearization import LinearizedConstraints
from itsqp_exp.torch.exact.scaling import RowScaling, estimate_scaling
from itsqp_exp.torch.vectors import assign, length

PERIOD, RANDOMNESS_CHECKS = 100, 6  # In each period, the first few steps are checked for randomness.
FIRST_CHECKS = (10, 25, 50)  # Steps after which the violation is checked, and then after each period.
# A run is stuck if it is this far off, as a share of the constraints' scales, and that has twice failed to halve.
FAR, PATIENCE = 1e-3, 2
RANDOM = (
    "The constraints are random: their values change while the parameters do not. They are being met on each sample, "
    "which biases the result. For a mean over minibatches, pass sampled=True. For Dropout, call the model in eval mode "
    "inside the closure."
)
CAUSES = (
    "They may contradict each other, be out of reach from this start, or need more precision. "
    "Otherwise take more steps, or shorter ones."
)


def _warn(message: str) -> None:
    """At the user's line, past this package's frames and torch's wrappers."""
    modules = (str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(inspect.currentframe()))
    level = next((k for k, name in enumerate(modules, 1) if not name.startswith(("itsqp_exp.", "torch."))), 1)
    warnings.warn(message, ConstraintWarning, stacklevel=level)


class Diagnostics:
    """Changes nothing in a run, so checkpoints leave it out. A pickle keeps it, so that no warning is repeated."""

    def __init__(self, closures: ConstraintClosures) -> None:
        self._closures, self._steps = closures, 0
        self._is_random = self._is_stuck = False
        self._last: tuple[Tensor, float] | None = None  # The values and the parameters' length, after a step.
        self._changes: list[Tensor] = []  # Of the values, from then to the next step.
        self._largest_size, self._least_excess, self._stalls = 0.0, math.inf, 0

    def _values(self) -> Tensor:
        return self._closures().values.detach().clone()

    def _record_size(self, parameters: list[Tensor]) -> None:
        self._largest_size = max(
            self._largest_size, length(parameters) / math.sqrt(sum(map(torch.numel, parameters)) or 1)
        )

    def _estimate_scaling(self, parameters: list[Tensor]) -> tuple[LinearizedConstraints, RowScaling]:
        """Where the solution is 0, only the size that the parameters once had tells what is small."""
        self._record_size(parameters)
        least_size = self._largest_size * min(torch.finfo(tensor.dtype).eps for tensor in parameters)
        return estimate_scaling(
            self._closures, parameters, torch.Generator(parameters[0].device), least_size=least_size
        )

    def _test_for_randomness(self, parameters: list[Tensor], changes: list[Tensor]) -> None:
        """A single change, between two calls in a row, shows it. Changes between steps must take both signs.

        Those of one sign may come from a target that the user moves.
        """
        tolerances = self._estimate_scaling(parameters)[1].tolerances
        if any(change.shape != tolerances.shape for change in changes):
            return
        stacked = torch.stack(changes)
        rose, fell = (stacked > tolerances).any(0), (stacked < -tolerances).any(0)
        if (rose | fell if len(changes) == 1 else rose & fell).any():
            self._warn_of_randomness()

    def _warn_of_randomness(self) -> None:
        self._is_random = True
        _warn(RANDOM)

    def before_step(self, parameters: list[Tensor]) -> None:
        if self._is_random or self._steps % PERIOD > RANDOMNESS_CHECKS:
            return
        values = self._values()
        if self._steps % PERIOD == 0:
            self._record_size(parameters)
            self._changes, again = [], self._values()
            if not torch.equal(again, values):
                self._test_for_randomness(parameters, [again - values])
        elif self._last and self._last[0].shape == values.shape and not torch.equal(values, self._last[0]):
            if self._last[1] == length(parameters):  # Else the user has changed them.
                self._changes.append(values - self._last[0])
            if len(self._changes) > 1:
                self._test_for_randomness(parameters, self._changes)
        self._last = None

    def after_step(
        self, parameters: list[Tensor], all_parameters: Callable[[], list[Tensor]], is_restored: bool
    ) -> None:
        """`is_restored` says that the step removed nearly all of the violation, however large that was.

        `all_parameters()` gives the frozen parameters too.
        """
        if not self._is_random and self._steps % PERIOD < RANDOMNESS_CHECKS:
            self._last = self._values(), length(parameters)
        self._steps += 1
        if not (self._is_stuck or self._is_random) and (self._steps in FIRST_CHECKS or self._steps % PERIOD == 0):
            excess, message = (0.0, "") if is_restored else self._largest_violation(parameters, all_parameters(), FAR)
            self._stalls = self._stalls + 1 if excess > max(1.0, self._least_excess / 2) else 0
            self._least_excess = math.inf if excess <= 1 else min(excess, self._least_excess)
            if self._stalls >= PATIENCE and self._can_be_restored(parameters, all_parameters()):
                self._stalls, self._least_excess = 0, math.inf
            elif self._stalls >= PATIENCE:
                self._is_stuck = True
                _warn(f"After {self._steps} steps, {message}")

    def _can_be_restored(self, parameters: list[Tensor], all_parameters: list[Tensor]) -> bool:
        """Long steps can keep a run off constraints that are within reach. A trial restoration tells."""
        start = [tensor.clone() for tensor in parameters]
        try:
            ExactBackend(self._closures).finish(parameters)
            return self._largest_violation(parameters, all_parameters, FAR)[0] <= 1
        except FloatingPointError:
            return False
        finally:
            assign(parameters, start)

    def at_end(self, parameters: list[Tensor], all_parameters: list[Tensor]) -> None:
        excess, message = self._largest_violation(
            parameters or [torch.zeros(1, requires_grad=True)], all_parameters, 0.0
        )
        if excess > 1:
            _warn(f"At the final point, {message}")

    def _with_frozen(self, scaling: RowScaling, all_parameters: list[Tensor]) -> RowScaling:
        """A frozen parameter has rounding errors too."""
        try:
            with unfrozen(all_parameters):
                tensors = [tensor for tensor in all_parameters if tensor.requires_grad]
                unfrozen_scaling = estimate_scaling(self._closures, tensors, torch.Generator(tensors[0].device))[1]
        except (FloatingPointError, RuntimeError):  # It may have been frozen because it has no derivative.
            return scaling
        return RowScaling(
            scaling.weights,
            scaling.scales.maximum(unfrozen_scaling.scales),
            max(scaling.epsilon, unfrozen_scaling.epsilon),
        )

    def _largest_violation(
        self, parameters: list[Tensor], all_parameters: list[Tensor], share: float
    ) -> tuple[float, str]:
        """The largest violation over what is allowed, which is rounding error or this share of the row's scale."""
        try:
            point, scaling = self._estimate_scaling(parameters)
        except FloatingPointError:
            return math.inf, "the constraints or their derivatives are not finite."
        is_inequality = point.evaluated.is_inequality
        missed = point.values.clamp(min=0).where(is_inequality, point.values.abs())
        point.release()

        def excess_in(scaling: RowScaling) -> Tensor:
            return (missed / scaling.tolerances.maximum(share * scaling.scales)).where(missed > 0, 0.0)

        excess = excess_in(scaling)
        if excess.max() > 1 and {*map(id, all_parameters)} != {*map(id, parameters)}:
            excess = excess_in(self._with_frozen(scaling, all_parameters))
        row = int(missed.where(excess > 1, 0.0).argmax())
        if self._is_random:
            cause = "They are random; see sampled=True."
        elif not scaling.scales[row] > 0:
            cause = "No parameter that may move changes it here. Unfreeze one, or start elsewhere."
        else:
            cause = CAUSES
        return float(excess.max()), (
            f"{int((excess > 1).sum())} of {len(excess)} constraints are not met: "
            f"{name_of(row, is_inequality)} is off by {float(missed[row]):.3g}. {cause}"
        )

    def state_dict(self) -> StateDict:
        return {
            "steps": self._steps,
            "is_random": self._is_random,
            "is_stuck": self._is_stuck,
            "largest_size": self._largest_size,
            "least_excess": self._least_excess,
            "stalls": self._stalls,
        }

    def load_state_dict(self, state: StateDict) -> None:
        self._steps, self._is_random, self._is_stuck = state["steps"], state["is_random"], state["is_stuck"]
        self._largest_size, self._least_excess = state["largest_size"], state["least_excess"]
        self._stalls = state["stalls"]
