"""Numbers, counts and settings as they appear in labels and sentences."""

import json
import math
from collections.abc import Iterable, Mapping

AVERAGED = ", averaged"  # Ends the label of runs with finish=average.
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float) -> str:
    """Short, but with enough digits to tell two settings apart."""
    return f"{value:.12g}".replace("e-0", "e-")


def power_of_ten(value: float) -> str:
    """As in 10⁻³; a number that is no power of ten stays as it is."""
    mantissa, _, exponent = f"{value:.11e}".partition("e")
    return "10" + str(int(exponent)).translate(_SUPERSCRIPTS) if float(mantissa) == 1 else number(value)


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def listed(names: Iterable[str]) -> str:
    *first, last = names
    return f"{', '.join(first)} and {last}" if first else last


def span(low: str, high: str) -> str:
    return low if low == high else f"{low} to {high}"


def factor(digits: float) -> str:
    """10 ** digits, to two significant digits."""
    rounded = round(10**digits, 1 - math.floor(digits))
    return f"{rounded:,.0f}" if 10 <= rounded < 1e6 else f"{rounded:.2g}"


def assignments(values: Mapping[str, object]) -> str:
    def text(value: object) -> str:
        return (
            number(value) if isinstance(value, float) else str(value).lower() if isinstance(value, bool) else str(value)
        )

    return ", ".join(f"{key}={text(value)}" for key, value in values.items())


def options_text(solver_options: str) -> str:
    return assignments(json.loads(solver_options))


def qualified(label: str, detail: str) -> str:
    """The label with one more detail in its brackets."""
    name = label.removesuffix(AVERAGED)
    if not detail:
        return label
    opening = f"{name[:-1]}, " if name.endswith(")") and " (" in name else f"{name} ("
    return f"{opening}{detail}){label[len(name) :]}"
