"""Atomic writes and content digests."""

import ast
import contextlib
import errno
import hashlib
import os
import platform
import time
import uuid
from functools import cache
from pathlib import Path

import psutil

PARTIAL_SUFFIX = ".partial"


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def write_atomically(path: Path, data: bytes | memoryview) -> None:
    """Write `data` so that `path` holds either its old content or all of the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{digest(platform.node())}-{os.getpid()}-{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        partial.write_bytes(data)
        os.replace(partial, path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def remove_abandoned_files(folder: Path) -> None:
    """Remove the half-written files of killed processes; those from other machines once they are an hour old."""
    for path in folder.rglob(f".*-*-*{PARTIAL_SUFFIX}"):
        host, process, _ = path.name[1:].split("-", 2)
        with contextlib.suppress(OSError, ValueError, psutil.Error):
            if host == digest(platform.node()):
                gone = (
                    not psutil.pid_exists(int(process)) or psutil.Process(int(process)).status() == psutil.STATUS_ZOMBIE
                )
            else:
                gone = time.time() - path.stat().st_mtime > 3600
            if gone:
                path.unlink()


def digest(*parts: object) -> str:
    """Sixteen hex digits that stand for the parts: bytes as they are, the rest by `repr`."""
    state = hashlib.sha256()
    for part in parts:
        state.update(part if isinstance(part, bytes | memoryview) else repr(part).encode())
        state.update(b"\0")
    return state.hexdigest()[:16]


def python_files(*paths: Path) -> list[Path]:
    """These files, and the Python files in these folders at any depth."""
    return [file for path in paths for file in (sorted(path.rglob("*.py")) if path.is_dir() else [path])]


def source_digest(*paths: Path) -> str:
    """A digest of Python files, or folders of them, that ignores comments, docstrings and layout."""
    return digest(*map(_file_digest, python_files(*paths)))


@cache
def _file_digest(path: Path) -> str:
    # Read once in a process: the digest must describe the code that was imported, not a later edit.
    return code_digest(path.read_bytes())


def code_digest(source: str | bytes) -> str:
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node) is not None:
            node.body = node.body[1:] or [ast.Pass()]
    return digest(ast.unparse(tree))
