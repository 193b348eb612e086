"""Compiles `record.advance(stop)` once for each layout and source, and keeps the machine code on disk."""

import contextlib
import logging
import re
import shutil
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from filelock import FileLock
from numba.core import errors

from itsqp_exp.files import digest, write_atomically
from itsqp_exp.native.cache import cache_folder, machine
from itsqp_exp.native.extension import record_at, record_type
from itsqp_exp.native.layout import Layout

log = logging.getLogger(__name__)
Advance = Callable[[int, int], bool]


def _checksum(folder: Path) -> bytes:
    return digest(*(file.read_bytes() for file in sorted(folder.rglob("*.nb?")))).encode()


_KIND: Any = None  # `_compile` binds it, in a copy of `_entry`, to the type of the record.


def _entry(address: int, stop: int) -> Any:
    return record_at(address, _KIND).advance(stop)


def _compile(kind: Any, folder: Path | None) -> Advance:
    # A closure would not do: Numba puts its pickle, which differs between processes, in the cache key.
    entry = FunctionType(_entry.__code__, {**globals(), "_KIND": kind})
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        dispatcher = numba.jit(nopython=True, nogil=True, cache=folder is not None)(entry)
    finally:
        numba.config.CACHE_DIR = previous
    compiled: Advance = dispatcher.compile("boolean(int64, int64)")
    return compiled


def _load_or_compile(kind: Any, source: str, title: str) -> Advance:
    # Numba's cache has no lock or checksum and misses edits to callees, so each program gets a folder
    # of its own, named after all of its source.
    stamp = Path(__file__).stat()
    key = digest(kind.name, source, machine(), numba.__version__, sys.version, __file__, stamp.st_mtime_ns)
    folder = cache_folder("programs") / key
    seal = folder / "checksum"
    with FileLock(folder.with_suffix(".lock")):
        if seal.exists() and seal.read_bytes() == _checksum(folder):
            with contextlib.suppress(ImportError):  # It refers to a module that is gone.
                return _compile(kind, folder)
        elif seal.exists():
            log.warning("The cache entry %s is damaged; rebuilding it.", folder)
        shutil.rmtree(folder, ignore_errors=True)
        log.info("Compiling %s; the machine code is kept for later runs.", title)
        compiled = _compile(kind, folder)
        write_atomically(seal, _checksum(folder))
        return compiled


def _reason(error: Exception) -> str:
    """The line of Numba's long report that names the cause."""
    lines = [line.strip() for line in re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()]
    cause = next((line for line in lines if line and not line.startswith(("Failed in", "- Resolution"))), "")
    place = next((line.rstrip(":") for line in lines if line.startswith('File "')), "")
    return f"{cause} ({place})" if place else cause


@cache
def compile_advance(layout: Layout, source: str | None, title: str) -> Advance | None:
    """Machine code for `advance(address, stop)`, or None, with a notice, if Numba refuses it.

    `source` is a digest of all code that the record can reach; with None nothing is kept on disk.
    """
    kind = record_type(layout)
    try:
        return _compile(kind, None) if source is None else _load_or_compile(kind, source, title)
    except (errors.NumbaError, errors.UnsupportedBytecodeError, NotImplementedError) as error:
        log.warning("%s runs uncompiled, which is much slower. Numba says: %s", title, _reason(error))
        log.debug("%s", error)
        return None
