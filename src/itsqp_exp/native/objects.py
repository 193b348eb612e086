"""Optimizes a function's IR and turns it into an object file."""

from typing import Any, NamedTuple

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from itsqp_exp.native.compiler import NotCompiled, dispatcher_of
from itsqp_exp.native.extension import SHARED, Shared
from itsqp_exp.native.kernel import MachineCode, target_machine
from itsqp_exp.native.trampoline import RAISED

_COUNTS = ("NRT_incref", "NRT_decref")
_IF_OWNED = """
define internal void @{name}_if_owned(ptr %owner) alwaysinline {{
  %none = icmp eq ptr %owner, null
  br i1 %none, label %done, label %count
count:
  call void @{name}(ptr %owner) cold
  br label %done
done:
  ret void
}}
"""


class Piece(NamedTuple):
    """`needs` are the shared functions that it calls, and `externals` the symbols of C libraries."""

    code: MachineCode
    needs: tuple[Shared, ...]
    externals: tuple[str, ...]
    holds_addresses: bool  # Of large arrays in this process, so that no other process can use it.


def _wrapper(result: Any, symbol: str, is_entry: bool) -> Any:
    """A module that defines `symbol`: by Numba's calling convention, or as `int64 entry(int64, int64)`."""
    context, word = cpu_target.target_context, ir.IntType(64)
    module = context.create_module(symbol)
    inner = context.declare_function(module, result.fndesc)
    outer = ir.Function(module, ir.FunctionType(word, [word, word]) if is_entry else inner.function_type, symbol)
    builder = ir.IRBuilder(outer.append_basic_block())
    if is_entry:
        kinds = result.signature.args
        arguments = builder.inttoptr(outer.args[0], context.get_value_type(kinds[0])), outer.args[1]
        status, answer = context.call_conv.call_function(builder, inner, types.boolean, kinds, arguments)
        builder.ret(builder.select(status.is_error, word(RAISED), builder.zext(answer, word)))
    else:
        builder.ret(builder.call(inner, outer.args))
    return llvm.parse_assembly(str(module))


def _count_only_owned(module: Any) -> Any:
    """A copy whose reference counts first ask if there is an owner. A record's arrays have none, so they fold away."""
    text = str(module)
    for name in _COUNTS:
        if f"call void @{name}(" in text:
            text = text.replace(f"call void @{name}(", f"call void @{name}_if_owned(") + _IF_OWNED.format(name=name)
    return llvm.parse_assembly(text)


def _run_passes(module: Any, level: int) -> None:
    tuning = llvm.create_pipeline_tuning_options(speed_level=level)
    tuning.loop_vectorization, tuning.slp_vectorization = level == 3, False
    tuning.loop_unrolling = level == 3
    builder = llvm.create_pass_builder(target_machine(), tuning)
    passes = builder.getModulePassManager()
    passes.add_refprune_pass()
    passes.run(module, builder)


def _optimized(module: Any, symbol: str) -> Any:
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != symbol and not value.name.startswith("llvm."):
            # Numba's pass that prunes reference counts must still find these as they are.
            value.linkage = llvm.Linkage.linkonce_odr if value.name in _COUNTS else llvm.Linkage.internal
    _run_passes(module, 1)
    module = _count_only_owned(module)
    _run_passes(module, 3)
    return module


def build_piece(function: Any, signature: Any, symbol: str, is_entry: bool) -> Piece:
    """Raises NotCompiled, or one of Numba's errors."""
    with global_compiler_lock:
        dispatcher = dispatcher_of(function)
        dispatcher.compile(signature)
        result = dispatcher.overloads[signature.args]
        module = result.library.linked()
        module.link_in(_wrapper(result, symbol, is_entry))
        holds_addresses = any(value.name.startswith("numba.dynamic.globals") for value in module.global_variables)
        if any(value.name.startswith(".numba.unresolved") for value in module.global_variables):
            raise NotCompiled("Its functions call themselves; write a loop instead.")
        module = _optimized(module, symbol)
        called = [function.name for function in module.functions if function.is_declaration]
        if "PySys_WriteStdout" in called:
            raise NotCompiled("`print` needs Python; remove it to compile again.")
        needs = tuple(SHARED[name] for name in called if name in SHARED)
        externals = tuple(name for name in called if name not in SHARED and not name.startswith("llvm."))
        return Piece(MachineCode(symbol, target_machine().emit_object(module)), needs, externals, holds_addresses)
