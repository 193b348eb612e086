"""The face that torch sees: groups, closures, checkpoints and copies. A keeper does the mathematics."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from itsqp_exp.compatibility.checkpoints import upgrade
from itsqp_exp.errors import InputError
from itsqp_exp.solvers.method import Method
from itsqp_exp.torch.checkpoints import FORMAT
from itsqp_exp.torch.choice import NO_RATE, Choice, require_real
from itsqp_exp.torch.closures import Closures, own_modes
from itsqp_exp.torch.exact import ExactKeeper
from itsqp_exp.torch.gradients import all_finite, as_minimization
from itsqp_exp.torch.keeper import Report
from itsqp_exp.torch.watch import Watch

KEY = "itsqp_exp"
INNER = "inner"  # Under KEY: what a wrapped ConstrainedOptimizer has there.
OWN_STATE = ("wrapped", "_choice", "_kind", "_keeper", "_watch", "_reevaluates")


def _of_wrapped(name: str) -> Any:
    return property(
        lambda self: getattr(self.wrapped, name), lambda self, value: setattr(self.wrapped, name, value), doc=name
    )


class ConstrainedOptimizer(torch.optim.Optimizer):
    """Minimizes the loss whose gradient `backward()` has left in the parameters, subject to constraints.

    params:       a torch optimizer, which then proposes the steps; or parameters, or groups of them.
    constraints:  a closure with no arguments whose values are kept at 0. It returns a tensor, or a list or dict.
    inequalities: the same, for values that are kept at or below 0.
    steps:        the number of steps planned. It is needed if `params` is not an optimizer and no `lr` is given.
    sampled:      the closures are random, as on a minibatch, and it is their means that are constrained.
    method:       a method of the sweeps that takes one gradient a step. Left alone, a small problem whose tensors are
                  of like sizes gets `auto`'s first-order search, and any other gets Adam.
    options:      the method's parameters, or Adam's.

    Call `finish()` after the last step. Bad input raises InputError, and constraints that are missed or turn out to be
    random give a ConstraintWarning.
    """

    param_groups, state, defaults = _of_wrapped("param_groups"), _of_wrapped("state"), _of_wrapped("defaults")

    def __init__(
        self,
        params: Any,
        constraints: Callable[[], Any] | None = None,
        steps: int | None = None,
        method: str | type[Method] = "auto",
        *,
        inequalities: Callable[[], Any] | None = None,
        sampled: bool = False,
        **options: Any,
    ) -> None:
        closures = Closures(constraints, inequalities)
        self._choice = Choice(closures, steps, method, sampled, options)
        self.wrapped = self._choice.optimizer(params)
        self.__setstate__({})  # Not the base class's __init__, which would make groups of its own.
        closure = inspect.signature(type(self.wrapped).step).parameters.get("closure")
        self._reevaluates = closure is not None and closure.default is closure.empty  # As L-BFGS does.
        if sampled and self._reevaluates:
            raise InputError(f"{type(self.wrapped).__name__} needs exact values; with sampled=True use Adam or SGD.")
        everything = self._everything()
        require_real(everything)
        with own_modes():
            self._kind, self._watch = "sampled", None
            if not sampled:
                self._kind = self._choice.first_kind(self.wrapped, self._movable(), closures.check(everything))
                self._watch = Watch(closures)
            self._keeper = self._choice.keeper(self._kind, self._movable())

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in OWN_STATE}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        super().__setstate__({})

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
    def _working(self) -> Iterator[None]:
        """The sampled keeper counts the rows itself."""
        with own_modes(), nullcontext() if self._choice.sampled else self._choice.closures.same_rows():
            yield

    def _everything(self) -> list[Tensor]:
        return [tensor for group in self.param_groups for tensor in group["params"]]

    def _movable(self) -> list[Tensor]:
        """A rate of 0 freezes a group, unless it is that of all groups, as at the ends of a schedule."""
        groups = [group for group in self.param_groups if group.get("lr") != 0] or self.param_groups
        return [tensor for group in groups for tensor in group["params"] if tensor.requires_grad]

    def _leave_method_if_asked(self) -> None:
        """A scheduler, or a group with a rate, can come after the choice was made."""
        if self._kind == "method" and not self._choice.is_plain(self.wrapped):
            if self._choice.names_method:
                raise InputError(NO_RATE)
            self._kind, self._keeper = "exact", self._choice.keeper("exact", [])

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One step. As in `torch.optim`, `closure` may compute the loss and call `backward()`.

        Raises FloatingPointError, and leaves the parameters as they were, if a gradient or a constraint is not finite.
        """
        if self._reevaluates and closure is None:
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
        self._leave_method_if_asked()
        with self._working():
            if self._watch:
                self._watch.before_step(parameters)
            with as_minimization(self.wrapped):
                if self._reevaluates:
                    assert isinstance(self._keeper, ExactKeeper)
                    self._keeper.search(parameters, self.wrapped.step, torch.enable_grad()(closure))
                else:
                    self._keeper.step(parameters, self.wrapped.step)
            if self._watch:
                has_arrived = isinstance(self._keeper, ExactKeeper) and self._keeper.has_arrived
                self._watch.after_step(parameters, self._everything, has_arrived)
        return loss

    def finish(self) -> Report:
        """Put the final point into the parameters, and warn if it misses the constraints.

        Exact ones then hold to rounding error, and sampled ones to about their standard errors. A wrapped
        ConstrainedOptimizer is finished too, but the report is of this one's constraints.
        """
        inner = self.wrapped if isinstance(self.wrapped, ConstrainedOptimizer) else None
        if inner and not self._choice.sampled:  # An average must come before a pull, which it would undo.
            inner.finish()
        with self._working():
            if parameters := self._movable():
                self._keeper.finish(parameters)
            if self._watch:
                self._watch.at_end(parameters, self._everything())
        if inner and self._choice.sampled:
            inner.finish()
        return self.report()

    def report(self) -> Report:
        """The constraints' values, their multipliers and the largest violation."""
        with own_modes():
            return self._keeper.report()

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only, so that `torch.load` takes it with `weights_only`."""
        wrapped, own = self.wrapped.state_dict(), self._keeper.state_dict() | {"format": FORMAT, "kind": self._kind}
        return {**wrapped, KEY: own | ({INNER: wrapped[KEY]} if KEY in wrapped else {})}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Also takes the checkpoints of earlier releases, and those of a wrapped optimizer on its own."""
        if KEY not in state_dict and self._choice.wraps:
            self.wrapped.load_state_dict(state_dict)
            return
        saved = upgrade(state_dict.get(KEY, {}))
        if saved["format"] > FORMAT:
            raise InputError("state_dict is from a later release; upgrade itsqp_exp.")
        kind = saved["kind"]
        if not self._choice.allows(kind) or (INNER in saved and not isinstance(self.wrapped, ConstrainedOptimizer)):
            raise InputError("state_dict is from another method; make the optimizer with the arguments that it had.")
        with own_modes():
            keeper = self._choice.keeper(kind, self._movable())
            keeper.load_state_dict(
                saved if kind == "method" else {k: saved[k] for k in saved.keys() - {"format", "kind", INNER}}
            )
        if kind != "method":
            wrapped = {key: value for key, value in state_dict.items() if key != KEY}
            self.wrapped.load_state_dict(wrapped | ({KEY: saved[INNER]} if INNER in saved else {}))
        self._kind, self._keeper = kind, keeper
