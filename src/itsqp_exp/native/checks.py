"""Where Numba would give a user's code another meaning than Python does, this refuses it or makes it raise."""

import ctypes
import operator
import random
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir as llvm_ir
from numba.core import cgutils, errors, ir, lowering, types, typing
from numba.core.compiler_machinery import AnalysisPass, register_pass
from numba.core.typed_passes import NativeLowering
from numba.np import arrayobj

from itsqp_exp.sources.imports import is_ours

# A user's code notes each line that it enters here, as "FILE:LINE".
_LINE_SYMBOL, _line = "itsqp_line", ctypes.c_char_p()
llvm.add_symbol(_LINE_SYMBOL, ctypes.addressof(_line))
_WITH_OVERFLOW = {operator.add: "sadd", operator.sub: "ssub", operator.mul: "smul"}
_GLOBAL_GENERATORS = (np.random, random, getattr(np.random.rand, "__self__"), getattr(random.random, "__self__"))  # noqa: B009


class DiffersFromPython(errors.TypingError):
    """Code that Numba would compile, but to another meaning. The message has the cause, a semicolon and the fix."""


def take_last_line() -> tuple[str, int] | None:
    """The file and line of a user's compiled code that ran last."""
    file, _, line = (_line.value or b"").decode().rpartition(":")
    _line.value = None
    return (file, int(line)) if file else None


def _fault(line: Any, kinds: Any) -> str:
    if isinstance(line, ir.SetAttr) and (check := getattr(kinds[line.target.name], "check_assignment", None)):
        return str(check(line.attr, kinds[line.value.name]))
    if isinstance(line, ir.Print):
        return "`print` needs Python; remove it to compile again."
    value = line.value if isinstance(line, ir.Assign) else None
    if isinstance(value, ir.Global | ir.FreeVar | ir.Expr):
        kind = kinds[line.target.name]
        named = getattr(kind, "pymod", None) or getattr(getattr(kind, "typing_key", None), "__self__", None)
        if any(named is generator for generator in _GLOBAL_GENERATORS):
            return "The global random generator is not seeded by a sweep, and Numba has its own; draw from `it.rng`."
    if isinstance(value, ir.Expr) and value.op.endswith("binop") and value.fn in (operator.pow, operator.ipow):
        base, exponent = kinds[value.lhs.name], kinds[value.rhs.name]
        whole = isinstance(base, types.Integer) and isinstance(exponent, types.Integer)
        if whole and getattr(exponent, "literal_value", -1) < 0:
            return "A whole number's power would be cut off; make the base a float."
    return ""


@register_pass(mutates_CFG=False, analysis_only=True)
class RefuseDifferences(AnalysisPass):
    _name = "itsqp_refuse_differences"

    def __init__(self) -> None:
        AnalysisPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        for line in (line for block in state.func_ir.blocks.values() for line in block.body):
            if fault := _fault(line, state.typemap):
                raise DiffersFromPython(fault, line.loc)
        return False


class _CheckedLower(lowering.Lower):
    """Adds checks at run time. What they raise is never seen: the solve starts again as Python."""

    _noted: object = None

    @property
    def is_users(self) -> bool:
        return not is_ours(self.func_ir.func_id.func.__module__)

    def lower_inst(self, inst: Any) -> Any:
        if self.is_users and self._noted != (self.builder.block, inst.loc.line):
            self._noted = self.builder.block, inst.loc.line
            text = self.context.insert_const_string(self.module, f"{inst.loc.filename}:{inst.loc.line}")
            slot = self.module.globals.get(_LINE_SYMBOL) or llvm_ir.GlobalVariable(self.module, text.type, _LINE_SYMBOL)
            self.builder.store(text, slot)
        if isinstance(inst, ir.SetAttr) and isinstance(self.fndesc.calltypes[inst].args[1], types.Array):
            return self.assign_array(inst)
        return super().lower_inst(inst)

    def assign_array(self, inst: Any) -> Any:
        """Numba would first cast the value to the attribute's own type, which only such an array survives."""
        (owner, held), kind = self.fndesc.calltypes[inst].args, types.unliteral(self.typeof(inst.value.name))
        target, value = self.loadvar(inst.target.name), self.loadvar(inst.value.name)
        if self.is_users and isinstance(kind, types.Array):
            present = self.context.get_getattr(owner, inst.attr)(self.context, self.builder, owner, target, inst.attr)
            self.raise_if(self.overlap((held, present), (kind, value)))
        setter = self.context.get_setattr(inst.attr, typing.signature(types.none, owner, kind))
        return setter(self.builder, (target, value))

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        kinds = [self.typeof(side.name) for side in (expr.lhs, expr.rhs)]
        if self.is_users and all(isinstance(kind, types.Integer) for kind in kinds):
            pairs = zip((expr.lhs, expr.rhs), kinds, strict=True)
            left, right = (self.context.cast(self.builder, self.loadvar(v.name), k, types.int64) for v, k in pairs)
            self.check_whole_numbers(op, left, right, kinds[1])
        elif self.is_users and expr.op == "inplace_binop" and all(isinstance(kind, types.Array) for kind in kinds):
            # NumPy buffers `a += a.T`; Numba would read entries that it has already changed.
            self.raise_if(
                self.overlap(*zip(kinds, (self.loadvar(expr.lhs.name), self.loadvar(expr.rhs.name)), strict=True))
            )
        return super().lower_binop(resty, expr, op)

    def check_whole_numbers(self, op: Any, left: Any, right: Any, right_kind: Any) -> None:
        """Python's never overflow."""
        builder = self.builder
        if op in _WITH_OVERFLOW:
            self.raise_if(
                builder.extract_value(getattr(builder, f"{_WITH_OVERFLOW[op]}_with_overflow")(left, right), 1)
            )
        elif op is operator.lshift:
            lost = builder.icmp_signed("!=", builder.ashr(builder.shl(left, right), right), left)
            self.raise_if(builder.select(builder.icmp_unsigned(">", right, right.type(62)), cgutils.true_bit, lost))
        elif op is operator.pow:
            largest = int(2 ** (62 / max(1, getattr(right_kind, "literal_value", 62))))
            self.raise_if(builder.icmp_unsigned(">", builder.add(left, left.type(largest)), left.type(2 * largest - 1)))

    def overlap(self, *arrays: Any) -> Any:
        """Whether two (type, value) arrays share memory, other than by being the same array."""
        context, builder, spans = self.context, self.builder, []
        for kind, value in arrays:
            array = context.make_array(kind)(context, builder, value)
            shape, strides = (cgutils.unpack_tuple(builder, part) for part in (array.shape, array.strides))
            spans += arrayobj.get_array_memory_extents(context, builder, kind, array, shape, strides, array.data)
        shared = arrayobj.extents_may_overlap(context, builder, *spans)
        (first, _), (second, _) = arrays
        if first.layout == second.layout == "C" and first.ndim == second.ndim:
            return builder.and_(shared, builder.or_(*(builder.icmp_unsigned("!=", *spans[end::2]) for end in (0, 1))))
        return shared

    def raise_if(self, condition: Any) -> None:
        with cgutils.if_unlikely(self.builder, condition):
            self.context.call_conv.return_user_exc(self.builder, ArithmeticError)


@register_pass(mutates_CFG=True, analysis_only=False)
class CheckedLowering(NativeLowering):
    _name = "itsqp_checked_lowering"
    lowering_class = _CheckedLower
