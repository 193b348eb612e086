"""The on-disk cache of traced problems and machine code. Any entry can be rebuilt."""

import contextlib
import logging
import os
import pickle
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import llvmlite
import llvmlite.binding as llvm
import numpy as np
from filelock import FileLock, Timeout
from platformdirs import user_cache_path

from itsqp_exp.files import digest, source_digest, write_atomically
from itsqp_exp.native import waiting
from itsqp_exp.native.pruning import note_growth

log = logging.getLogger(__name__)
T = TypeVar("T")


def cache_folder(kind: str) -> Path:
    """The folder for one kind of entry, under `ITSQP_CACHE` or the user's cache folder."""
    folder = Path(os.environ.get("ITSQP_CACHE") or user_cache_path("itsqp_exp")).expanduser().absolute() / kind
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@cache
def machine() -> str:
    """A digest of what machine code depends on; the nodes of a cluster can share one cache."""
    processor = llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    generator = source_digest(*(Path(__file__).with_name(name) for name in ("kernel.py", "lowering.py")))
    return digest(processor, llvmlite.__version__, np.__version__, generator)


class Busy(Exception):
    """Another process is building the entry."""


def _read(path: Path) -> tuple[Any] | None:
    try:
        stored = path.read_bytes()
    except FileNotFoundError:  # Never built, or pruned.
        return None
    if stored[:16] != digest(stored[16:]).encode():
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # Pruning goes by last use.
    return (pickle.loads(stored[16:]),)


def cached(
    kind: str, key: str, build: Callable[[], T], wait: bool = True, keep: Callable[[T], bool] = lambda _: True
) -> T:
    """The value stored for `key`, built first if it is missing or fails its checksum.

    Without `wait`, raises Busy instead of waiting for another process. A value is stored only if `keep` agrees.
    """
    path = cache_folder(kind) / digest(key, machine())
    value: T
    with waiting.counted():
        if found := _read(path):
            (value,) = found
            return value
        try:
            lock = FileLock(path.with_suffix(".lock")).acquire(blocking=wait)
        except Timeout:
            raise Busy from None
        with lock:
            if found := _read(path):
                (value,) = found
                return value
            if path.exists():
                log.warning("The cache entry %s is damaged; rebuilding it.", path)
            value = build()
            if keep(value):
                payload = pickle.dumps(value)
                write_atomically(path, digest(payload).encode() + payload)
                note_growth(path.parents[1], len(payload))
        return value
