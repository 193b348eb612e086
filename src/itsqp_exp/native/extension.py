"""Teaches Numba to use a record through a bare pointer.

Numba's own classes do not fit here: jitclasses cannot be cached, and structrefs count references
on every array access, which would cost more than an iteration on a small problem.
"""

import inspect
import operator
from functools import cache
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, errors, types
from numba.core.imputils import lower_builtin, lower_getattr_generic, lower_setattr_generic
from numba.core.typing import templates
from numba.extending import intrinsic, models, overload, register_model
from numba.np.arrayobj import populate_array

from itsqp_exp.files import digest
from itsqp_exp.native.layout import Layout, text_code
from itsqp_exp.native.record import OPTIONS

_WORD = ir.IntType(64)
_SCALARS = {"float": types.float64, "int": types.int64, "bool": types.boolean}


class RecordType(types.Type):
    """Holds a name only, so that Numba can pickle it; `_LAYOUTS` has the rest."""


class TextType(types.Type):
    """A string attribute. It can only be compared with a literal."""


register_model(RecordType)(models.OpaqueModel)
register_model(TextType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _WORD))
_LAYOUTS: dict[str, Layout] = {}


@cache
def record_type(layout: Layout) -> RecordType:
    kinds = [(field.name, str(_numba_type(field.kind))) for field in layout.fields]
    name = f"{layout.cls.__name__}_{digest(layout.cls.__module__, kinds)}"
    while name in _LAYOUTS:  # A class defined anew, as in a notebook, must not get the old one's code.
        name += "_"
    _LAYOUTS[name] = layout
    return RecordType(name)


def _numba_type(kind: Any) -> Any:
    if isinstance(kind, Layout):
        return record_type(kind)
    if isinstance(kind, tuple):
        return types.Array(getattr(types, kind[0]), kind[1], "C")
    if kind == "generator":
        return types.NumPyRandomGeneratorType("NumPyRandomGeneratorType")
    return TextType("text") if kind == "text" else _SCALARS[kind]


def _field(record: RecordType, name: str) -> Any:
    return next((field for field in _LAYOUTS[record.name].fields if field.name == name), None)


@cache
def _method_template(function: Any) -> Any:
    # Code from outside the package gets index checks: a slip there must not corrupt memory.
    foreign = not function.__module__.startswith("itsqp_exp.")
    jitted = numba.jit(nopython=True, boundscheck=foreign, **OPTIONS)(function)
    dispatcher = types.Dispatcher(jitted)

    class Template(templates.AbstractTemplate):
        key = (RecordType, function)
        this: Any
        owner = jitted  # The dispatcher's type holds only a weak reference to it.

        def generic(self, args: Any, kws: Any) -> Any:
            return dispatcher.get_call_type(self.context, (self.this, *args), kws).as_method()

    @lower_builtin(Template.key, RecordType, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_function(dispatcher, signature)(builder, args)

    return Template


@templates.infer_getattr
class _Attributes(templates.AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:
        if field := _field(record, name):
            return _numba_type(field.kind)
        function = getattr(_LAYOUTS[record.name].cls, name, None)
        return types.BoundFunction(_method_template(function), record) if inspect.isfunction(function) else None


def _slot(builder: Any, pointer: Any, slot: int, kind: Any) -> Any:
    words = builder.bitcast(pointer, _WORD.as_pointer())
    return builder.bitcast(builder.gep(words, [_WORD(slot)], inbounds=True), kind.as_pointer())


def _load_fixed(builder: Any, pointer: Any, slot: int, kind: Any) -> Any:
    """Load a slot that never changes, and say so, which lets LLVM keep it in a register."""
    value = builder.load(_slot(builder, pointer, slot, kind))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@lower_getattr_generic(RecordType)
def _get(context: Any, builder: Any, record: RecordType, pointer: Any, name: str) -> Any:
    _, kind, slot = _field(record, name)
    result = _numba_type(kind)
    if isinstance(result, types.Array):
        array = context.make_array(result)(context, builder)
        shape = [_load_fixed(builder, pointer, slot + 1 + axis, _WORD) for axis in range(result.ndim)]
        strides = [_WORD(8)]
        for extent in shape[:0:-1]:
            builder.assume(builder.icmp_signed(">=", extent, _WORD(0)))
            strides.insert(0, builder.mul(strides[0], extent))
        data = _load_fixed(builder, pointer, slot, array.data.type)
        populate_array(array, data=data, shape=shape, strides=strides, itemsize=_WORD(8), meminfo=None)
        return array._getvalue()
    if kind == "generator":
        generator = cgutils.create_struct_proxy(result)(context, builder)
        bits = cgutils.create_struct_proxy(types.NumPyRandomBitGeneratorType("bit_generator"))(context, builder)
        bits.state_address = bits.state = _load_fixed(builder, pointer, slot, _WORD)
        for offset, function in enumerate(("fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double"), 1):
            setattr(bits, function, _load_fixed(builder, pointer, slot + offset, _WORD))
        generator.bit_generator = bits._getvalue()
        return generator._getvalue()
    if kind == "bool":
        return builder.trunc(builder.load(_slot(builder, pointer, slot, _WORD)), ir.IntType(1))
    if kind in ("float", "int"):
        return builder.load(_slot(builder, pointer, slot, context.get_value_type(result)))
    return _load_fixed(builder, pointer, slot, context.get_value_type(result))


def _copy_into(target: Any, source: Any) -> None:
    target[...] = source


@lower_setattr_generic(RecordType)
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    record, given = signature.args
    _, kind, slot = _field(record, name)
    held = _numba_type(kind)
    if isinstance(held, types.Array):
        target = _get(context, builder, record, args[0], name)
        context.compile_internal(builder, _copy_into, types.none(held, given), [target, args[1]])
        return
    if kind not in _SCALARS or (kind != "float" and isinstance(given, types.Float)):
        raise errors.TypingError(f"self.{name} started as {held} and cannot become {given}; start a float at 0.0")
    value = context.cast(builder, args[1], given, held)
    if kind == "bool":
        value = builder.zext(value, _WORD)
    builder.store(value, _slot(builder, args[0], slot, value.type))


@intrinsic
def _code_of(typing_context: Any, text: Any) -> Any:
    return types.int64(text), lambda context, builder, signature, args: args[0]


def _overload_comparison(compare: Any) -> None:
    @overload(compare, prefer_literal=True, strict=False, jit_options={"forceinline": True})
    def with_literal(text: Any, literal: Any) -> Any:
        if isinstance(text, TextType) and isinstance(literal, types.StringLiteral):
            code = text_code(literal.literal_value)
            return lambda text, literal: compare(_code_of(text), code)
        return None


_overload_comparison(operator.eq)
_overload_comparison(operator.ne)


@intrinsic
def record_at(typing_context: Any, address: Any, reference: Any) -> Any:
    """The record of the referenced type whose image starts at `address`."""

    def cast(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

    return reference.instance_type(address, reference), cast
