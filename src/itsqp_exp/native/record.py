"""Plain Python objects whose methods also run as machine code. docs/architecture.md explains how."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from itsqp_exp.errors import InputError
from itsqp_exp.native.compiler import OPTIONS, register

Vector = np.ndarray[tuple[int], np.dtype[np.float64]]
Matrix = np.ndarray[tuple[int, int], np.dtype[np.float64]]
F = TypeVar("F", bound=Callable[..., Any])

LOOP_OPTIONS: dict[str, Any] = {**OPTIONS, "fastmath": {"reassoc", "contract"}, "forceinline": True}


class Record:
    """An object that compiled code can use.

    Compiled code sees the attributes that are numbers, strings, None, arrays of float64 or int64,
    random generators or other records. Assigning to an attribute that holds an array copies
    into that array, compiled or not, so its shape and type are fixed by the first assignment.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        fields = self.__dict__
        held = fields.get(name)
        if type(held) is not np.ndarray:
            fields[name] = value
        elif held is not value:
            _copy_into(name, held, value)


def _copy_into(name: str, held: NDArray[Any], value: Any) -> None:
    if value is None or (held.dtype.kind != "f" and not np.array_equal(np.asarray(value).astype(held.dtype), value)):
        raise InputError(
            f"`{name}` is an array of {held.dtype}, and assignment copies into it, which would change this value. "
            "Start it as an array of the right type, such as np.zeros(it.n), or use another attribute."
        )
    try:
        if held.size == 0 and np.size(value) > 0:  # NumPy would broadcast one entry into none.
            raise ValueError
        held[...] = value
    except ValueError as error:
        raise InputError(
            f"`{name}` is an array of shape {held.shape}, and assignment copies into it, so it cannot take shape "
            f"{np.shape(value)}. Give it its final shape in `start`; `u` and `v` always have n entries."
        ) from error


def jitable(function: F) -> F:
    """Let compiled code call this function; Python calls it as it is."""
    register(function)
    return function


def compiled_once(method: F) -> F:
    """Give a record's method machine code of its own, which all callers share instead of compiling it again.

    Its annotation says what it returns: None, bool, int, float or Vector.
    """
    vars(method)["compiled_once"] = True
    return method


def compiled_as(loop: Callable[..., Any]) -> Callable[[F], F]:
    """Have compiled code run `loop` wherever it calls the decorated NumPy function."""

    def replace(function: F) -> F:
        overload(function, jit_options=LOOP_OPTIONS, strict=False)(lambda *args, **kwargs: loop)
        return function

    return replace
