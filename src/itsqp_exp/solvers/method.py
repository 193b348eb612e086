"""The base class of methods, and the checking of their parameters."""

import math
import numbers
import typing
from dataclasses import dataclass, fields
from functools import cache
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np

from itsqp_exp.errors import InputError, suggest
from itsqp_exp.native.record import Record
from itsqp_exp.solvers.iterate import Iterate


class Range(NamedTuple):
    """The open interval (low, high); `closed` admits its finite ends."""

    low: float
    high: float = math.inf
    closed: bool = False


Positive = Annotated[float, Range(0.0)]
NonNegative = Annotated[float, Range(0.0, closed=True)]
Fraction = Annotated[float, Range(0.0, 1.0)]
Count = Annotated[int, Range(0.0, 2**62)]


def checked(key: str, value: Any, hint: Any) -> Any:
    """`value` as the type `hint` asks for. Raises InputError with the key, the value and what is allowed."""
    options = typing.get_args(hint)
    if type(None) in options:
        return None if value is None else checked(key, value, options[0])
    if typing.get_origin(hint) is Literal:
        if value not in options:
            raise InputError(f"{key}={value} is unknown. {suggest(str(value), options)}")
        return value
    kind, limits = options if typing.get_origin(hint) is Annotated else (hint, Range(-math.inf))
    if kind is bool and not isinstance(value, bool | np.bool_):
        raise InputError(f"{key}={value} must be true or false.")
    if kind not in (int, float):
        return value
    low, high, closed = limits
    number = float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan
    inside = math.isfinite(number) and (low <= number <= high if closed else low < number < high)
    if not inside or (kind is int and not number.is_integer()):
        bounds = [f"{'at least' if closed else 'above'} {low:g}"] if low > -math.inf else []
        bounds += [f"{'at most' if closed else 'below'} {high:g}"] if high < 2**62 else []
        raise InputError(
            f"{key}={value} must be a {'whole' if kind is int else 'finite'} number {' and '.join(bounds)}".strip()
            + "."
        )
    return kind(value)


@cache
def _hints(cls: type) -> dict[str, Any]:
    return typing.get_type_hints(cls, include_extras=True)


def check_fields(record: Any, prefix: str = "") -> None:
    """Check and convert each field of a dataclass by its annotation."""
    cls: type = type(record)
    for field in fields(record):
        key = field.name if field.name == "beta" else prefix + field.name
        vars(record)[field.name] = checked(key, getattr(record, field.name), _hints(cls)[field.name])


@dataclass
class Method(Record):
    """A method is a dataclass of parameters with a `start` and a `step`.

    Each solve works on its own copy. A step may set these, which go into the traces:
    `alpha`, `beta_k`, `tau`, and the vectors `u` and `v`.
    """

    beta: Positive = 1.0
    # False for a method that is meant to run as plain Python.
    compilable: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_fields(self, "solver.")

    def prepare(self, it: Iterate) -> None:
        self.alpha, self.beta_k, self.tau = math.nan, self.beta, math.nan
        self.u, self.v = np.zeros(it.n), np.zeros(it.n)
        self.capped_solves = 0  # Iterative solves that ended without passing their test.
        self.rank_deficient = False  # Set it to end a solve that needs full rank.
        self.done = False  # Set it to end the solve after this step.
        self.start(it)

    def start(self, it: Iterate) -> None:
        """Create the state, as numbers and arrays. This runs as plain Python, before the first evaluation."""

    def step(self, it: Iterate) -> None:
        """Move `it.x`."""
        raise NotImplementedError

    def finish(self, it: Iterate) -> None:
        """Move `it.x` to the point that the method returns, if that is not its last iterate."""
