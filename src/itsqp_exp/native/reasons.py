"""Numba's long reports in a sentence or two, which name the user's file and line."""

import linecache
import re

from itsqp_exp.sources.imports import is_users_file

_COLOURS = re.compile(r"\x1b\[[0-9;]*m")
_PLACES = re.compile(r'File "(.+)", line (\d+):|During: .* at (.+) \((\d+)\)')
_NOISE = ("Failed in", "- Resolution failure", "There are", "- Of which", "No implementation")
_ADVICE = "Rewrite the line with what Numba supports, or set `compilable = False` in the class to accept the speed."
_ADVICE_FOR_NONE = "What starts as None stays None in compiled code; start it as a number or an array."


def place(file: str, line: int) -> str:
    """As in: mine.py, line 12, `old = it.x`"""
    text = linecache.getline(file, line).strip()
    return f"{file}, line {line}" + (f", `{text}`" if text else "")


def explain(error: Exception) -> str:
    report = _COLOURS.sub("", str(error))
    lines = [line.strip() for line in report.splitlines() if line.strip()]
    cause = next((line for line in lines if not line.startswith(_NOISE)), "")
    cause = re.sub(r"_[0-9a-f]{16}_*", "", cause.replace(">>> ", "Numba has no ")).rstrip(".:")[:300]
    found = [(first or second, int(a or b)) for first, a, second, b in _PLACES.findall(report)]
    if where := getattr(error, "loc", None):
        found.insert(0, (where.filename, where.line))
    own = next((place(file, line) for file, line in found if is_users_file(file)), None)
    advice = "" if "; " in cause else _ADVICE_FOR_NONE if re.search(r"\bnone\b", cause) else _ADVICE
    return f"{own + ': ' if own else ''}{cause}. {advice}".strip()
