"""Teaches Numba to use a record through a bare pointer.

Numba's own classes do not fit here: jitclasses cannot be cached, and structrefs count references
on every array access, which would cost more than an iteration on a small problem.
"""

import inspect
import operator
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_builtin, lower_getattr_generic, lower_setattr_generic
from numba.core.typing import templates
from numba.extending import intrinsic, models, overload, register_model
from numba.np.arrayobj import populate_array

from itsqp_exp.files import digest
from itsqp_exp.native.arrays import assign
from itsqp_exp.native.checks import DiffersFromPython
from itsqp_exp.native.compiler import OPTIONS, call_type, emit_call
from itsqp_exp.native.layout import Hidden, Layout, text_code
from itsqp_exp.native.record import Vector

_WORD = ir.IntType(64)
_SCALARS = {"float": types.float64, "int": types.int64, "bool": types.boolean}
_VECTOR = types.Array(types.float64, 1, "C")
_RETURNS = {None: types.none, bool: types.boolean, int: types.int64, float: types.float64, Vector: _VECTOR}
# In the order of `generator_slots`. Numba does not read the last, which is for `draw_fast_normals`.
_GENERATOR_MEMBERS = ("state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double", "state_address")


class RecordType(types.Type):
    """Holds a name only, so that Numba can pickle it; `_LAYOUTS` has the rest."""

    def check_assignment(self, name: str, given: Any) -> str:
        """What is wrong with assigning this type to an attribute, which Numba would cast silently."""
        if _field(self, name) is None:
            return f"`{name}` is no attribute of the instance; set it in `start`."
        held = _numba_type(_field(self, name).kind)
        inner, offered = (kind.dtype if isinstance(kind, types.Array) else kind for kind in (held, given))
        if held is inner and offered is not given and isinstance(held, types.Number):
            return f"`{name}` starts as a number and here becomes an array; start it as one, such as np.zeros(it.n)."
        if isinstance(inner, types.Integer | types.Boolean) and not isinstance(offered, type(inner) | types.Boolean):
            start = "0.0" if held is inner else "np.zeros(...)"
            return f"`{name}` starts as {inner} and here becomes {offered}; start it as a float, such as {start}."
        if not isinstance(inner, types.Number | types.Boolean) or isinstance(offered, types.Complex):
            return f"`{name}` cannot be replaced in compiled code; start it as a number or an array."
        return ""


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
    if isinstance(kind, Hidden):
        return types.pyobject
    if isinstance(kind, tuple):
        return types.Array(getattr(types, kind[0]), kind[1], "C")
    if kind == "generator":
        return types.NumPyRandomGeneratorType("NumPyRandomGeneratorType")
    if kind == "none":
        return types.none
    return TextType("text") if kind == "text" else _SCALARS[kind]


def _field(record: RecordType, name: str) -> Any:
    return next((field for field in _LAYOUTS[record.name].fields if field.name == name), None)


class Shared(NamedTuple):
    """A `compiled_once` method at given types. Its callers hold only the symbol."""

    symbol: str
    function: Callable[..., Any]
    signature: Any

    def classes(self) -> list[type]:
        records = [kind for kind in self.signature.args if isinstance(kind, RecordType)]
        return [cls for kind in records for cls in _LAYOUTS[kind.name].classes]


SHARED: dict[str, Shared] = {}


def _shared_type(kind: Any) -> Any:
    """The type as a shared function takes it, or None for one that it does not."""
    kind = types.unliteral(kind)
    if isinstance(kind, RecordType):
        return None if _LAYOUTS[kind.name].is_users else kind
    plain = (*_SCALARS.values(), _VECTOR, _VECTOR.copy(ndim=2), _numba_type("generator"))
    return kind if kind in plain else None


def _shared(function: Callable[..., Any], args: Any) -> Shared | None:
    """None if this call must be compiled into its caller, where a fault in it is then reported."""
    kinds = [_shared_type(kind) for kind in args]
    if not hasattr(function, "compiled_once") or None in kinds or len(kinds) != function.__code__.co_argcount:
        return None
    symbol = f"{function.__name__}_{digest(function.__module__, function.__qualname__, *map(str, kinds))}"
    return SHARED.setdefault(symbol, Shared(symbol, function, _RETURNS[function.__annotations__["return"]](*kinds)))


