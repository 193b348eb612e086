"""The commonest vector operations as short machine loops.

LLVM's own vectorization adds checks and unrolling that cost more than all the work on a vector of five entries.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

# Shorter vectors go entry by entry: a wide load has to wait for the narrow stores that wrote it.
WIDTH, SHORTEST = 8, 16
_WORD, _DOUBLE = ir.IntType(64), ir.DoubleType()
_WIDE = ir.VectorType(_DOUBLE, WIDTH)
Operation = Callable[..., Any]  # (builder, operands...) -> value, for single entries and for wide ones alike.


def _repeat(builder: Any, start: Any, stop: Any, step: int, body: Callable[[Any], None]) -> None:
    """A loop that the optimizer leaves as it is."""
    module, before = builder.module, builder.block
    inside, after = builder.append_basic_block("loop"), builder.append_basic_block("after")
    builder.cbranch(builder.icmp_signed("<", start, stop), inside, after)
    builder.position_at_end(inside)
    index = builder.phi(_WORD)
    body(index)
    following = builder.add(index, _WORD(step), flags=["nsw"])
    index.add_incoming(start, before)
    index.add_incoming(following, builder.block)
    hints = (["llvm.loop.isvectorized", ir.IntType(32)(1)], ["llvm.loop.unroll.disable"])
    node = module.add_metadata([f"loop {len(module.metadata)}"])
    node.operands = (node, *map(module.add_metadata, hints))  # LLVM wants it to begin with itself.
    builder.cbranch(builder.icmp_signed("<", following, stop), inside, after).set_metadata("llvm.loop", node)
    builder.position_at_end(after)


class _Operands:
    """Numbers and one-dimensional arrays of any real type, read as float64. The last is an array, and sets the size."""

    def __init__(self, context: Any, builder: Any, kinds: Any, values: Any) -> None:
        self.context, self.builder, self.kinds = context, builder, kinds
        self.values = [
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, types.float64)
            for kind, value in zip(kinds, values, strict=True)
        ]
        self.size = self.values[-1].nitems

    def pointer(self, k: int, index: Any, is_wide: bool) -> Any:
        pointer = cgutils.get_item_pointer(self.context, self.builder, self.kinds[k], self.values[k], [index])
        return self.builder.bitcast(pointer, _WIDE.as_pointer()) if is_wide else pointer

    def read(self, k: int, index: Any, is_wide: bool) -> Any:
        builder, kind = self.builder, self.kinds[k]
        if not isinstance(kind, types.Array):
            return _spread(builder, self.values[k]) if is_wide else self.values[k]
        if is_wide:
            return builder.load(self.pointer(k, index, True), align=8)
        entry = self.context.unpack_value(builder, kind.dtype, self.pointer(k, index, False))
        return self.context.cast(builder, entry, kind.dtype, types.float64)

    def write_last(self, value: Any, index: Any, is_wide: bool) -> None:
        dtype = self.kinds[-1].dtype
        if is_wide:
            self.builder.store(value, self.pointer(-1, index, True), align=8)
        else:
            entry = self.context.cast(self.builder, value, types.float64, dtype)
            self.context.pack_value(self.builder, dtype, entry, self.pointer(-1, index, False))

    def visit(self, body: Callable[[Any, bool], None], between: Callable[[], None] = lambda: None) -> None:
        builder, first = self.builder, cgutils.alloca_once_value(self.builder, _WORD(0))
        if all(
            (kind.dtype, kind.layout) == (types.float64, "C") for kind in self.kinds if isinstance(kind, types.Array)
        ):
            with builder.if_then(builder.icmp_signed(">=", self.size, _WORD(SHORTEST))):
                builder.store(builder.and_(self.size, _WORD(-WIDTH)), first)
                _repeat(builder, _WORD(0), builder.load(first), WIDTH, lambda index: body(index, True))
                between()
        _repeat(builder, builder.load(first), self.size, 1, lambda index: body(index, False))


def _spread(builder: Any, value: Any) -> Any:
    lanes = ir.VectorType(ir.IntType(32), WIDTH)
    return builder.shuffle_vector(builder.insert_element(_WIDE(None), value, _WORD(0)), _WIDE(None), lanes(None))


def _is_usable(kinds: Any) -> bool:
    real = types.Float | types.Integer | types.Boolean
    is_real = all(isinstance(getattr(kind, "dtype", kind), real) for kind in kinds)
    return is_real and all(getattr(kind, "ndim", 1) == 1 for kind in kinds) and isinstance(kinds[-1], types.Array)


def entry_by_entry(operation: Operation) -> Any:
    """For compiled code: f((operands..., out)) sets each entry of `out`. It checks no size."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = _Operands(context, builder, signature.args[0], cgutils.unpack_tuple(builder, args[0]))

        def body(index: Any, is_wide: bool) -> None:
            entries = [operands.read(k, index, is_wide) for k in range(len(operands.kinds) - 1)]
            operands.write_last(operation(builder, *entries), index, is_wide)

        operands.visit(body)
        return context.get_dummy_value()

    def typed(typing_context: Any, kinds: Any) -> Any:
        return (types.none(kinds), emit) if _is_usable(kinds) and kinds[-1].mutable else None

    return intrinsic(typed)


def reduction(term: Operation, join: Operation) -> Any:
    """For compiled code: f((operands...)) joins the terms of all entries, starting from 0. It checks no size."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = _Operands(context, builder, signature.args[0], cgutils.unpack_tuple(builder, args[0]))
        totals = [cgutils.alloca_once_value(builder, kind(None)) for kind in (_DOUBLE, _WIDE)]

        def body(index: Any, is_wide: bool) -> None:
            entries = [operands.read(k, index, is_wide) for k in range(len(operands.kinds))]
            builder.store(join(builder, builder.load(totals[is_wide]), term(builder, *entries)), totals[is_wide])

        def join_lanes() -> None:
            lanes = [builder.extract_element(builder.load(totals[True]), _WORD(lane)) for lane in range(WIDTH)]
            while len(lanes) > 1:
                lanes = [join(builder, a, b) for a, b in zip(lanes, lanes[len(lanes) // 2 :], strict=False)]
            builder.store(lanes[0], totals[False])

        operands.visit(body, join_lanes)
        return builder.load(totals[False])

    def typed(typing_context: Any, kinds: Any) -> Any:
        return (types.float64(kinds), emit) if _is_usable(kinds) else None

    return intrinsic(typed)


def larger_magnitude(builder: Any, largest: Any, value: Any) -> Any:
    """As whole numbers, the bits of magnitudes are in their order, with NaN above all."""
    kind = ir.VectorType(_WORD, WIDTH) if value.type == _WIDE else _WORD
    old, new = builder.bitcast(largest, kind), builder.and_(builder.bitcast(value, kind), kind(2**63 - 1))
    return builder.bitcast(builder.select(builder.icmp_signed(">", new, old), new, old), value.type)
