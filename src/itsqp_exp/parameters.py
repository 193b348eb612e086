"""Checks and converts the fields of a dataclass by their annotations."""

import math
import numbers
import typing
from dataclasses import fields
from functools import cache
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np

from itsqp_exp.errors import InputError, suggest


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
