"""The keeper that lets a method of the sweeps take the steps, in float64 on the CPU and with a dense Jacobian."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from itsqp_exp.compatibility.checkpoints import upgrade
from itsqp_exp.engine.settings import Settings
from itsqp_exp.engine.setup import prepare
from itsqp_exp.errors import InputError
from itsqp_exp.linalg.inexact_rank import without_spurious_rank
from itsqp_exp.native.record import Vector
from itsqp_exp.problems.problem import Problem
from itsqp_exp.solvers.registry import make_method
from itsqp_exp.torch import checkpoints
from itsqp_exp.torch.closures import Closures, require_finite, require_rows
from itsqp_exp.torch.keeper import Report
from itsqp_exp.torch.rows import jacobian_blocks

MAX_JACOBIAN_ENTRIES = 100_000_000


class MethodKeeper:
    """Ignores the wrapped optimizer. The method starts afresh when the parameters that may move are others."""

    def __init__(
        self, closures: Closures, parameters: list[Tensor], steps: int, method: Any, options: dict[str, Any]
    ) -> None:
        self._closures, self._steps, self._choice, self._options = closures, steps, method, options
        self._gradients: list[Vector] = []
        self._last_gradient: Vector | None = None
        self._saved: dict[str, Any] = {}  # A copy's state, until its closures can be called.
        self._start(parameters)

    def _start(self, parameters: list[Tensor], saved: dict[str, Any] | None = None) -> None:
        chosen = make_method(self._choice, **self._options).with_gradients_at_iterates()
        if saved:
            chosen = checkpoints.with_saved_parameters(chosen, saved)
        self._tensors, self._last_gradient = parameters, None
        x0 = self._flatten(parameters)
        self._rows = len(self._closures().values)
        if self._rows * x0.size > MAX_JACOBIAN_ENTRIES:
            raise InputError(
                f"constraints times parameters exceeds {MAX_JACOBIAN_ENTRIES:,}, the most for a method with a dense "
                "Jacobian. Leave out `method` and its options, or pass a torch optimizer."
            )
        problem = Problem("torch", x0, self._constraints, self._jacobian, sample=self._sample, replayable=False)
        self._it, _, self._method, _ = prepare(problem, chosen, Settings(noise=0.0, iterations=self._steps))
        if saved:
            checkpoints.load(self._it, self._method, saved)

    def _follow(self, parameters: list[Tensor]) -> None:
        if self._saved:
            self._start(self._tensors, upgrade(self._saved))
            self._saved = {}
        if [*map(id, parameters)] != [*map(id, self._tensors)]:
            self._steps = max(1, self._steps - self._it.k)
            self._start(parameters)

    def _flatten(self, tensors: Any) -> Vector:
        pairs = zip(tensors, self._tensors, strict=True)
        parts = [(torch.zeros_like(own) if part is None else part).detach().to_dense() for part, own in pairs]
        flat: Vector = torch.cat([part.reshape(-1).cpu().double() for part in parts]).numpy()
        return flat

    def _split(self, x: Vector) -> list[Tensor]:
        parts = torch.tensor(x).split([tensor.numel() for tensor in self._tensors])
        return [part.view_as(tensor).to(tensor) for part, tensor in zip(parts, self._tensors, strict=True)]

    def _write(self, x: Vector) -> None:
        for tensor, part in zip(self._tensors, self._split(x), strict=True):
            tensor.copy_(part)

    def _constraints(self, x: Vector) -> Vector:
        self._write(x)
        values: Vector = self._closures().values.detach().cpu().double().numpy()
        require_rows(len(values), self._rows)
        return values

    def _jacobian(self, x: Vector) -> Vector:
        self._write(x)
        return self._jacobian_here()

    def _jacobian_here(self) -> Vector:
        c = self._closures()
        pairs = list(zip(jacobian_blocks(c.values, self._tensors), self._tensors, strict=True))
        J = np.hstack(
            [
                np.zeros((len(c.values), tensor.numel())) if block is None else block.cpu().double().numpy()
                for block, tensor in pairs
            ]
        )
        # A gradient has its parameter's precision, whatever that of the values.
        epsilon = max([c.epsilon, *(torch.finfo(tensor.dtype).eps for block, tensor in pairs if block is not None)])
        return J if epsilon == np.finfo(float).eps else without_spurious_rank(J, 10 * epsilon)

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
                self._write(before)
                require_finite(*self._closures()[:2])
                raise FloatingPointError("The step is not finite, and the parameters are unchanged. Lower beta.")
        except BaseException:
            it.x = before
            raise
        finally:
            self._write(it.x)

    def step(self, parameters: list[Tensor], propose: Callable[[], Any]) -> None:
        self._follow(parameters)
        self._last_gradient = self._flatten([tensor.grad for tensor in self._tensors])
        self._gradients = [self._last_gradient.copy()]
        self._move(self._method.step)
        self._it.k += 1

    def finish(self, parameters: list[Tensor]) -> None:
        self._follow(parameters)
        self._move(self._method.finish)

    def report(self) -> Report:
        """The multipliers are those of the last gradient alone."""
        c = self._closures()
        values = c.values.detach().cpu().double()
        if self._last_gradient is None:
            return Report(values, torch.zeros_like(values), c.is_inequality.cpu())
        y = np.linalg.lstsq(self._jacobian_here().T, -self._last_gradient)[0]
        return Report(values, torch.tensor(y), c.is_inequality.cpu())

    def state_dict(self) -> dict[str, Any]:
        return dict(upgrade(self._saved)) if self._saved else checkpoints.save(self._it, self._method)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._start(self._tensors, state)

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: value for name, value in vars(self).items() if name not in ("_it", "_method")}
        return kept | {"_saved": self.state_dict() | {"format": checkpoints.FORMAT}}
