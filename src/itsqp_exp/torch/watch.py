"""Warns of constraints that are missed, or that are random though they were not declared so."""

import inspect
import math
import traceback
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from itsqp_exp.torch.closures import Closures, name_of, thawed
from itsqp_exp.torch.exact import ExactKeeper
from itsqp_exp.torch.keeper import ConstraintWarning
from itsqp_exp.torch.products import Products
from itsqp_exp.torch.units import Units, measure
from itsqp_exp.torch.vectors import Parts, assign, length

PERIOD, BURST = 100, 6  # In each period, the first few steps are watched for randomness.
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


class Watch:
    """Changes nothing in a run, so checkpoints leave it out."""

    def __init__(self, closures: Closures) -> None:
        self.closures, self.count = closures, 0
        self.is_random = self.is_stuck = False
        self.last: tuple[Tensor, float] | None = None  # The values and the parameters' length, after a step.
        self.changes: list[Tensor] = []  # Of the values, from then to the next step.
        self.largest, self.least_excess, self.strikes = 0.0, math.inf, 0

    def _values(self) -> Tensor:
        return self.closures().values.detach().clone()

    def _note_size(self, parameters: Parts) -> None:
        self.largest = max(self.largest, length(parameters) / math.sqrt(sum(map(torch.numel, parameters)) or 1))

    def _measure(self, parameters: Parts) -> tuple[Products, Units]:
        """Where the solution is 0, only the size that the parameters once had tells what is small."""
        self._note_size(parameters)
        least_size = self.largest * min(torch.finfo(tensor.dtype).eps for tensor in parameters)
        return measure(self.closures, parameters, torch.Generator(parameters[0].device), least_size=least_size)

    def _judge(self, parameters: Parts, changes: list[Tensor]) -> None:
        """One change shows randomness if it came at once. Between steps it takes both signs, unlike a moving target."""
        tolerances = self._measure(parameters)[1].tolerances
        if any(change.shape != tolerances.shape for change in changes):
            return
        stacked = torch.stack(changes)
        rose, fell = (stacked > tolerances).any(0), (stacked < -tolerances).any(0)
        if (rose | fell if len(changes) == 1 else rose & fell).any():
            self._warn_of_randomness()

    def _warn_of_randomness(self) -> None:
        self.is_random = True
        _warn(RANDOM)

    def before_step(self, parameters: Parts) -> None:
        if self.is_random or self.count % PERIOD > BURST:
            return
        values = self._values()
        if self.count % PERIOD == 0:
            self._note_size(parameters)
            self.changes, again = [], self._values()
            if not torch.equal(again, values):
                self._judge(parameters, [again - values])
        elif self.last and self.last[0].shape == values.shape and not torch.equal(values, self.last[0]):
            if self.last[1] == length(parameters):  # Else the user has changed them.
                self.changes.append(values - self.last[0])
            if len(self.changes) > 1:
                self._judge(parameters, self.changes)
        self.last = None

    def after_step(self, parameters: Parts, everything: Callable[[], Parts], has_arrived: bool) -> None:
        """`has_arrived` says that the step removed nearly all of the violation, however large that was.

        `everything()` gives the frozen parameters too.
        """
        if not self.is_random and self.count % PERIOD < BURST:
            self.last = self._values(), length(parameters)
        self.count += 1
        if not (self.is_stuck or self.is_random) and (self.count in FIRST_CHECKS or self.count % PERIOD == 0):
            excess, words = (0.0, "") if has_arrived else self._worst(parameters, everything(), FAR)
            self.strikes = self.strikes + 1 if excess > max(1.0, self.least_excess / 2) else 0
            self.least_excess = math.inf if excess <= 1 else min(excess, self.least_excess)
            if self.strikes >= PATIENCE and self._can_return(parameters, everything()):
                self.strikes, self.least_excess = 0, math.inf
            elif self.strikes >= PATIENCE:
                self.is_stuck = True
                _warn(f"After {self.count} steps, {words}")

    def _can_return(self, parameters: Parts, everything: Parts) -> bool:
        """Long steps can keep a run off constraints that are within reach. A pull that is then undone tells."""
        here = [tensor.clone() for tensor in parameters]
        try:
            ExactKeeper(self.closures).finish(parameters)
            return self._worst(parameters, everything, FAR)[0] <= 1
        except FloatingPointError:
            return False
        finally:
            assign(parameters, here)

    def at_end(self, parameters: Parts, everything: Parts) -> None:
        excess, words = self._worst(parameters or [torch.zeros(1, requires_grad=True)], everything, 0.0)
        if excess > 1:
            _warn(f"At the final point, {words}")

    def _with_frozen(self, units: Units, everything: Parts) -> Units:
        """A frozen parameter has rounding errors too."""
        try:
            with thawed(everything):
                tensors = [tensor for tensor in everything if tensor.requires_grad]
                whole = measure(self.closures, tensors, torch.Generator(tensors[0].device))[1]
        except (FloatingPointError, RuntimeError):  # It may have been frozen because it has no derivative.
            return units
        return Units(units.weights, units.scales.maximum(whole.scales), max(units.epsilon, whole.epsilon))

    def _worst(self, parameters: Parts, everything: Parts, share: float) -> tuple[float, str]:
        """The largest violation over what is allowed, which is rounding error or this share of the row's scale."""
        try:
            at, units = self._measure(parameters)
        except FloatingPointError:
            return math.inf, "the constraints or their derivatives are not finite."
        is_inequality = at.evaluated.is_inequality
        missed = at.values.clamp(min=0).where(is_inequality, at.values.abs())
        at.release()

        def excess_in(units: Units) -> Tensor:
            return (missed / units.tolerances.maximum(share * units.scales)).where(missed > 0, 0.0)

        excess = excess_in(units)
        if excess.max() > 1 and {*map(id, everything)} != {*map(id, parameters)}:
            excess = excess_in(self._with_frozen(units, everything))
        row = int(missed.where(excess > 1, 0.0).argmax())
        if self.is_random:
            cause = "They are random; see sampled=True."
        elif not units.scales[row] > 0:
            cause = "No parameter that may move changes it here. Unfreeze one, or start elsewhere."
        else:
            cause = CAUSES
        return float(excess.max()), (
            f"{int((excess > 1).sum())} of {len(excess)} constraints are not met: "
            f"{name_of(row, is_inequality)} is off by {float(missed[row]):.3g}. {cause}"
        )
