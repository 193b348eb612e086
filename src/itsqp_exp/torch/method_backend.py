"""The backend that lets a method of the sweeps take the steps, in float64 on the CPU and with a dense Jacobian."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import StateDict

from itsqp_exp.engine.settings import Settings
from itsqp_exp.engine.setup import prepare
from itsqp_exp.errors import InputError
from itsqp_exp.linalg.inexact_rank import without_spurious_rank
from itsqp_exp.native.record import Matrix, Vector
from itsqp_exp.problems.problem import Problem
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.method import Method
from itsqp_exp.solvers.registry import make_method
from itsqp_exp.torch import checkpoints
from itsqp_exp.torch.backend import Report
from itsqp_exp.torch.closures import ConstraintClosures, require_finite, require_rows
from itsqp_exp.torch.jacobian import jacobian_blocks

MAX_JACOBIAN_ENTRIES = 100_000_000


class MethodBackend:
    """Ignores the wrapped optimizer. The method starts afresh when the set of parameters that may move changes."""

    def __init__(self, closures: ConstraintClosures, method: str | type[Method], options: dict[str, object]) -> None:
        """`start`, `load_state_dict` or `restore` must follow."""
        self._closures, self._choice, self._options = closures, method, options
        self._tensors: list[Tensor] = []
        self._gradients: list[Vector] = []  # That the method has yet to draw in this step.
        self._last_gradient: Vector | None = None
        self._pending: StateDict | None = None  # A pickle's state, until its closures can be called.

    def start(self, parameters: list[Tensor], steps: int) -> None:
        self._start(self._new_method(), parameters, steps)

    def _new_method(self) -> Method:
        return make_method(self._choice, **self._options).with_gradients_at_iterates()

    def _start(self, method: Method, parameters: list[Tensor], steps: int) -> None:
        self._tensors, self._last_gradient = parameters, None
        x0 = self._flatten(parameters)
        self._rows = len(self._closures().values)
        if self._rows * x0.size > MAX_JACOBIAN_ENTRIES:
            raise InputError(
                f"constraints times parameters exceeds {MAX_JACOBIAN_ENTRIES:,}, the most for a method with a dense "
                "Jacobian. Leave out `method` and its options, or pass a torch optimizer."
            )
        problem = Problem("torch", x0, self._constraints, self._jacobian, sample=self._sample, replayable=False)
        prepared = prepare(problem, method, Settings(noise=0.0, iterations=steps))
        self._it, self._method = prepared.it, prepared.method

    def _track(self, parameters: list[Tensor]) -> None:
        if self._pending:
            self.load_state_dict(self._pending, self._tensors)
            self._pending = None
        if [*map(id, parameters)] != [*map(id, self._tensors)]:
            self.start(parameters, max(1, self._it.budget - self._it.k))

    def _flatten(self, tensors: Sequence[Tensor | None]) -> Vector:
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

    def _jacobian(self, x: Vector) -> Matrix:
        self._write(x)
        return self._jacobian_here()

    def _jacobian_here(self) -> Matrix:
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

    def _move(self, action: Callable[[Iterate], None]) -> None:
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

    def step(self, parameters: list[Tensor], optimizer_step: Callable[[], object]) -> bool:
        self._track(parameters)
        self._last_gradient = self._flatten([tensor.grad for tensor in self._tensors])
        self._gradients = [self._last_gradient.copy()]
        self._move(self._method.step)
        self._it.k += 1
        return False

    def finish(self, parameters: list[Tensor]) -> None:
        self._track(parameters)
        self._move(self._method.finish)

    def report(self) -> Report:
        """The multipliers are those of the last gradient alone."""
        c = self._closures()
        values = c.values.detach().cpu().double()
        if self._last_gradient is None:
            return Report(values, torch.zeros_like(values), c.is_inequality.cpu())
        y = np.linalg.lstsq(self._jacobian_here().T, -self._last_gradient)[0]
        return Report(values, torch.tensor(y), c.is_inequality.cpu())

    def state_dict(self) -> StateDict:
        if self._pending:
            return dict(self._pending)
        gradient = None if self._last_gradient is None else torch.tensor(self._last_gradient)
        return checkpoints.save(self._it, self._method) | {"last_gradient": gradient}

    def load_state_dict(self, state: StateDict, parameters: list[Tensor]) -> None:
        method = checkpoints.with_saved_parameters(self._new_method(), state)
        self._start(method, parameters, state["iterate"]["budget"])
        checkpoints.load(self._it, self._method, state)
        self._load_last_gradient(state)

    def tracked_parameters(self) -> list[Tensor]:
        return self._tensors

    def restore(self, state: StateDict, tracked: list[Tensor]) -> None:
        self._pending, self._tensors = state, tracked
        self._load_last_gradient(state)

    def _load_last_gradient(self, state: StateDict) -> None:
        self._last_gradient = None if state["last_gradient"] is None else state["last_gradient"].cpu().numpy()
