"""Numba's long reports in a sentence or two, which name the user's file and line."""

import linecache
import re

from itsqp_exp.sources.imports import is_users_file

_COLOURS = re.compile(r"\x1b\[[0-9;]*m")
_PLACES = re.compile(r'File "(.+)", line (\d+):|During: .* at (.+) \((\d+)\)')
_NOISE = ("Failed in", "- Resolution failure", "There are", "- Of which", "No implementation")
# Numba reports each level of a failed call. Of these lines, the last is nearest the cause.
_CAUSES = (">>> ", "Untyped global name", "Use of unsupported", "Unknown attribute", "Unsupported use", "`")
_OR_ELSE = "or set `compilable = False` in the class to accept the speed."
_ADVICE = {
    r"exception_match": "Catch `Exception`, with no name",
    r"'super'": "Call no `super()` outside `start`: give the shared part a method of its own",
    r"'reversed'": "Write `range(n - 1, -1, -1)`",
    r"global name.*'(dict|list|set)'": "Make the global an array, a tuple or a number, or copy it to `self` in `start`",
    r"(concatenate|stack)\(.*list": "Pass the arrays as a tuple, not a list",
    r"[( ]none[,)]|type none": "What starts as None stays None; start it as a number or an array",
    r"": "Rewrite the line with what Numba supports",
}


def place(file: str, line: int) -> str:
    """As in: mine.py, line 12, `old = it.x`"""
    text = linecache.getline(file, line).strip()
    return f"{file}, line {line}" + (f", `{text}`" if text else "")


def explain(error: Exception) -> str:
    report = _COLOURS.sub("", str(error))
    lines = [line.strip().removeprefix("TypingError: ") for line in report.splitlines() if line.strip()]
    first = next((line for line in lines if not line.startswith(_NOISE)), type(error).__name__)
    cause = next((line for line in reversed(lines) if line.startswith(_CAUSES)), first)
    cause = re.sub(r"_[0-9a-f]{16}_*", "", cause.replace(">>> ", "Numba has no ")).rstrip(".:")[:300]
    found = [(first or second, int(a or b)) for first, a, second, b in _PLACES.findall(report)]
    if where := getattr(error, "loc", None):
        found.append((where.filename, where.line))
    own = next((place(file, line) for file, line in found if is_users_file(file)), None)
    advice = next(text for pattern, text in _ADVICE.items() if re.search(pattern, cause))
    return f"{own + ': ' if own else ''}{cause}." + ("" if "; " in cause else f" {advice}, {_OR_ELSE}")


def explain_raising(line: tuple[str, int] | None) -> str:
    """For machine code that raised where Python then did not."""
    if line is None:  # The package's own code raises, where Python does not, only for lack of room.
        return "The QR factors of this ill-conditioned Jacobian outgrew 200 times its entries, rows and columns."
    return (
        f"{place(*line)}: Machine code cannot do this as Python does. Use floats where whole "
        "numbers can overflow, a `.copy()` where the two sides of an assignment overlap, and no division by zero."
    )
