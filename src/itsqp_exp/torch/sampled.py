"""The keeper for constraints that hold in the mean over minibatches.

The wrapped optimizer steps along g + J'y, where J is the minibatch's and y comes from earlier ones, so the direction is
unbiased. The iterates then scatter about the solution, and the final point is their average.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from itsqp_exp.errors import InputError
from itsqp_exp.torch.closures import Closures
from itsqp_exp.torch.keeper import ConstraintWarning, Report
from itsqp_exp.torch.sampled_batch import Batch, Slopes, at_least_single, flat, norm
from itsqp_exp.torch.sampled_estimates import FEWEST_SAMPLES, Estimates, share_of_step
from itsqp_exp.torch.sampled_multipliers import SLOW_FORGETTING, Multipliers

CLEARLY = 4.0  # Standard errors. Noise alone then raises the alarm for one constraint in 15,000.
# The feedback holds the mean of the samples within its noise of the target. A row has not settled if that mean is off
# by this many times the noise, and the value by this many standard errors, which a drift inflates.
UNSETTLED_NOISES, UNSETTLED_ERRORS = 3.0, 2.0


def _write(x: Tensor, parameters: list[Tensor]) -> None:
    for tensor, part in zip(parameters, x.split([tensor.numel() for tensor in parameters]), strict=True):
        tensor.copy_(part.view(tensor.shape))


def _add_to_gradients(parameters: list[Tensor], force: Slopes) -> None:
    for tensor, part in zip(parameters, force, strict=True):
        if part is not None and tensor.grad is None:
            tensor.grad = part.clone()  # autograd may return a view, with one entry standing for many.
        elif part is not None:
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


class Path:
    """What is remembered of the iterates, each as one flat vector."""

    def __init__(self, x: Tensor) -> None:
        self.average, self.last_move, self.mean_force = x.clone(), torch.zeros_like(x), torch.zeros_like(x)


class SampledKeeper:
    """`steps` is not used: no part of the method depends on the length of the run."""

    def __init__(self, closures: Closures, steps: int | None = None, **options: Any) -> None:
        if options:
            raise InputError(f"sampled=True has no settings; leave out {', '.join(options)}.")
        self._closures = closures
        self._parameters: list[Tensor] = []  # Those that are averaged. A checkpoint knows only their shapes.
        self._shapes: list[list[int]] = []
        self._steps, self._epsilon = 0, 0.0
        self._is_inequality = torch.zeros(0, dtype=torch.bool)
        nothing = torch.zeros(0)
        self._path, self._estimates, self._multipliers = Path(nothing), Estimates(nothing), Multipliers(nothing)

    def _parts(self) -> dict[str, Any]:
        return {"path": self._path, "estimates": self._estimates, "multipliers": self._multipliers}

    def _follows(self, parameters: list[Tensor]) -> bool:
        """Whether the average is that of these parameters."""
        if not self._parameters and self._shapes == [list(tensor.shape) for tensor in parameters]:
            self._parameters = parameters
        return list(map(id, parameters)) == list(map(id, self._parameters))

    def _prepare(self, batch: Batch, parameters: list[Tensor], x: Tensor) -> None:
        if not self._steps:
            batch.check(self._closures().values)
            _warn_if_distributed()
            self._multipliers = Multipliers(batch.values)
        elif batch.is_inequality.tolist() != self._is_inequality.tolist():
            raise InputError(
                f"The closures returned {len(batch.values)} values, but earlier steps had {len(self._is_inequality)}"
                " of the same kinds. Return each constraint's mean over the minibatch, and NaN for one that is missing."
            )
        self._is_inequality = batch.is_inequality
        self._epsilon = max(torch.finfo(tensor.dtype).eps for tensor in parameters)
        if not self._steps or not self._follows(parameters):  # A frozen layer fits only the iterates since it froze.
            self._parameters, self._shapes = parameters, [list(tensor.shape) for tensor in parameters]
            self._path, self._estimates = Path(x), Estimates(batch.values)
        for part, like in ((self._path, x), (self._estimates, batch.values), (self._multipliers, batch.values)):
            for name, value in vars(part).items():  # After a checkpoint, or model.to().
                if value.is_floating_point() and (value.device, value.dtype) != (like.device, like.dtype):
                    setattr(part, name, value.to(like))

    def _sample_at_average(self, parameters: list[Tensor], x: Tensor) -> Tensor:
        try:
            _write(self._path.average, parameters)
            return at_least_single(self._closures().values.detach())
        finally:
            _write(x, parameters)

    def step(self, parameters: list[Tensor], propose: Callable[[], Any]) -> None:
        batch, x = Batch(self._closures, parameters), flat(parameters)
        self._prepare(batch, parameters, x)
        path, estimates, multipliers = self._path, self._estimates, self._multipliers
        y = multipliers.current(batch.is_inequality)
        force = batch.force(y)
        multipliers.measure_rows(batch, self._steps + 1)
        at_average = self._sample_at_average(parameters, x)
        if at_average.shape != y.shape:
            raise InputError("The closures must return the same number of values at each call; use NaN for a gap.")

        gradient = norm([tensor.grad for tensor, part in zip(parameters, force, strict=True) if part is not None], y)
        path.mean_force.lerp_(batch.flat(force), SLOW_FORGETTING)
        _add_to_gradients(parameters, force)
        propose()

        self._steps += 1
        move = flat(parameters).sub_(x)
        multipliers.measure_step(gradient, move, path.last_move)
        estimates.add(batch.values, at_average, y)
        multipliers.update(batch, estimates, path.mean_force.norm().to(y))
        path.average.lerp_(x, share_of_step(int(estimates.count)))
        path.last_move = move

    def finish(self, parameters: list[Tensor]) -> None:
        if not self._steps:
            return
        if not self._follows(parameters) and not self._parameters:
            raise InputError(
                "state_dict is from other parameters; freeze the layers that were frozen when it was saved."
            )
        _write(self._path.average, self._parameters)
        if complaint := self._complaint():
            warnings.warn(complaint, ConstraintWarning, stacklevel=3)

    def _complaint(self) -> str:
        values, errors = self._estimates.values(), self._standard_errors()
        missed = values.clamp(min=0).where(self._is_inequality, values.abs())
        if (is_missed := missed > CLEARLY * errors).any():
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
        rounding = self._epsilon * float(self._path.average.abs().max()) if self._steps else 0.0
        return self._estimates.standard_errors().maximum(rounding * self._multipliers.slopes())

    def report(self) -> Report:
        """At the average, which `finish` puts into the parameters. It has no entries before the first step."""
        estimates, errors = self._estimates, self._standard_errors()
        return Report(estimates.values(), estimates.multipliers.clone(), self._is_inequality.clone(), errors)

    def state_dict(self) -> dict[str, Any]:
        tensors = {
            key: {name: value.clone() for name, value in vars(part).items()} for key, part in self._parts().items()
        }
        plain = {"steps": self._steps, "shapes": self._shapes, "epsilon": self._epsilon}
        return tensors | plain | {"is_inequality": self._is_inequality.clone()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        parts = self._parts()
        if state.keys() != self.state_dict().keys() or any(state[k].keys() != vars(parts[k]).keys() for k in parts):
            raise InputError("state_dict is not from an optimizer with sampled=True in this release.")
        for key, part in parts.items():
            vars(part).update({name: value.clone() for name, value in state[key].items()})
        self._steps, self._shapes, self._epsilon = state["steps"], state["shapes"], state["epsilon"]
        self._parameters, self._is_inequality = [], state["is_inequality"].clone()
