"""Which modules are whose, and the files on which numbers depend."""

import site
import sysconfig
from functools import cache
from pathlib import Path

from itsqp_exp.files import digest, python_files, source_digest

PACKAGE = Path(__file__).parents[1]
# What every method runs on. It is digested by file, and a method by the functions and values that it reaches.
_CORE = (
    "criteria", "linalg", "engine", "scoring", "native", "problems.models", "problems.oracle",
    "problems.constraint_sampler", "solvers.iterate", "solvers.method", "solvers.shared",
)  # fmt: skip
_LIBRARIES = [
    Path(folder) for folder in (*map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), site.getusersitepackages())
]


def is_ours(module: str | None) -> bool:
    return str(module).partition(".")[0] == "itsqp_exp"


def is_core(module: str) -> bool:
    return f"{module}.".startswith(tuple(f"itsqp_exp.{name}." for name in _CORE))


@cache
def is_library_file(file: str) -> bool:
    return any(Path(file).is_relative_to(folder) for folder in _LIBRARIES)


def is_users_file(file: str) -> bool:
    """Numba prints paths relative to the working folder."""
    path = Path(file).resolve()
    generated = file.startswith(("<string", "<frozen", "unknown"))
    return not (generated or path.is_relative_to(PACKAGE.resolve()) or is_library_file(str(path)))


def _core_paths() -> list[Path]:
    paths = [PACKAGE.joinpath(*name.split(".")) for name in _CORE]
    return [path if path.is_dir() else path.with_suffix(".py") for path in paths]


@cache
def core_version() -> str:
    """Part of a job's identity. Comments do not count, nor does the compiler."""
    return source_digest(*(path for path in _core_paths() if path.name != "native"))


@cache
def compiled_core() -> str:
    """Part of the key of machine code."""
    return digest(*(file.read_bytes() for file in python_files(*_core_paths())))
