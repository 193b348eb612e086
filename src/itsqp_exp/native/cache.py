"""The on-disk cache of traced problems and machine code. Any entry can be rebuilt."""

import logging
import os
import pickle
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar

import llvmlite
import llvmlite.binding as llvm
import numpy as np
from filelock import FileLock
from platformdirs import user_cache_path

from itsqp_exp.files import digest, source_digest, write_atomically

log = logging.getLogger(__name__)
T = TypeVar("T")


def cache_folder(kind: str) -> Path:
    """The folder for one kind of entry, under `ITSQP_CACHE` or the user's cache folder."""
    folder = Path(os.environ.get("ITSQP_CACHE") or user_cache_path("itsqp_exp")).absolute() / kind
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@cache
def machine() -> str:
    """A digest of what machine code depends on; the nodes of a cluster can share one cache."""
    processor = llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    return digest(processor, llvmlite.__version__, np.__version__, source_digest(Path(__file__).parent))


def cached(kind: str, key: str, build: Callable[[], T]) -> T:
    """The value stored for `key`, built first if it is missing or fails its checksum."""
    path = cache_folder(kind) / digest(key, machine())
    with FileLock(path.with_suffix(".lock")):
        if path.exists():
            stored = path.read_bytes()
            if stored[:16] == digest(stored[16:]).encode():
                value: T = pickle.loads(stored[16:])
                return value
            log.warning("The cache entry %s is damaged; rebuilding it.", path)
        value = build()
        payload = pickle.dumps(value)
        write_atomically(path, digest(payload).encode() + payload)
        return value
