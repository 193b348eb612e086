"""Steps without checks, for constraints whose rows are orthogonal, such as norms of rows or W W' = I.

J J' is then a multiple of the identity on its range, and a solve is a multiplication. That saves half of a step's
work. Checked steps in between test the rule, and each step starts by testing the last one's result.
"""

from dataclasses import dataclass

from torch import Tensor

from itsqp_exp.torch.dual import Limits
from itsqp_exp.torch.vectors import length_of, numbers

ERROR = 0.1  # Relative, that the rule may make in y.
LONGEST_RUN = 15  # Of unchecked steps.
LONGER = 2.0  # An unchecked move may be this many times as long as the last checked one.


@dataclass
class Routine:
    rate: float = 0.0  # y over b.
    has_erred: bool = False  # In this step.
    run: int = 0  # Unchecked steps that the checked ones have earned.
    left: int = 0
    distance: float = 0.0  # To the constraints, before the last checked pull.

    def guess(self, b: Tensor, limits: Limits | None) -> Tensor:
        return self.rate * b if limits is None else (self.rate * b).maximum(limits.lower) * limits.allowed

    def compare(self, b: Tensor, limits: Limits | None, y: Tensor) -> None:
        """Tests the rule against a solution, and fits it anew."""
        free = b if limits is None else b * (limits.allowed & (y > limits.lower))
        error, size, product, squared = numbers(
            [length_of(self.guess(b, limits) - y), length_of(y), y @ free, free @ free]
        )
        self.has_erred |= not error <= ERROR * size
        self.rate = product / squared if squared > 0 else self.rate

    def after_checked_step(self, was_easy: bool, distance: float) -> None:
        self.run = self.left = min(LONGEST_RUN, 2 * self.run + 1) if was_easy and not self.has_erred else 0
        self.has_erred, self.distance = False, distance

    def goes_on(self, distance: float, rounding: float) -> bool:
        """Whether a step that starts this far from the constraints may go unchecked."""
        if self.left and not distance <= LONGER * ERROR * self.distance + rounding:
            self.run = self.left = 0
        self.left -= (result := self.left > 0)
        return result

    def covers(self, distance: float, rounding: float) -> bool:
        return distance <= LONGER * self.distance + rounding
