"""The text and the commit of the code behind a result."""

import linecache
import os
import subprocess
from collections.abc import Iterable
from pathlib import Path

from itsqp_exp.passwords import hide_passwords

MAX_CHARACTERS = 200_000  # Of one file.
GIT_SECONDS = 10


def _text(file: str) -> str:
    linecache.checkcache(file)
    return "".join(linecache.getlines(file))


def texts(files: Iterable[str]) -> dict[str, str]:
    """{name: text}, with names relative to the folder that the files share. A notebook's cell counts as a file."""
    found = {file: _text(file) for file in files}
    found = {file: text for file, text in found.items() if text}
    on_disk = [os.path.abspath(file) for file in found if os.path.isfile(file)]
    top = os.path.commonpath([os.path.dirname(file) for file in on_disk]) if on_disk else ""
    named = {}
    for index, (file, text) in enumerate(found.items(), 1):
        name = Path(os.path.relpath(file, top)).as_posix() if os.path.isfile(file) else f"cell_{index}.py"
        cut = f"\n# Cut after {MAX_CHARACTERS:,} characters.\n" * (len(text) > MAX_CHARACTERS)
        named[name] = hide_passwords(text)[:MAX_CHARACTERS] + cut
    return named


def _git(folder: Path, *arguments: str) -> str:
    command = ["git", "--no-optional-locks", "--literal-pathspecs", "-C", str(folder), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=GIT_SECONDS).stdout.strip()


def commit_of(*paths: str) -> dict[str, object] | None:
    """{"commit", "dirty"} of the checkout that holds the first path; dirty if any of the paths differs from it."""
    present = [Path(path).resolve() for path in paths if os.path.exists(path)]
    if not present:
        return None
    try:
        folder = present[0] if present[0].is_dir() else present[0].parent
        top, commit = _git(folder, "rev-parse", "--show-toplevel", "HEAD").splitlines()
        inside = [str(path) for path in present if path.is_relative_to(top)]
        state = _git(folder, "status", "--porcelain", "--ignored=matching", "--", *inside).splitlines()
    except (OSError, subprocess.SubprocessError, ValueError):
        return None
    state = [line for line in state if "__pycache__" not in line]
    if state and not _git(folder, "ls-files", "--", *inside) and all(line.startswith("!!") for line in state):
        return None  # Ignored, as is a virtual environment within someone's checkout.
    return {"commit": commit, "dirty": bool(state)}
