"""Warns of constraints that are missed or random."""

from typing import Any


class Watch:
    def __init__(self, closures: Any, steps: int | None) -> None:
        self.closures, self.steps = closures, steps

    def __bool__(self) -> bool:
        return False
