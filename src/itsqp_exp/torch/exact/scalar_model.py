"""A shortcut for constraints whose rows are orthogonal, such as norms of rows or W W' = I.

J J' is then a multiple of the identity on its range, so a solve is a multiplication by a scalar. That saves half of a
step's work. Steps with full solves in between test and fit this model, and each step first tests the last one's result.
"""

from dataclasses import dataclass
from typing import Self

from torch import Tensor
from torch.optim.optimizer import StateDict

from itsqp_exp.torch.exact.dual import DualBounds
from itsqp_exp.torch.vectors import length_of, to_floats

ERROR = 0.1  # Relative, that the model may make in y.
LONGEST_INTERVAL = 15  # Steps between two that test the model.
LONGER = 2.0  # A restoration step by the model may be this many times as long as the last one by a full solve.


@dataclass
class ScalarModel:
    factor: float = 0.0  # y over b.
    has_failed: bool = False  # A test, in this step.
    interval: int = 0  # The steps that may use the model after a test. It doubles with each test passed.
    remaining: int = 0  # Of those.
    distance: float = 0.0  # To the constraints, before the last restoration by full solves.

    def predict(self, b: Tensor, bounds: DualBounds | None) -> Tensor:
        return self.factor * b if bounds is None else (self.factor * b).maximum(bounds.lower) * bounds.allowed

    def fit(self, b: Tensor, bounds: DualBounds | None, y: Tensor) -> None:
        """Tests the model against a solution y, and fits it anew."""
        free = b if bounds is None else b * (bounds.allowed & (y > bounds.lower))
        error, size, product, squared = to_floats(
            [length_of(self.predict(b, bounds) - y), length_of(y), y @ free, free @ free]
        )
        self.has_failed |= not error <= ERROR * size
        self.factor = product / squared if squared > 0 else self.factor

    def after_full_step(self, was_easy: bool, distance: float) -> None:
        has_passed = was_easy and not self.has_failed
        self.interval = self.remaining = min(LONGEST_INTERVAL, 2 * self.interval + 1) if has_passed else 0
        self.has_failed, self.distance = False, distance

    def require_test(self) -> None:
        """Makes the next step one with full solves."""
        self.remaining = 0

    def begin_step(self, distance: float, rounding: float) -> bool:
        """Whether a step that starts this far from the constraints may use the model."""
        if self.remaining and not distance <= LONGER * ERROR * self.distance + rounding:
            self.interval = self.remaining = 0
        self.remaining -= (may_use := self.remaining > 0)
        return may_use

    def is_valid_at(self, distance: float, rounding: float) -> bool:
        return distance <= LONGER * self.distance + rounding

    def state_dict(self) -> StateDict:
        return {
            "factor": self.factor,
            "has_failed": self.has_failed,
            "interval": self.interval,
            "remaining": self.remaining,
            "distance": self.distance,
        }

    @classmethod
    def from_state(cls, state: StateDict) -> Self:
        return cls(state["factor"], state["has_failed"], state["interval"], state["remaining"], state["distance"])
