"""Two operations on rows padded to whole SIMD blocks.

LLVM's own vectorizer spends most of the time of a short row in its remainder loop.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from itsqp_exp.native.record import Vector, compiled_as

BLOCK = 8
_BLOCK_TYPE = ir.VectorType(ir.DoubleType(), BLOCK)
_FLAGS = ("contract", "reassoc")


def padded(size: int) -> int:
    return -(-size // BLOCK) * BLOCK


def _blocks(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, list[Any]]:
    """A loop over the blocks from the one that holds `start`, and the two arrays as pointers to blocks."""
    arrays = [context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 1)]
    first, end = (builder.udiv(index, index.type(BLOCK)) for index in (args[2], arrays[0].nitems))
    pointers = [builder.bitcast(array.data, _BLOCK_TYPE.as_pointer()) for array in arrays]
    return cgutils.for_range(builder, end, start=first), pointers


@intrinsic
def _dot(typing_context: Any, a: Any, b: Any, start: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = cgutils.alloca_once_value(builder, _BLOCK_TYPE(None))
        loop, pointers = _blocks(context, builder, signature, args)
        with loop as block:
            x, y = (builder.load(builder.gep(pointer, [block.index]), align=8) for pointer in pointers)
            builder.store(builder.fadd(builder.load(total), builder.fmul(x, y, flags=_FLAGS), flags=_FLAGS), total)
        prototype = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _BLOCK_TYPE])
        add_up = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.vector.reduce.fadd.v{BLOCK}f64")
        return builder.call(add_up, [ir.DoubleType()(-0.0), builder.load(total)], fastmath=_FLAGS)

    return types.float64(a, b, types.int64), emit


@intrinsic
def _subtract(typing_context: Any, a: Any, b: Any, start: Any, s: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        factor = _BLOCK_TYPE(None)
        for lane in range(BLOCK):
            factor = builder.insert_element(factor, args[3], ir.IntType(32)(lane))
        loop, pointers = _blocks(context, builder, signature, args)
        with loop as block:
            target, source = (builder.gep(pointer, [block.index]) for pointer in pointers)
            change = builder.fmul(factor, builder.load(source, align=8), flags=_FLAGS)
            builder.store(builder.fsub(builder.load(target, align=8), change, flags=_FLAGS), target, align=8)
        return context.get_dummy_value()

    return types.none(a, b, types.int64, types.float64), emit


@compiled_as(lambda a, b, start: _dot(a, b, start))
def block_dot(a: Vector, b: Vector, start: int) -> float:
    """a'b for padded rows of one length, where b is zero before `start`."""
    return float(a[start:] @ b[start:])


@compiled_as(lambda a, b, start, s: _subtract(a, b, start, s))
def block_subtract(a: Vector, b: Vector, start: int, s: float) -> None:
    """a -= s b for padded rows of one length, where b is zero before `start`."""
    a[start:] -= s * b[start:]


def aligned_zeros(rows: int, columns: int) -> Vector:
    """A matrix whose rows are padded and start on a block boundary in memory."""
    size = rows * padded(columns)
    memory = np.zeros(size + BLOCK)
    offset = -memory.ctypes.data // 8 % BLOCK
    return memory[offset : offset + size].reshape(rows, padded(columns))
