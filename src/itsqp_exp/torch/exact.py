"""The keeper for exact constraints."""

from typing import Any

from itsqp_exp.errors import InputError


class ExactKeeper:
    def __init__(self, closures: Any) -> None:
        raise InputError("Exact constraints on a torch optimizer are not available yet; name a method.")
