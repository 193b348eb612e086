"""Small operations that compiled code needs on arrays and attributes."""

import math
from numbers import Real
from typing import Any

from numba.core import types
from numba.extending import intrinsic, overload

from itsqp_exp.native.compiler import OPTIONS


@intrinsic
def overlap(typing_context: Any, a: Any, b: Any) -> Any:
    """Whether two contiguous arrays share memory. For compiled code only."""
    if not all(isinstance(array, types.Array) and array.layout == "C" for array in (a, b)):
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        spans = []
        for kind, value in zip(signature.args, args, strict=True):
            array = context.make_array(kind)(context, builder, value)
            start = builder.ptrtoint(array.data, array.nitems.type)
            spans.append((start, builder.add(start, builder.mul(array.nitems, array.itemsize))))
        (a_start, a_end), (b_start, b_end) = spans
        return builder.and_(builder.icmp_unsigned("<", a_start, b_end), builder.icmp_unsigned("<", b_start, a_end))

    return types.boolean(a, b), emit


def assign(target: Any, source: Any) -> None:
    target[...] = source


def _assign_vector(target: Any, source: Any) -> None:
    if source.size != target.size:
        raise ValueError  # The solve is then repeated as Python, which broadcasts or explains.
    for i in range(target.size):
        target[i] = source[i]


def _assign_number(target: Any, source: Any) -> None:
    for i in range(target.size):
        target[i] = source


@overload(assign, jit_options=OPTIONS, strict=False)
def _(target: Any, source: Any) -> Any:
    # Numba's own slice assignment takes seconds to compile, for the sake of its error message.
    if target.ndim == 1 and isinstance(source, types.Array) and (source.ndim, source.layout) == (1, "C"):
        return _assign_vector
    return _assign_number if target.ndim == 1 and isinstance(source, types.Number) else assign


def number_or_nan(value: Any) -> float:
    return float(value) if isinstance(value, float | Real) else math.nan


@overload(number_or_nan, jit_options=OPTIONS, strict=False)
def _(value: Any) -> Any:
    return (lambda value: float(value)) if isinstance(value, types.Float | types.Integer) else lambda value: math.nan
