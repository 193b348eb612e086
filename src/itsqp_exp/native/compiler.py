"""Python functions to LLVM IR, through Numba.

Left to itself, Numba optimizes and generates machine code for every function and again for each of its callers, which
is most of its time. Here functions stay IR, and `native.objects` optimizes a whole program once.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import codegen, compiler, types
from numba.core.imputils import lower_builtin
from numba.core.typed_passes import NativeLowering, NopythonTypeInference
from numba.core.typing import templates

from itsqp_exp.native.checks import CheckedLowering, RefuseDifferences
from itsqp_exp.sources.imports import is_ours


class NotCompiled(Exception):
    """Machine code cannot do what the Python code does. The message names the place, the cause and the fix."""


class IrLibrary(codegen.CPUCodeLibrary):
    """One function's IR, and the libraries that it calls."""

    def add_llvm_module(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        self._final_module.link_in(module)

    def finalize(self) -> None:
        self._finalized = True

    def linked(self) -> Any:
        """A new module with this function and all that it calls."""
        module, waiting, seen = self._final_module.clone(), list(self._linking_libraries), {self}
        while waiting:
            library = waiting.pop()
            if library not in seen:
                seen.add(library)
                is_ir = isinstance(library, IrLibrary)
                module.link_in(_shareable(library._final_module if is_ir else library._get_module_for_linking()))
                waiting += library._linking_libraries if is_ir else []
        return module

    def _get_module_for_linking(self) -> Any:
        return _shareable(self.linked(), llvm.Linkage.linkonce_odr)


def _shareable(module: Any, linkage: Any = llvm.Linkage.weak_odr) -> Any:
    """A copy whose functions may be defined twice."""
    module = module.clone()
    for function in module.functions:
        if not function.is_declaration and function.linkage in (llvm.Linkage.external, llvm.Linkage.linkonce_odr):
            function.linkage = linkage
    return module


class _ToIr(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.passes = [(CheckedLowering if step is NativeLowering else step, text) for step, text in passes.passes]
        passes.add_pass_after(RefuseDifferences, NopythonTypeInference)
        passes.finalize()
        return [passes]

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.flags.no_compile = True
        state.library = IrLibrary(state.targetctx.codegen(), function.__qualname__)
        result = super().compile_extra(function)
        state.library.finalize()
        key: Any = [].copy  # Numba finds a callee by its entry point. Never called, it can be any unique built-in.
        state.targetctx.insert_user_function(key, result.fndesc, [state.library])
        return result._replace(entry_point=key)


# Division by zero gives inf or NaN, as in NumPy; the loop then ends the solve as diverged.
OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": _ToIr,
}
# In a user's code a bad index or a division by zero raises, and the solve is then repeated as Python.
_USERS_OPTIONS = OPTIONS | {"error_model": "python", "boundscheck": True}


@cache
def dispatcher_of(function: Callable[..., Any]) -> Any:
    """Numba freezes the values of globals into its IR, so clear this cache whenever they may have changed."""
    return numba.jit(nopython=True, **(OPTIONS if is_ours(function.__module__) else _USERS_OPTIONS))(function)


def call_type(context: Any, function: Callable[..., Any], args: Any, keywords: Any) -> Any:
    """Compile `function` for these types, and return the signature."""
    return types.Dispatcher(dispatcher_of(function)).get_call_type(context, args, keywords)


def emit_call(context: Any, builder: Any, function: Callable[..., Any], signature: Any, args: Any) -> Any:
    return context.get_function(types.Dispatcher(dispatcher_of(function)), signature)(builder, args)


@cache
def register(function: Callable[..., Any]) -> None:
    """Let compiled code call a plain function."""

    class Template(templates.AbstractTemplate):
        key = function

        def generic(self, args: Any, keywords: Any) -> Any:
            return call_type(self.context, function, [types.unliteral(kind) for kind in args], keywords)

    templates.infer_global(function, types.Function(Template))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit_call(context, builder, function, signature, args)
