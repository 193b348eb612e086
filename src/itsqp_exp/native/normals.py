"""NumPy's own stream of standard normal draws, faster: PCG64 and the ziggurat's first try, with no call between."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from numba.np.random._constants import ki_double, wi_double

MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645  # Of PCG64.
_WORD, _WIDE = ir.IntType(64), ir.IntType(128)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _bitgen(bits: np.random.BitGenerator) -> list[int]:
    """The start of NumPy's `bitgen_t`: the state, then next_uint64, next_uint32 and next_double."""
    return (ctypes.c_int64 * 4).from_address(_capsule_pointer(bits.capsule, b"BitGenerator"))[:]


@cache
def _is_laid_out_as_expected() -> bool:
    bits = np.random.PCG64(0)
    low, high, *increment = (ctypes.c_uint64 * 4).from_address(ctypes.c_int64.from_address(_bitgen(bits)[0]).value)
    return bits.state["state"] == {"state": high << 64 | low, "inc": increment[1] << 64 | increment[0]}


def generator_slots(generator: np.random.Generator) -> list[int]:
    """Its `bitgen_t`, then the address of PCG64's state and increment, or 0 for any other kind."""
    slots = _bitgen(generator.bit_generator)
    is_known = type(generator.bit_generator) is np.random.PCG64 and _is_laid_out_as_expected()
    return [*slots, ctypes.c_int64.from_address(slots[0]).value if is_known else 0]


def _first_try(context: Any, builder: Any, state: Any) -> tuple[Any, Any]:
    """The draw that this state gives, and whether it lies within its layer of the ziggurat."""
    low, high = builder.trunc(state, _WORD), builder.trunc(builder.lshr(state, _WIDE(64)), _WORD)
    mixed, turn = builder.xor(low, high), builder.lshr(high, _WORD(58))
    bits = builder.or_(builder.lshr(mixed, turn), builder.shl(mixed, builder.and_(builder.neg(turn), _WORD(63))))
    layer, size = builder.and_(bits, _WORD(255)), builder.and_(builder.lshr(bits, _WORD(9)), _WORD(2**52 - 1))

    def entry(table: Any) -> Any:
        kind = types.Array(types.float64 if table is wi_double else types.uint64, 1, "C")
        array = context.make_array(kind)(context, builder, context.make_constant_array(builder, kind, table))
        return builder.load(builder.gep(array.data, [layer]))

    magnitude = builder.bitcast(builder.fmul(builder.sitofp(size, ir.DoubleType()), entry(wi_double)), _WORD)
    sign = builder.shl(builder.lshr(bits, _WORD(8)), _WORD(63))
    value = builder.bitcast(builder.xor(magnitude, sign), ir.DoubleType())
    return value, builder.icmp_unsigned("<", size, entry(ki_double))


@intrinsic
def draw_fast_normals(typing_context: Any, rng: Any, out: Any, first: Any) -> Any:
    """Fill `out` from `first` on, up to a draw that needs NumPy's full method. Returns its index, or the size."""
    if not (isinstance(out, types.Array) and (out.dtype, out.ndim, out.layout) == (types.float64, 1, "C")):
        return types.int64(rng, out, types.int64), lambda context, builder, signature, args: args[2]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        generator = cgutils.create_struct_proxy(rng)(context, builder, args[0])
        bit_generator = types.NumPyRandomBitGeneratorType("bit_generator")
        address = cgutils.create_struct_proxy(bit_generator)(context, builder, generator.bit_generator).state_address
        array, index = context.make_array(out)(context, builder, args[1]), cgutils.alloca_once_value(builder, args[2])
        with builder.if_then(builder.icmp_unsigned("!=", address, _WORD(0)), likely=True):
            kept = builder.inttoptr(address, _WIDE.as_pointer())
            state = cgutils.alloca_once_value(builder, builder.load(kept, align=8))
            increment = builder.load(builder.gep(kept, [_WORD(1)]), align=8)
            with cgutils.for_range(builder, array.nitems, args[2]) as loop:
                following = builder.add(builder.mul(builder.load(state), _WIDE(MULTIPLIER)), increment)
                value, is_inside = _first_try(context, builder, following)
                with cgutils.if_unlikely(builder, builder.not_(is_inside)):
                    loop.do_break()
                builder.store(following, state)
                builder.store(value, builder.gep(array.data, [loop.index]))
                builder.store(builder.add(loop.index, _WORD(1)), index)
            builder.store(builder.load(state), kept, align=8)
        return builder.load(index)

    return types.int64(rng, out, types.int64), emit
