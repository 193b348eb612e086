"""The interface that torch sees: groups, closures, checkpoints and copies. A backend does the mathematics."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar, overload

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT, StateDict

from itsqp_exp.compatibility.checkpoints import upgrade_checkpoint
from itsqp_exp.compatibility.pickles import upgrade_pickle
from itsqp_exp.errors import InputError
from itsqp_exp.solvers.method import Method
from itsqp_exp.torch.backend import Backend, Kind, Report
from itsqp_exp.torch.checkpoints import FORMAT
from itsqp_exp.torch.choice import NO_RATE, BackendChoice, require_real
from itsqp_exp.torch.closures import Closure, ConstraintClosures, without_autograd_or_autocast
from itsqp_exp.torch.copying import pack, unpack
from itsqp_exp.torch.default_optimizer import ScaledAdam
from itsqp_exp.torch.diagnostics import Diagnostics
from itsqp_exp.torch.exact.backend import ExactBackend
from itsqp_exp.torch.gradients import all_finite, as_minimization

KEY = "itsqp_exp"
INNER = "inner"  # Under KEY: what a wrapped ConstrainedOptimizer has there.
Loss = TypeVar("Loss")


def _of_wrapped(name: str) -> Any:
    """A property that stands in for an attribute of the base class, whose type it keeps."""
    return property(
        lambda self: getattr(self.wrapped, name), lambda self, value: setattr(self.wrapped, name, value), doc=name
    )


def _needs_closure(optimizer: Optimizer) -> bool:
    """As L-BFGS does, which evaluates the loss at points of its own."""
    closure = inspect.signature(type(optimizer).step).parameters.get("closure")
    return closure is not None and closure.default is closure.empty


class ConstrainedOptimizer(Optimizer):
    """Minimizes the loss whose gradient `backward()` has left in the parameters, subject to constraints.

    params:       a torch optimizer, which then proposes the steps; or parameters, or groups of them.
    constraints:  a closure with no arguments whose values are kept at 0. It returns a tensor, or a list or dict.
    inequalities: the same, for values that are kept at or below 0.
    steps:        the number of steps planned. It is needed if `params` is not an optimizer and no `lr` is given.
    sampled:      the closures are random, as on a minibatch, and it is their means that are constrained.
    method:       a method of the sweeps that takes one gradient a step. Left alone, a small problem whose tensors are
                  of like sizes gets `auto`'s projected gradient algorithm, and any other gets Adam.
    options:      the method's parameters, or Adam's.

    Call `finish()` after the last step. Bad input raises InputError, and constraints that are missed or turn out to be
    random give a ConstraintWarning.
    """

    param_groups, state, defaults = _of_wrapped("param_groups"), _of_wrapped("state"), _of_wrapped("defaults")
    _kind: Kind
    _backend: Backend

    def __init__(
        self,
        params: Optimizer | ParamsT,
        constraints: Closure | None = None,
        steps: int | None = None,
        method: str | type[Method] = "auto",
        *,
        inequalities: Closure | None = None,
        sampled: bool = False,
        **options: object,
    ) -> None:
        closures = ConstraintClosures(constraints, inequalities)
        choice = BackendChoice(closures, steps, method, sampled, options, wraps=isinstance(params, Optimizer))
        self._set_up(choice, choice.optimizer(params))
        if sampled and self._needs_closure:
            raise InputError(f"{type(self.wrapped).__name__} needs exact values; with sampled=True use Adam or SGD.")
        require_real(self._all_parameters())
        with without_autograd_or_autocast():
            self._kind = "sampled"
            if not sampled:
                self._kind = choice.first_kind(self.wrapped, self._movable(), closures.check(self._all_parameters()))
            self._backend = choice.started_backend(self._kind, self._movable())

    def _set_up(self, choice: BackendChoice, wrapped: Optimizer) -> None:
        self._choice, self.wrapped, self._needs_closure = choice, wrapped, _needs_closure(wrapped)
        self._diagnostics = None if choice.sampled else Diagnostics(choice.closures)
        super().__setstate__({})  # Makes the hooks. The base class's __init__ would make groups of its own too.

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.wrapped.add_param_group(param_group)
        try:
            require_real(self.param_groups[-1]["params"])
        except InputError:
            self.param_groups.pop()
            raise

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.wrapped.zero_grad(set_to_none)

    @contextmanager
    def _calling_closures(self) -> Iterator[None]:
        """The sampled backend checks the number of rows itself."""
        with (
            without_autograd_or_autocast(),
            nullcontext() if self._choice.sampled else self._choice.closures.same_rows(),
        ):
            yield

    def _all_parameters(self) -> list[Tensor]:
        return [tensor for group in self.param_groups for tensor in group["params"]]

    def _movable(self) -> list[Tensor]:
        """A rate of 0 freezes a group, unless it is that of all groups, as at the ends of a schedule."""
        groups = [group for group in self.param_groups if group.get("lr") != 0] or self.param_groups
        return [tensor for group in groups for tensor in group["params"] if tensor.requires_grad]

    def _switch_to_adam_if_needed(self) -> None:
        """A scheduler, or a group with a rate, can come after the backend was chosen."""
        if self._kind == "method" and not self._choice.suits_a_method(self.wrapped):
            if self._choice.names_method:
                raise InputError(NO_RATE)
            self._kind, self._backend = "exact", self._choice.backend("exact")

    @overload
    def step(self, closure: None = None) -> None: ...
    @overload
    def step(self, closure: Callable[[], Loss]) -> Loss: ...
    def step(self, closure: Callable[[], Any] | None = None) -> object:
        """One step. As in `torch.optim`, `closure` may compute the loss and call `backward()`.

        Raises FloatingPointError, and leaves the parameters as they were, if a gradient or a constraint is not finite.
        """
        if self._needs_closure and closure is None:
            raise InputError(f"{type(self.wrapped).__name__} needs step(closure), as it does without constraints.")
        with torch.enable_grad():
            loss = closure() if closure else None
        parameters = self._movable()
        gradients = [tensor.grad for tensor in parameters if tensor.grad is not None]
        if not gradients:
            if closure and loss is None:  # How Lightning skips a batch.
                return None
            raise InputError("No parameter has a gradient; call loss.backward() before step().")
        if not all_finite(gradients):
            raise FloatingPointError("The gradient is not finite; no step was taken.")
        self._switch_to_adam_if_needed()
        with self._calling_closures():
            if self._diagnostics:
                self._diagnostics.before_step(parameters)
            with as_minimization(self.wrapped):
                if self._needs_closure and closure:
                    assert isinstance(self._backend, ExactBackend)
                    with_gradients = torch.enable_grad()(closure)
                    is_restored = self._backend.step_with_closure(parameters, self.wrapped.step, with_gradients)
                else:
                    is_restored = self._backend.step(parameters, self.wrapped.step)
            if self._diagnostics:
                self._diagnostics.after_step(parameters, self._all_parameters, is_restored)
        return loss

    def finish(self) -> Report:
        """Put the final point into the parameters, and warn if it misses the constraints.

        Exact ones then hold to rounding error, and sampled ones to about their standard errors. A wrapped
        ConstrainedOptimizer is finished too, but the report is of this one's constraints.
        """
        inner = self.wrapped if isinstance(self.wrapped, ConstrainedOptimizer) else None
        if inner and not self._choice.sampled:  # An average must come before a restoration, which it would undo.
            inner.finish()
        with self._calling_closures():
            if parameters := self._movable():
                self._backend.finish(parameters)
            if self._diagnostics:
                self._diagnostics.at_end(parameters, self._all_parameters())
        if inner and self._choice.sampled:
            inner.finish()
        return self.report()

    def report(self) -> Report:
        """The constraints' values, their multipliers and the largest violation."""
        with without_autograd_or_autocast():
            return self._backend.report()

    def state_dict(self) -> StateDict:
        """Tensors and plain values only, so that `torch.load` takes it with `weights_only`."""
        wrapped, own = self.wrapped.state_dict(), self._backend.state_dict() | {"format": FORMAT, "kind": self._kind}
        return {**wrapped, KEY: own | ({INNER: wrapped[KEY]} if KEY in wrapped else {})}

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Also takes the checkpoints of earlier releases, and those of a wrapped optimizer on its own."""
        if KEY not in state_dict and self._choice.wraps:
            self.wrapped.load_state_dict(state_dict)
            return
        saved = upgrade_checkpoint(state_dict.get(KEY, {}))
        if saved["format"] > FORMAT:
            raise InputError("state_dict is from a later release; upgrade itsqp_exp.")
        kind = saved["kind"]
        if not self._choice.allows(kind) or (INNER in saved and not isinstance(self.wrapped, ConstrainedOptimizer)):
            raise InputError("state_dict is from another method; make the optimizer with the arguments that it had.")
        backend = self._choice.backend(kind)
        with without_autograd_or_autocast():
            backend.load_state_dict(saved, self._movable())
        if kind != "method":
            wrapped = {key: value for key, value in state_dict.items() if key != KEY}
            self.wrapped.load_state_dict(wrapped | ({KEY: saved[INNER]} if INNER in saved else {}))
        self._kind, self._backend = kind, backend

    def __getstate__(self) -> StateDict:
        """The arguments and the versioned state. It names no internal class, so renaming one cannot break a pickle."""
        choice = self._choice
        own = {
            "format": FORMAT,
            "optimizer": self.wrapped if choice.wraps else self.wrapped.__getstate__(),
            "constraints": pack(choice.closures.equalities),
            "inequalities": pack(choice.closures.inequalities),
            "steps": choice.steps,
            "method": choice.method,
            "sampled": choice.sampled,
            "options": choice.options,
            "kind": self._kind,
            "backend": self._backend.state_dict(),
            "tracked_parameters": self._backend.tracked_parameters(),
            "diagnostics": self._diagnostics and self._diagnostics.state_dict(),
        }
        return {KEY: own}

    def __setstate__(self, state: StateDict) -> None:
        """As in the base class, other entries become attributes, so that a subclass can add its own."""
        others = upgrade_pickle(state)
        self._restore(others.pop(KEY))
        super().__setstate__(others)

    def _restore(self, state: StateDict) -> None:
        if state["format"] > FORMAT:
            raise InputError("This optimizer was pickled by a later release; upgrade itsqp_exp.")
        closures = ConstraintClosures(unpack(state["constraints"]), unpack(state["inequalities"]))
        wraps = isinstance(state["optimizer"], Optimizer)
        choice = BackendChoice(closures, state["steps"], state["method"], state["sampled"], state["options"], wraps)
        self._set_up(choice, state["optimizer"] if wraps else ScaledAdam.from_state(state["optimizer"]))
        self._kind, self._backend = state["kind"], choice.backend(state["kind"])
        if state["backend"]:
            self._backend.restore(state["backend"], state["tracked_parameters"])
        if self._diagnostics and state["diagnostics"]:
            self._diagnostics.load_state_dict(state["diagnostics"])
