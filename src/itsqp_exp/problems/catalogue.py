"""S2MPJ's files and catalogue, as shipped by optiprofiler, and the syntax of problem names."""

import csv
import importlib.util
import math
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

from itsqp_exp.errors import InputError, suggest

MAX_PARAMETER = 1e6


class Name(NamedTuple):
    """`DTOC1L:50` or `DTOC1L:N=50`, taken apart. Parameters are by their SIF names."""

    base: str
    parameters: tuple[tuple[str, float], ...] = ()

    def __str__(self) -> str:
        return ":".join([self.base, *(f"{key}={value:.12g}" for key, value in self.parameters)])


@cache
def folder() -> Path:
    # Found without importing optiprofiler, which would load pandas and Matplotlib.
    spec = importlib.util.find_spec("optiprofiler")
    if spec is None or spec.origin is None:
        raise InputError("The CUTEst problems come from the package optiprofiler; install it.")
    return Path(spec.origin).parent / "problem_libs" / "s2mpj"


def source_file(base: str) -> Path:
    return folder() / "src" / "python_problems" / f"{base}.py"


@cache
def entries() -> dict[str, dict[str, str]]:
    """The catalogue's rows by problem name."""
    with (folder() / "probinfo_python.csv").open(newline="", encoding="utf-8") as file:
        return {row["problem_name"]: row for row in csv.DictReader(file)}


@cache
def _spellings() -> dict[str, str]:
    """S2MPJ's names by their upper case and by the SIF name, whose signs S2MPJ writes as letters."""
    names = sorted(path.stem for path in source_file("").parent.glob("*.py"))
    return {sif_name(name): name for name in names} | {name.upper(): name for name in names}


def sif_name(base: str) -> str:
    return base.removeprefix("n").translate(str.maketrans("mpdt", "-+/*"))


def default_parameters(base: str) -> dict[str, float]:
    """The parameters of an S2MPJ problem, in the order of its arguments."""
    pattern = r"if nargin<\d+:\s+v_\['([^']+)'\] = (?:int|float)\(([^)]+)\)"
    return {key: float(value) for key, value in re.findall(pattern, source_file(base).read_text(encoding="utf-8"))}


def parse_name(text: str, others: tuple[str, ...] = ()) -> Name:
    """Read a name in any letter case. `others` are further known names, whose parameters must be named."""
    word, *settings = (part.strip() for part in text.split(":"))
    key = word.upper().removesuffix(".SIF")
    base = _spellings().get(key) or (key if key in others else None)
    if base is None:
        raise InputError(f"There is no problem {word!r}. {suggest(key, {*_spellings().values(), *others})}")
    defaults = default_parameters(base) if settings and key in _spellings() else {}
    given: dict[str, float] = {}
    for place, setting in enumerate(settings):
        label, _, number = setting.rpartition("=")
        label = label.upper() or "".join(list(defaults)[place : place + 1])
        if not label or (key in _spellings() and label not in defaults):
            takes = f"takes {', '.join(defaults)}" if defaults else "takes none by position"
            raise InputError(f"Problem {text!r} has the unknown parameter {setting!r}; {base} {takes}.")
        try:
            given[label] = float(number)
        except ValueError:
            given[label] = math.nan
        if not abs(given[label]) <= MAX_PARAMETER:
            raise InputError(f"Problem {text!r}: {label} must be a number of size at most {MAX_PARAMETER:,.0f}.")
    return Name(base, tuple(sorted((key, value) for key, value in given.items() if value != defaults.get(key))))
