"""Lets code that is compiled once call a record whose class varies."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from itsqp_exp.native.record import Record, compiled_as

RAISED = -1  # What a program's entry returns in place of True or False.


class Trampoline(Record):
    """Holds a record with an `advance(int) -> bool`, or None. Every trampoline has the same layout.

    The content becomes a program of its own. `link` fills in its `entry`, and the `address` of its image.
    """

    def __init__(self, content: Any) -> None:
        self.hidden = (content,)
        self.entry, self.address = 0, 0

    @property
    def content(self) -> Any:
        return self.hidden[0]


@intrinsic
def _call_entry(typing_context: Any, entry: Any, address: Any, argument: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        return builder.call(builder.inttoptr(args[0], ir.FunctionType(word, [word, word]).as_pointer()), args[1:])

    return types.int64(types.int64, types.int64, types.int64), emit


def _advance_through(trampoline: Trampoline, argument: int) -> None:
    if _call_entry(trampoline.entry, trampoline.address, argument) == RAISED:
        raise RuntimeError


@compiled_as(_advance_through)
def advance_through(trampoline: Trampoline, argument: int) -> None:
    trampoline.content.advance(argument)
