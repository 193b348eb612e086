"""The methods as a `torch.optim.Optimizer`. Needs the extra `torch`."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from itsqp_exp.engine.settings import Settings
from itsqp_exp.engine.setup import prepare
from itsqp_exp.errors import InputError
from itsqp_exp.interface.precision import without_spurious_rank
from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.native.record import Record, Vector
from itsqp_exp.problems.problem import Problem
from itsqp_exp.solvers.auto import Auto
from itsqp_exp.solvers.method import Method
from itsqp_exp.solvers.registry import make_method

MAX_JACOBIAN_ENTRIES = 100_000_000
CHECKPOINT_FORMAT = 2
RENAMED_SINCE_FORMAT_1 = {
    "search.beta": "beta_k",
    "search.sizes.watches": "stability",
    "search.sizes.has_momentum": "momentum",
}


def _state(record: Record, prefix: str, seen: set[int]) -> Iterator[tuple[str, Record, str]]:
    """(key, owner, attribute) for each number, array and generator under a record. Jacobians are recomputed.

    An array or record with several owners comes once, under the first.
    """
    for name, value in vars(record).items():
        if isinstance(value, Record | np.ndarray):
            if id(value) in seen or isinstance(value, Jacobian):
                continue
            seen.add(id(value))
        if isinstance(value, Record):
            yield from _state(value, f"{prefix}{name}.", seen)
        elif isinstance(value, int | float | np.generic | np.ndarray | np.random.Generator):
            yield prefix + name, record, name


def _name_in_format_1(key: str) -> str:
    """Format 1 kept the state of `auto`'s search, and of its step sizes and noise meter, on the method itself."""
    owner, _, path = key.partition(".")
    return f"{owner}.{RENAMED_SINCE_FORMAT_1.get(path) or re.sub(r'^search[.]((sizes|noise)[.])?', '', path)}"


def _from_format_1(saved: dict[str, Any], fresh: dict[str, Any], method: Method) -> dict[str, Any]:
    """State that format 1 did not have starts afresh."""
    owner = type(method).__name__
    if f"{owner}.beta" not in saved:
        return saved
    if isinstance(method, Auto):
        saved = saved | {key: saved[old] for key in fresh if (old := _name_in_format_1(key)) in saved}
    return fresh | {f"{owner}.max_alpha": np.inf} | saved  # SSQP's step size had no cap.


def _with_one_gradient_a_step(method: Method) -> Method:
    """`backward()` gives the gradient at the parameters, and a learned metric needs gradients at other points."""
    if not isinstance(method, Auto):
        return method
    if method.metric not in ("by_size", "none"):
        raise InputError(
            f"metric={method.metric!r} needs gradients away from the parameters, which an optimizer does not get. "
            "Leave it out, or use itsqp_exp.minimize."
        )
    return make_method(method, metric="none")


