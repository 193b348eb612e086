"""Picks CUTEst problems by size and kind, without tracing them."""

from dataclasses import dataclass
from functools import cache
from typing import Annotated, NamedTuple

from itsqp_exp.errors import InputError, suggest
from itsqp_exp.native.cache import cached
from itsqp_exp.parameters import Range, check_fields
from itsqp_exp.problems import catalogue, s2mpj

KINDS = ("linear", "nonlinear")
Size = Annotated[int, Range(0, 2**62, closed=True)]


class Facts(NamedTuple):
    n: int  # Less the fixed variables.
    m: int
    constraints: str  # linear, nonlinear or mixed, as the SIF file declares them.
    objective: bool


def _measure(name: catalogue.Name) -> tuple[int, int, int]:
    original = s2mpj.instantiate(name)
    return int((original.xlower != original.xupper).sum()), int(original.m), len(getattr(original, "lincons", ()))


@cache
def facts_of(text: str) -> Facts:
    """Raises InputError for a problem that cannot be loaded."""
    name = catalogue.parse_name(text)
    entry = catalogue.entries().get(name.base, {})
    if entry and not name.parameters and float(entry["mb"]) == 0 and float(entry["m_ub"]) == 0:
        n, m, linear = (int(float(entry[key])) for key in ("dim", "m_eq", "m_linear_eq"))
    else:
        n, m, linear = cached("sets", "size" + s2mpj.definition(name), lambda: _measure(name))
    kind = "linear" if linear == m else "mixed" if linear else "nonlinear"
    return Facts(n, m, kind, entry.get("isfeasibility") != "1")


@dataclass(frozen=True)
class Selection:
    """The fields are the config keys under `problems`."""

    min_n: Size | None = None
    max_n: Size | None = None
    min_m: Size | None = None
    max_m: Size | None = None
    kind: str | None = None

    def __post_init__(self) -> None:
        check_fields(self, "problems.")
        if self.kind not in (None, *KINDS):
            raise InputError(f"problems.kind={self.kind} is unknown. {suggest(str(self.kind), KINDS)}")

    def __str__(self) -> str:
        return " ".join(f"{key}={value}" for key, value in vars(self).items() if value is not None)

    def admits(self, facts: Facts) -> bool:
        limits = (self.min_n, facts.n, self.max_n), (self.min_m, facts.m, self.max_m)
        fits = all((low or 0) <= size <= (size if high is None else high) for low, size, high in limits)
        return fits and self.kind in (None, "linear" if facts.constraints == "linear" else "nonlinear")