def _call_shared(context: Any, builder: Any, shared: Shared, args: Any) -> Any:
    returns, kinds = shared.signature.return_type, shared.signature.args
    prototype = context.call_conv.get_function_type(returns, kinds)
    declared = cgutils.get_or_insert_function(builder.module, prototype, shared.symbol)
    status, result = context.call_conv.call_function(builder, declared, returns, kinds, args)
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return result


@cache
def _method_template(function: Any) -> Any:
    class Template(templates.AbstractTemplate):
        key = (RecordType, function)
        this: Any

        def generic(self, args: Any, keywords: Any) -> Any:
            if shared := _shared(function, (self.this, *args)):
                return shared.signature.replace(pysig=inspect.signature(function)).as_method()
            kinds = [types.unliteral(kind) if isinstance(kind, types.Number | types.Boolean) else kind for kind in args]
            return call_type(self.context, function, (self.this, *kinds), keywords).as_method()

    @lower_builtin(Template.key, RecordType, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if (shared := _shared(function, signature.args)) and shared.signature == signature:
            return _call_shared(context, builder, shared, args)
        return emit_call(context, builder, function, signature, args)

    return Template


@templates.infer_getattr
class _Attributes(templates.AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:
        cls, field = _LAYOUTS[record.name].cls, _field(record, name)
        if field and isinstance(field.kind, Hidden):
            raise DiffersFromPython(
                f"`{name}` is {field.kind.what}, which compiled code cannot hold; make it a number or an array of "
                "float64 or int64 with its final size, or set `compilable = False` in the class."
            )
        if field:
            return _numba_type(field.kind)
        function = inspect.getattr_static(cls, name, None)
        if inspect.isfunction(function):
            return types.BoundFunction(_method_template(function), record)
        if isinstance(function, property) and function.fget:
            return call_type(self.context, function.fget, (record,), {}).return_type
        if function is not None:
            raise DiffersFromPython(
                f"`{name}` belongs to the class, and is no plain method or number; set it in `start`."
            )
        raise DiffersFromPython(
            f"{cls.__name__} has no `{name}` when the solve starts; check the name, or set it in `start`."
        )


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
    if _field(record, name) is None:
        getter = getattr(_LAYOUTS[record.name].cls, name).fget
        return emit_call(context, builder, getter, call_type(context.typing_context, getter, (record,), {}), [pointer])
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
        for offset, member in enumerate(_GENERATOR_MEMBERS):
            setattr(bits, member, _load_fixed(builder, pointer, slot + offset, _WORD))
        generator.bit_generator = bits._getvalue()
        return generator._getvalue()
    if kind == "none":
        return context.get_dummy_value()
    if kind == "bool":
        return builder.trunc(builder.load(_slot(builder, pointer, slot, _WORD)), ir.IntType(1))
    if kind in ("float", "int"):
        return builder.load(_slot(builder, pointer, slot, context.get_value_type(result)))
    return _load_fixed(builder, pointer, slot, context.get_value_type(result))


@lower_setattr_generic(RecordType)
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    record, given = signature.args
    _, kind, slot = _field(record, name)
    held = _numba_type(kind)
    if isinstance(held, types.Array):
        function = context.typing_context.resolve_value_type(assign)
        call = function.get_call_type(context.typing_context, (held, given), {})
        context.get_function(function, call)(builder, [_get(context, builder, record, args[0], name), args[1]])
        return
    value = context.cast(builder, args[1], given, held)
    if kind == "bool":
        value = builder.zext(value, _WORD)
    builder.store(value, _slot(builder, args[0], slot, value.type))


@intrinsic
def _code_of(typing_context: Any, text: Any) -> Any:
    return types.int64(text), lambda context, builder, signature, args: args[0]


def _overload_comparison(compare: Any) -> None:
    @overload(compare, prefer_literal=True, strict=False, jit_options=OPTIONS)
    def with_literal(text: Any, literal: Any) -> Any:
        if isinstance(text, TextType) and isinstance(literal, types.StringLiteral):
            code = text_code(literal.literal_value)
            return lambda text, literal: compare(_code_of(text), code)
        return None


_overload_comparison(operator.eq)
_overload_comparison(operator.ne)
