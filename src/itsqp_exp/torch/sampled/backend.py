"""The backend for constraints that hold in the mean over minibatches.

The wrapped optimizer steps along g + J'y, where J is the minibatch's and y comes from earlier ones, so the direction is
unbiased. The iterates then scatter about the solution, and the final point is their average.
"""

import warnings
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import StateDict

from itsqp_exp.errors import InputError
from itsqp_exp.torch.backend import ConstraintWarning, Report
from itsqp_exp.torch.closures import ConstraintClosures
from itsqp_exp.torch.sampled.estimates import FEWEST_SAMPLES, ConstraintEstimates, share_of_step
from itsqp_exp.torch.sampled.multipliers import SLOW_FORGETTING, MultiplierController
from itsqp_exp.torch.sampled.sample import ConstraintSample, Gradients, at_least_single, flat, norm
from itsqp_exp.torch.sampled.state import TensorState

SIGNIFICANT = 4.0  # Standard errors. Noise alone then gives a warning for one constraint in 15,000.
# The controller holds the mean of the samples within its noise of the target. A row has not settled if that mean is off
# by this many times the noise, and the value by this many standard errors, which a drift inflates.
UNSETTLED_NOISES, UNSETTLED_ERRORS = 3.0, 2.0


def _write(x: Tensor, parameters: list[Tensor]) -> None:
    for tensor, part in zip(parameters, x.split([tensor.numel() for tensor in parameters]), strict=True):
        tensor.copy_(part.view(tensor.shape))


def _add_to_gradients(parameters: list[Tensor], term: Gradients) -> None:
    for tensor, part in zip(parameters, term, strict=True):
        if part is None:
            continue
        if tensor.grad is None:
            tensor.grad = part.clone()  # autograd may return a view, with one entry standing for many.
        else:
            tensor.grad = part + tensor.grad if tensor.grad.is_sparse else tensor.grad.add_(part)


def _warn_if_distributed() -> None:
    if (
        torch.distributed.is_available()
        and torch.distributed.is_initialized()
        and torch.distributed.get_world_size() > 1
    ):
        warnings.warn(
            "sampled=True does not share its samples between processes, so copies of one model will drift apart. "
            "Train in one process.",
            ConstraintWarning,
            stacklevel=2,
        )


class IterateHistory(TensorState):
    """The average of the iterates, the last step, and the running mean of J'y, each as one flat vector."""

    SAVED: ClassVar = {"average": "average", "last_step": "last_step", "mean_constraint_term": "mean_term"}

    def __init__(self, x: Tensor) -> None:
        self.average, self.last_step, self.mean_term = x.clone(), torch.zeros_like(x), torch.zeros_like(x)

    def add_term(self, term: Tensor) -> None:
        self.mean_term.lerp_(term, SLOW_FORGETTING)

    def add_step(self, x: Tensor, step: Tensor, count: int) -> None:
        """x is where the step began, and the newest of `count` iterates."""
        self.average.lerp_(x, share_of_step(count))
        self.last_step = step


