"""The caller's constraints when each call returns a sample."""

from collections.abc import Callable
from typing import ClassVar, TypeVar

import numpy as np

from itsqp_exp.interface.constraints import ConstraintBlock, Constraints
from itsqp_exp.interface.hints import ConstraintsArgument
from itsqp_exp.native.record import Vector
from itsqp_exp.verdict.black_box import ConstraintOracle
from itsqp_exp.verdict.bounds import VariableBounds
from itsqp_exp.verdict.functions import is_finite

REDRAWS = 10  # Of a sample that is not finite, as when a minibatch lacks a group, before the point counts as undefined.


Value = TypeVar("Value")


class SampledConstraints(Constraints):
    """Draws again where a sample is not finite, and notes each row's latest change between two calls at one point."""

    is_sampled: ClassVar[bool] = True

    def __init__(self, constraints: ConstraintsArgument, x0: Vector, bounds: VariableBounds) -> None:
        super().__init__(constraints, x0, bounds)
        self.blocks = [block if block.is_linear else self._with_redraws(block) for block in self.blocks]
        self._jumps: Vector = np.zeros(self.m)
        self._last: tuple[Vector, Vector] = np.zeros(0), np.zeros(0)
        self._redraws = 0

    def _with_redraws(self, block: ConstraintBlock) -> ConstraintBlock:
        values = self._redrawing(block.values, lambda c: bool(np.isfinite(c).all()))
        return block._replace(
            values=values, jacobian=self._redrawing(block.jacobian, is_finite) if block.has_jac else block.jacobian
        )

    def _redrawing(
        self, function: Callable[[Vector], Value], is_usable: Callable[[Value], bool]
    ) -> Callable[[Vector], Value]:
        def call(x: Vector) -> Value:
            for attempt in range(REDRAWS):
                if is_usable(result := function(x)):
                    self._redraws += attempt
                    break
            return result

        return call

    def oracle(self) -> ConstraintOracle:
        return super().oracle()._replace(last_jumps=lambda: self._jumps)

    def values(self, x: Vector) -> Vector:
        c = super().values(x)
        if np.array_equal(x, self._last[0]):
            change = np.abs(c - self._last[1])
            self._jumps = np.where((change > 0.0) & np.isfinite(change), change, self._jumps)
        self._last = x.copy(), c
        return c

    def remarks(self) -> str:
        quiet = "No noise showed in the constraints' values; if it comes from rare events, use larger batches."
        missing = f"{self._redraws:,} samples of the constraints were not finite, and were drawn again."
        return " ".join([quiet] * (self.m > 0 and not self._jumps.any()) + [missing] * bool(self._redraws))
