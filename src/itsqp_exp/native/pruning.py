"""Keeps the cache under its size limit, by removing what was used longest ago.

That is safe while other processes run: an entry is read whole into memory, and one that is gone is built again.
"""

import contextlib
import math
import os
import shutil
from pathlib import Path

from filelock import FileLock

from itsqp_exp.errors import InputError
from itsqp_exp.files import remove_abandoned_files

DEFAULT_MEGABYTES = 1_000
# Only these folders are touched, whatever else ITSQP_CACHE holds. An entry of `programs` is a folder.
KINDS = ("code", "graphs", "patterns", "s2mpj", "sets", "programs")
_ENTRY = "[0-9a-f]" * 16
# Pruning leaves this share of the limit free, and a process looks again once it has written half of that.
HEADROOM = 0.1
_written = math.inf


def limit() -> float:
    text = os.environ.get("ITSQP_CACHE_MB") or str(DEFAULT_MEGABYTES)
    with contextlib.suppress(ValueError):
        if float(text) > 0:
            return 1e6 * float(text)
    raise InputError(f"ITSQP_CACHE_MB={text} must be a number of megabytes above 0.")


def note_growth(root: Path, size: int) -> None:
    global _written
    _written += size
    if _written > HEADROOM / 2 * limit():
        _written = 0
        prune(root, (1 - HEADROOM) * limit())


def prune(root: Path, size: float) -> None:
    """Remove entries until those left take at most `size` bytes."""
    entries = []
    for path in (path for kind in KINDS for path in (root / kind).glob(_ENTRY)):
        with contextlib.suppress(OSError):  # Another process has just removed it.
            files = path.rglob("*") if path.is_dir() else [path]
            entries.append((path.stat().st_mtime, sum(file.stat().st_size for file in files), path))
    excess = sum(taken for _, taken, _ in entries) - size
    if excess <= 0:
        return
    for kind in KINDS:
        remove_abandoned_files(root / kind)
    for _, taken, path in sorted(entries):
        lock = path.with_suffix(".lock")
        with contextlib.suppress(OSError), FileLock(lock, blocking=False):  # Its Timeout is an OSError.
            shutil.rmtree(path) if path.is_dir() else path.unlink()
            excess -= taken
            lock.unlink()  # At worst, two processes then build the same entry.
        if excess <= 0:
            return
