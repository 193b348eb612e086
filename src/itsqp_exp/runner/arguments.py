"""Prepares overrides for Hydra, where it would misread or refuse what people type."""

import re

import numpy as np
from hydra.core.override_parser.types import Quote, QuotedString

from itsqp_exp.errors import InputError
from itsqp_exp.passwords import hide_passwords

MAX_RANGE = 100_000
RANGES = "geomspace(1e-4,1,5), logspace(-4,0,5), linspace(0,1,5) or range(5)"
_SPACINGS = {"geomspace": np.geomspace, "logrange": np.geomspace, "logspace": np.logspace, "linspace": np.linspace}
_SPACED = re.compile(rf"\s*(?:np\.)?({'|'.join(_SPACINGS)})\((.*)\)\s*")
_LOG_INTERVAL = re.compile(r"\s*tag\(\s*log\s*,\s*interval\(([^,]*),([^,]*)\)\s*\)\s*")
_uris: dict[str, str] = {}


def quoted(text: str) -> str:
    """An override's value for text with spaces, quotes or symbols."""
    return QuotedString(text, Quote.single).with_quotes()


def conceal(uri: str) -> str:
    """The URI without its password, which stays in this process alone. Hydra writes its configs to files."""
    hidden = hide_passwords(uri)
    if hidden != uri:
        _uris[hidden] = uri
    return hidden


def reveal(uri: str | None) -> str | None:
    return _uris.get(uri or "", uri)


def _spaced(line: str, name: str, arguments: str) -> str:
    try:
        first, last, count = (float(word.removeprefix("num=")) for word in arguments.replace(" ", "").split(","))
        if not (count.is_integer() and 1 <= count <= MAX_RANGE):
            raise ValueError
        with np.errstate(all="raise"):
            values = _SPACINGS[name](first, last, int(count))  # type: ignore[operator]
    except (ValueError, FloatingPointError):
        raise InputError(f"{line} must give the first value, the last and how many, as in {RANGES}.") from None
    if name == "logspace" and 0 < min(first, last) <= 0.1:
        raise InputError(f"{line}: logspace takes exponents, as in NumPy. For these values, write geomspace.")
    return ",".join(f"{value:.12g}" for value in values)


def _values(line: str, value: str) -> str:
    if found := _SPACED.fullmatch(value):
        return _spaced(line, found[1], found[2])
    if found := _LOG_INTERVAL.fullmatch(value):  # Hydra's own way to say it, which has no count: one a decade.
        try:
            decades = round(abs(np.log10(float(found[2]) / float(found[1])).item()))
        except (ValueError, ArithmeticError):
            decades = -1
        return _spaced(line, "geomspace", f"{found[1]},{found[2]},{decades + 1}")
    return value


def prepare_override(line: str) -> str:
    key, equals, value = line.partition("=")
    if not equals or key.startswith(("-", "~")):
        return line
    if hide_passwords(value) != value and "${" not in value:  # Under a mistyped key too, which an error would echo.
        is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
        return f"{key}={quoted(conceal(value[1:-1] if is_quoted else value))}"
    if value.startswith("~") and "," not in value:  # Some shells leave it alone, and Hydra cannot read it.
        return f"{key}={quoted(value)}"
    # Hydra checks these against the default solver and set, not the swept ones. The runner checks them for each job.
    if key.lstrip("+").startswith(("solver.", "problems.")):
        key = "++" + key.lstrip("+")
    return f"{key}={_values(line, value)}"
