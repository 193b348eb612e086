"""The caller's constraints when each call returns a sample."""

from collections.abc import Callable
from typing import Any

import numpy as np

from itsqp_exp.interface.box import Box
from itsqp_exp.interface.constraints import Block, Constraints
from itsqp_exp.interface.task import is_finite
from itsqp_exp.native.record import Vector

REDRAWS = 10  # Of a sample that is not finite, as when a minibatch lacks a group, before the point counts as undefined.


class SampledRows(Constraints):
    """`jumps` has each row's latest change between two calls at one point, and `missing` counts samples drawn again."""

    def __init__(self, constraints: Any, x0: Vector, box: Box) -> None:
        super().__init__(constraints, x0, box)
        self.blocks = [block if block.is_fixed else self._persistent(block) for block in self.blocks]
        self.jumps, self.missing, self._last = np.zeros(self.m), 0, (np.zeros(0), np.zeros(0))

    def _persistent(self, block: Block) -> Block:
        values = self._redrawing(block.values, lambda c: bool(np.isfinite(c).all()))
        return block._replace(
            values=values, jacobian=self._redrawing(block.jacobian, is_finite) if block.has_jac else block.jacobian
        )

    def _redrawing(
        self, function: Callable[[Vector], Any], is_usable: Callable[[Any], bool]
    ) -> Callable[[Vector], Any]:
        def persistent(x: Vector) -> Any:
            for attempt in range(REDRAWS):
                if is_usable(result := function(x)):
                    self.missing += attempt
                    break
            return result

        return persistent

    def values(self, x: Vector) -> Vector:
        c = super().values(x)
        if np.array_equal(x, self._last[0]):
            change = np.abs(c - self._last[1])
            self.jumps = np.where((change > 0.0) & np.isfinite(change), change, self.jumps)
        self._last = x.copy(), c
        return c

    def remarks(self) -> str:
        """What the caller should know of the samples."""
        quiet = "No noise showed in the constraints' values; if it comes from rare events, use larger batches."
        missing = f"{self.missing:,} samples of the constraints were not finite, and were drawn again."
        return " ".join([quiet] * (self.m > 0 and not self.jumps.any()) + [missing] * bool(self.missing))