class SampledBackend:
    """No part of the method depends on the length of the run."""

    def __init__(self, closures: ConstraintClosures) -> None:
        self._closures = closures
        self._parameters: list[Tensor] = []  # Those that are averaged. A checkpoint knows only their shapes.
        self._shapes: list[list[int]] = []
        self._steps, self._epsilon = 0, 0.0
        self._is_inequality = torch.zeros(0, dtype=torch.bool)
        nothing = torch.zeros(0)
        self._history, self._estimates = IterateHistory(nothing), ConstraintEstimates(nothing)
        self._controller = MultiplierController(nothing)

    def _tracks(self, parameters: list[Tensor]) -> bool:
        """Whether the average is that of these parameters."""
        if not self._parameters and self._shapes == [list(tensor.shape) for tensor in parameters]:
            self._parameters = parameters
        return list(map(id, parameters)) == list(map(id, self._parameters))

    def _prepare(self, sample: ConstraintSample, parameters: list[Tensor], x: Tensor) -> None:
        if not self._steps:
            sample.check(self._closures().values)
            _warn_if_distributed()
            self._controller = MultiplierController(sample.values)
        elif sample.is_inequality.tolist() != self._is_inequality.tolist():
            raise InputError(
                f"The closures returned {len(sample.values)} values, but earlier steps had {len(self._is_inequality)}"
                " of the same kinds. Return each constraint's mean over the minibatch, and NaN for one that is missing."
            )
        self._is_inequality = sample.is_inequality
        self._epsilon = max(torch.finfo(tensor.dtype).eps for tensor in parameters)
        if not self._steps or not self._tracks(parameters):  # Older iterates do not fit a frozen layer.
            self._parameters, self._shapes = parameters, [list(tensor.shape) for tensor in parameters]
            self._history, self._estimates = IterateHistory(x), ConstraintEstimates(sample.values)
        self._history.convert_to(x)
        self._estimates.convert_to(sample.values)
        self._controller.convert_to(sample.values)

    def _sample_at_average(self, parameters: list[Tensor], x: Tensor) -> Tensor:
        try:
            _write(self._history.average, parameters)
            return at_least_single(self._closures().values.detach())
        finally:
            _write(x, parameters)

    def step(self, parameters: list[Tensor], optimizer_step: Callable[[], object]) -> bool:
        sample, x = ConstraintSample(self._closures, parameters), flat(parameters)
        self._prepare(sample, parameters, x)
        history, estimates, controller = self._history, self._estimates, self._controller
        y = controller.current(sample.is_inequality)
        term = sample.transpose_times(y)
        controller.measure_rows(sample, self._steps + 1)
        at_average = self._sample_at_average(parameters, x)
        if at_average.shape != y.shape:
            raise InputError("The closures must return the same number of values at each call; use NaN for a gap.")

        gradient = norm([tensor.grad for tensor, part in zip(parameters, term, strict=True) if part is not None], y)
        history.add_term(sample.flat(term))
        _add_to_gradients(parameters, term)
        optimizer_step()

        self._steps += 1
        step = flat(parameters).sub_(x)
        controller.measure_step(gradient, step, history.last_step)
        estimates.add(sample.values, at_average, y)
        controller.update(sample, estimates, history.mean_term.norm().to(y))
        history.add_step(x, step, int(estimates.count))
        return False

    def finish(self, parameters: list[Tensor]) -> None:
        if not self._steps:
            return
        if not self._tracks(parameters) and not self._parameters:
            raise InputError(
                "state_dict is from other parameters; freeze the layers that were frozen when it was saved."
            )
        _write(self._history.average, self._parameters)
        if message := self._warning():
            warnings.warn(message, ConstraintWarning, stacklevel=3)

    def _warning(self) -> str:
        values, errors = self._estimates.values(), self._standard_errors()
        missed = values.clamp(min=0).where(self._is_inequality, values.abs())
        if (is_missed := missed > SIGNIFICANT * errors).any():
            worst = int((missed / errors).where(is_missed, 0).argmax())
            return (
                f"{int(is_missed.sum())} of {len(values)} sampled constraints do not hold: number {worst} is "
                f"{values[worst]:.3g} with a standard error of {errors[worst]:.2g}. Train for longer or at another "
                "learning rate, and check that the constraints can all hold together."
            )
        if len(unknown := (~errors.isfinite()).nonzero()):
            return (
                f"Whether sampled constraint number {int(unknown[0])} holds is unknown: it had a value in fewer than "
                f"{FEWEST_SAMPLES} of the steps that count. Train for longer, or use larger minibatches if it was NaN."
            )
        lag = (self._estimates.mean + self._estimates.offset()) * values.sign()
        is_unsettled = (lag > UNSETTLED_NOISES * self._estimates.noise()) & (missed > UNSETTLED_ERRORS * errors)
        if is_unsettled.any():
            worst = int((missed / errors).where(is_unsettled, 0).argmax())
            return (
                f"{int(is_unsettled.sum())} of {len(values)} sampled constraints have not settled: number {worst} is "
                f"{values[worst]:.3g} with a standard error of {errors[worst]:.2g}. Train for longer. For a rare "
                "group, let the closure draw its own minibatch from that group."
            )
        return ""

    def _standard_errors(self) -> Tensor:
        """No less than the effect of rounding a parameter."""
        rounding = self._epsilon * float(self._history.average.abs().max()) if self._steps else 0.0
        return self._estimates.standard_errors().maximum(rounding * self._controller.row_norms())

    def report(self) -> Report:
        """At the average, which `finish` puts into the parameters. It has no entries before the first step."""
        estimates, errors = self._estimates, self._standard_errors()
        return Report(estimates.values(), estimates.multipliers.clone(), self._is_inequality.clone(), errors)

    def state_dict(self) -> StateDict:
        return {
            "steps": self._steps,
            "shapes": self._shapes,
            "epsilon": self._epsilon,
            "is_inequality": self._is_inequality.clone(),
            "history": self._history.state_dict(),
            "estimates": self._estimates.state_dict(),
            "controller": self._controller.state_dict(),
        }

    def load_state_dict(self, state: StateDict, parameters: list[Tensor]) -> None:
        """The state tells the shapes of the parameters that were averaged, which need not be those that move now."""
        try:
            self.restore(state, [])
        except KeyError as error:
            raise InputError(f"state_dict is not from an optimizer with sampled=True: it lacks {error}.") from None

    def tracked_parameters(self) -> list[Tensor]:
        return self._parameters

    def restore(self, state: StateDict, tracked: list[Tensor]) -> None:
        self._steps, self._shapes, self._epsilon = state["steps"], state["shapes"], state["epsilon"]
        self._parameters, self._is_inequality = tracked, state["is_inequality"].clone()
        self._history.load_state_dict(state["history"])
        self._estimates.load_state_dict(state["estimates"])
        self._controller.load_state_dict(state["controller"])
