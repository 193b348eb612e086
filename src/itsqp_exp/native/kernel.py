"""Loads generated machine code and calls it, from Python and from compiled code."""

import ctypes
import sys
from functools import cache
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from itsqp_exp.errors import notify_once
from itsqp_exp.native.record import Vector, compiled_as

_PROTOTYPE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)
_ADDRESSES: dict[str, int] = {}


class MachineCode(NamedTuple):
    """An object file with one function. A kernel's is `void symbol(in0, in1, out0, out1)`, of pointers to doubles."""

    symbol: str
    object_file: bytes

    def load(self) -> int:
        """The function's address in this process."""
        return _ADDRESSES.get(self.symbol) or load_together([self])


def load_together(codes: list[MachineCode]) -> int:
    """Load object files that may call each other, and those loaded before. Returns the address of the first."""
    new = [code for code in codes if code.symbol not in _ADDRESSES]
    for code in new:
        _engine().add_object_file(llvm.ObjectFileRef.from_data(code.object_file))
    _engine().finalize_object()
    _ADDRESSES.update({code.symbol: _engine().get_function_address(code.symbol) for code in new})
    return _ADDRESSES[codes[0].symbol]


def _obstacle() -> str:
    if numba.config.DISABLE_JIT:
        return "NUMBA_DISABLE_JIT is set"
    if sys.platform == "win32":  # Trying would abort the process: LLVM loads no COFF object files.
        return "generated code cannot be loaded on Windows; it can under WSL"
    try:
        llvm.check_jit_execution()
        _engine()
    except (OSError, RuntimeError) as error:
        return f"this system does not load generated code ({error})"
    return ""


@cache
def can_run_machine_code() -> bool:
    if obstacle := _obstacle():
        notify_once(f"Everything runs uncompiled, which is much slower: {obstacle}.", everywhere=True)
    return not obstacle


def target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(),
        features=llvm.get_host_cpu_features().flatten(),
        opt=2,
        reloc="pic",
        codemodel="small",
    )


@cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())


@intrinsic
def _call_pointer(typing_context: Any, address: Any, in0: Any, in1: Any, out0: Any, out1: Any) -> Any:
    if not all(
        isinstance(a, types.Array) and a.layout == "C" and a.dtype == types.float64 for a in (in0, in1, out0, out1)
    ):
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = [
            context.make_array(t)(context, builder, a).data for t, a in zip(signature.args[1:], args[1:], strict=True)
        ]
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in data])
        builder.call(builder.inttoptr(args[0], prototype.as_pointer()), data)
        return context.get_dummy_value()

    return types.none(address, in0, in1, out0, out1), emit


@compiled_as(lambda address, in0, in1, out0, out1: _call_pointer(address, in0, in1, out0, out1))
def call(address: int, in0: Vector, in1: Vector, out0: Vector, out1: Vector) -> None:
    """Run a kernel on contiguous float64 arrays of the right sizes; no output may overlap an input.

    A kernel ignores the arguments that its function does not have.
    """
    _PROTOTYPE(int(address))(in0.ctypes.data, in1.ctypes.data, out0.ctypes.data, out1.ctypes.data)