class ConstrainedOptimizer(torch.optim.Optimizer):
    """Minimizes the loss whose gradient `backward()` has left in the parameters, subject to `constraints() == 0`.

    constraints: a closure with no arguments and no randomness that returns a tensor, or a list of them.
    steps:       the number of steps planned, which `auto` uses to place its averages.
    method:      any method that takes one gradient a step; `options` are its parameters. `auto` takes its
                 first-order steps, as with `metric="none"`.

    The work is done in float64 on the CPU, with a dense Jacobian. Call `finish()` after the last step.
    """

    def __init__(
        self,
        params: Any,
        constraints: Callable[[], Any],
        steps: int,
        method: str | type[Method] = "auto",
        **options: Any,
    ) -> None:
        super().__init__(params, {})
        if len(self.param_groups) != 1 or set(self.param_groups[0]) - {"params", "param_names"}:
            raise InputError("params must be one group with no options of its own: the constraints tie them together.")
        self._tensors = [tensor for tensor in self.param_groups[0]["params"] if tensor.requires_grad]
        self._closure = constraints
        self._gradients: list[Vector] = []
        x0 = self._flatten(self._tensors)
        if self._constraints(x0).size * x0.size > MAX_JACOBIAN_ENTRIES:
            raise InputError(f"constraints times parameters exceeds {MAX_JACOBIAN_ENTRIES:,}; use fewer of either.")
        problem = Problem("torch", x0, self._constraints, self._jacobian, sample=self._sample, replayable=False)
        chosen = _with_one_gradient_a_step(make_method(method, **options))
        self._it, self._method = prepare(problem, chosen, Settings(noise=0.0, iterations=steps))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if hasattr(self, "_it"):
            raise InputError("Parameters cannot be added later; make a new optimizer.")
        super().add_param_group(param_group)

    def _flatten(self, tensors: Any) -> Vector:
        pairs = zip(tensors, self._tensors, strict=True)
        parts = [
            (torch.zeros_like(own) if part is None else part).detach().reshape(-1).double().cpu() for part, own in pairs
        ]
        flat: Vector = torch.cat(parts).numpy()
        return flat

    def _split(self, x: Vector) -> list[Any]:
        parts = torch.tensor(x).split([tensor.numel() for tensor in self._tensors])
        return [part.view_as(tensor).to(tensor) for part, tensor in zip(parts, self._tensors, strict=True)]

    def _write(self, x: Vector) -> None:
        with torch.no_grad():
            for tensor, part in zip(self._tensors, self._split(x), strict=True):
                tensor.copy_(part)

    def _evaluate(self, x: Vector) -> Any:
        self._write(x)
        with torch.enable_grad():  # The closure may itself differentiate, as for a Neumann condition.
            value = self._closure()
            parts = value if isinstance(value, list | tuple) else [value]
            if not all(torch.is_tensor(part) and part.requires_grad for part in parts):
                raise InputError("constraints must return tensors that are computed from the parameters.")
            return torch.cat([part.reshape(-1) for part in parts])

    def _constraints(self, x: Vector) -> Vector:
        values: Vector = self._evaluate(x).detach().double().cpu().numpy()
        return values

    def _jacobian(self, x: Vector) -> Vector:
        c = self._evaluate(x)
        basis = torch.eye(c.numel(), dtype=c.dtype, device=c.device)
        blocks = torch.autograd.grad(c, self._tensors, basis, is_grads_batched=True, allow_unused=True)
        columns = [
            np.zeros((c.numel(), tensor.numel()))
            if block is None
            else block.reshape(c.numel(), -1).double().cpu().numpy()
            for block, tensor in zip(blocks, self._tensors, strict=True)
        ]
        J = np.hstack(columns)
        return J if c.dtype == torch.float64 else without_spurious_rank(J, 10 * torch.finfo(c.dtype).eps)

    def _sample(self, x: Vector, rng: object) -> Vector:
        if not self._gradients:
            raise InputError(
                "This method needs several gradients a step. Use 'auto' or 'itsqp', or give lipschitz_gradient."
            )
        return self._gradients.pop()

    def _move(self, action: Callable[[Any], None]) -> None:
        it = self._it
        # x keeps its double precision unless the caller has changed the parameters.
        if not all(map(torch.equal, self._tensors, self._split(it.x))):
            it.x = self._flatten(self._tensors)
        before = it.x.copy()
        try:
            with np.errstate(all="ignore"):
                it.refresh()
                action(it)
            if self._method.rank_deficient:
                raise InputError("This method needs a Jacobian of full rank. Use method='auto' or 'itsqp'.")
            if not np.isfinite(it.x).all():
                raise FloatingPointError("The step is not finite, and the parameters are unchanged. Lower beta.")
        except BaseException:
            it.x = before
            raise
        finally:
            self._write(it.x)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One step. As in `torch.optim`, `closure` may compute the loss and call `backward()`."""
        with torch.enable_grad():
            loss = closure() if closure else None
        if all(tensor.grad is None for tensor in self._tensors):
            raise InputError("No parameter has a gradient; call loss.backward() before step().")
        self._gradients = [self._flatten([tensor.grad for tensor in self._tensors])]
        if not np.isfinite(self._gradients[0]).all():
            raise FloatingPointError("The gradient is not finite; no step was taken.")
        self._move(self._method.step)
        self._it.k += 1
        return loss

    def finish(self) -> None:
        """Put the method's final point into the parameters: for `auto`, an average, pulled onto the constraints."""
        self._move(self._method.finish)

    def _entries(self) -> list[tuple[str, Record, str]]:
        seen = {id(self._it)}
        return [*_state(self._it, "iterate.", seen), *_state(self._method, f"{type(self._method).__name__}.", seen)]

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain numbers only, so that `torch.load` takes it with `weights_only`."""
        saved = {}
        for key, owner, name in self._entries():
            value = getattr(owner, name)
            if isinstance(value, np.random.Generator):
                saved[key] = json.dumps(value.bit_generator.state)
            else:
                saved[key] = torch.tensor(value) if isinstance(value, np.ndarray) else np.asarray(value).item()
        return {**super().state_dict(), "itsqp_exp": saved | {"format": CHECKPOINT_FORMAT}}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        saved, entries = state_dict.get("itsqp_exp", {}), self._entries()
        if saved.get("format", 1) > CHECKPOINT_FORMAT:
            raise InputError("state_dict is from a later release; upgrade itsqp_exp.")
        if "format" not in saved:
            saved = _from_format_1(saved, self.state_dict()["itsqp_exp"], self._method)
        if not all(
            key in saved and np.shape(saved[key]) == np.shape(getattr(owner, name)) for key, owner, name in entries
        ):
            raise InputError("state_dict is from another method, or from other parameters or constraints.")
        super().load_state_dict({key: value for key, value in state_dict.items() if key != "itsqp_exp"})
        for key, owner, name in entries:
            if isinstance(saved[key], str):
                getattr(owner, name).bit_generator.state = json.loads(saved[key])
            else:
                setattr(owner, name, saved[key].cpu().numpy() if torch.is_tensor(saved[key]) else saved[key])
