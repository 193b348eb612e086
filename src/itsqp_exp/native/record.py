"""Plain Python objects whose methods also run as machine code."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numba.extending import overload, register_jitable
from numpy.typing import NDArray

Vector = NDArray[np.float64]
F = TypeVar("F", bound=Callable[..., Any])

# Division by zero gives inf or NaN, as in NumPy; the loop then ends the solve as diverged.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
LOOP_OPTIONS: dict[str, Any] = {**OPTIONS, "fastmath": {"reassoc", "contract"}}


class Record:
    """An object that compiled code can use.

    Compiled code sees the attributes that are numbers, strings, arrays of float64 or int64,
    random generators or other records. Assigning to an attribute that holds an array copies
    into that array, compiled or not, so its shape is fixed by the first assignment.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        fields = self.__dict__
        held = fields.get(name)
        if type(held) is not np.ndarray:
            fields[name] = value
        elif held is not value:
            held[...] = value


def jitable(function: F) -> F:
    """Let compiled code call this function; Python calls it as it is."""
    register_jitable(**OPTIONS)(function)
    return function


def compiled_as(loop: Callable[..., Any]) -> Callable[[F], F]:
    """Have compiled code run `loop` wherever it calls the decorated NumPy function."""

    def register(function: F) -> F:
        options = {**LOOP_OPTIONS, "forceinline": True}
        overload(function, jit_options=options, strict=False)(lambda *args, **kwargs: loop)
        return function

    return register
