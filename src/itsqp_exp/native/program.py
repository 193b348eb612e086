"""Compiles a record's `advance` and the shared functions that it calls, each once, and keeps them on disk."""

import ctypes
import logging
import sys
from collections.abc import Callable
from functools import cache
from inspect import getattr_static
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import types
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from itsqp_exp.errors import InputError
from itsqp_exp.files import digest
from itsqp_exp.native import waiting
from itsqp_exp.native.cache import Busy, cached
from itsqp_exp.native.checks import take_last_line
from itsqp_exp.native.compiler import NotCompiled, dispatcher_of, register
from itsqp_exp.native.extension import Shared, record_type
from itsqp_exp.native.kernel import load_together
from itsqp_exp.native.layout import Image, Layout
from itsqp_exp.native.objects import Piece, build_piece
from itsqp_exp.native.reasons import explain, explain_raising
from itsqp_exp.native.trampoline import RAISED
from itsqp_exp.sources.fingerprint import fingerprint
from itsqp_exp.sources.imports import compiled_core, is_core

log = logging.getLogger(__name__)
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
_CORE = "the loop, scoring and linear algebra that all methods share"
_loaded: set[str] = set()


@cache
def _announce(what: str) -> None:
    log.info("Compiling %s; the machine code is kept for later runs.", what)


def _title(classes: tuple[type, ...]) -> str:
    own = [cls.__name__ for cls in classes if not is_core(cls.__module__)]
    return f"the step of {own[0]}" if own else _CORE


def _key(*parts: object) -> str:
    return digest(*parts, compiled_core(), numba.__version__, sys.version)


def _shared_piece(need: Shared, wait: bool) -> Piece:
    def build() -> Piece:
        _announce(_CORE)
        return build_piece(need.function, need.signature, need.symbol, False)

    return cached("code", _key(need.symbol, fingerprint(*need.classes()).digest), build, wait=wait)


def _with_needs(root: Piece) -> list[Piece]:
    """The pieces not loaded yet. One that another process is compiling is put off, so that workers share the work."""
    pieces, queue = {root.code.symbol: root}, [(need, False) for need in root.needs]
    while queue:
        need, wait = queue.pop(0)
        if need.symbol not in pieces and need.symbol not in _loaded:
            try:
                pieces[need.symbol] = _shared_piece(need, wait)
            except Busy:
                queue.append((need, True))
            else:
                queue[:0] = [(further, False) for further in pieces[need.symbol].needs]
    return list(pieces.values())


def _load(pieces: list[Piece]) -> int:
    """The address of the first. LLVM would abort the process on a symbol that it cannot find, so look first."""
    externals = {name for piece in pieces for name in piece.externals}
    if any(name.startswith("NRT_") for name in externals):
        rtsys.initialize(cpu_target.target_context)  # Numba's allocator.
    if not all(map(llvm.address_of_symbol, externals)):
        cpu_target.target_context.refresh()  # Numba's own C functions.
    if missing := [name for name in externals if not llvm.address_of_symbol(name)]:
        raise NotCompiled(f"It needs {min(missing)}, which this process does not have.")
    address = load_together([piece.code for piece in pieces])
    _loaded.update(piece.code.symbol for piece in pieces)
    return address


@cache
def _entry(layout: Layout, source: str) -> int | NotCompiled:
    kind, classes = record_type(layout), layout.classes
    code = fingerprint(*classes, frozen_only=True)
    symbol = f"program_{_key(kind.name, code.digest)}"

    def build() -> Piece:
        _announce(_title(classes))
        if layout.is_users:
            dispatcher_of.cache_clear()
            for function in code.helpers:
                register(function)
        return build_piece(getattr_static(layout.cls, "advance"), types.boolean(kind, types.int64), symbol, True)

    with waiting.counted():
        try:
            return _load(_with_needs(cached("code", symbol, build, keep=lambda piece: not piece.holds_addresses)))
        except NotCompiled as reason:
            return reason
        except (InputError, OSError):  # Of the cache.
            raise
        except Exception as error:  # Besides its own errors, Numba fails assertions on code that it does not expect.
            log.debug("%s", error)
            return NotCompiled(explain(error))


def entry_of(layout: Layout) -> int:
    """The address of `advance` for this layout, and for the values that its globals have now."""
    entry = _entry(layout, fingerprint(*layout.classes, frozen_only=True).digest if layout.is_users else "")
    if isinstance(entry, NotCompiled):
        raise NotCompiled(*entry.args)
    return entry


def callable_at(entry: int, address: int) -> Callable[[int], bool]:
    function: Any = _ENTRY(entry)

    def advance(argument: int) -> bool:
        take_last_line()
        answer = function(address, argument)
        if answer == RAISED:
            raise NotCompiled(explain_raising(take_last_line()))
        return bool(answer)

    return advance


def link(image: Image) -> Callable[[int], bool]:
    """The record's `advance` as machine code, with its trampolines filled. Both raise NotCompiled."""
    for trampoline, content in image.trampolines():
        trampoline.write(entry=entry_of(content.layout), address=content.address)
    return callable_at(entry_of(image.layout), image.address)
