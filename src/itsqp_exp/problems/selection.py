"""Picks CUTEst problems by half, size and kind, without tracing them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Annotated, NamedTuple

from itsqp_exp.errors import InputError, suggest
from itsqp_exp.files import digest, source_digest
from itsqp_exp.native.cache import cached
from itsqp_exp.parameters import Count, Range, check_fields
from itsqp_exp.problems import catalogue, s2mpj, sif

KINDS = ("linear", "nonlinear")
HALVES = ("development", "unseen")
Size = Annotated[int, Range(0, 2**62, closed=True)]


class Facts(NamedTuple):
    n: int  # Less the fixed variables.
    m: int
    constraints: str  # linear, nonlinear or mixed, as the SIF file declares them; or none.
    objective: bool
    equalities: int
    inequalities: int
    bounds: int  # Variables with one or two.


def _measure(name: catalogue.Name) -> tuple[int, int, int, dict[str, int]]:
    original = s2mpj.instantiate(name)
    reduced = s2mpj.reduction(name, original)
    return reduced.x0.size, reduced.shift.size, len(getattr(original, "lincons", ())), reduced.limits.counts()


@cache
def facts_of(text: str) -> Facts:
    """Raises InputError for a problem that cannot be loaded."""
    name = catalogue.parse_name(text)
    entry = catalogue.entries().get(name.base, {})
    if entry and not name.parameters and float(entry["mb"]) == 0 and float(entry["m_ub"]) == 0:
        n, m, linear = (int(float(entry[key])) for key in ("dim", "m_eq", "m_linear_eq"))
        counts = {"inequalities": 0, "bounds": 0}
    else:  # The catalogue counts each side of a range, and of a fixed variable.
        key = digest(s2mpj.definition(name), source_digest(Path(__file__), Path(sif.__file__)))
        n, m, linear, counts = cached("sets", key, lambda: _measure(name))
    kind = "none" if m == 0 else "linear" if linear == m else "mixed" if linear else "nonlinear"
    return Facts(n, m, kind, entry.get("isfeasibility") != "1", m - counts["inequalities"], **counts)


@dataclass(frozen=True)
class Selection:
    """The fields are the config keys under `problems`."""

    half: str | None = None
    min_n: Size | None = None
    max_n: Size | None = None
    min_m: Size | None = None
    max_m: Size | None = None
    kind: str | None = None
    every: Count | None = None

    def __post_init__(self) -> None:
        check_fields(self, "problems.")
        for key, value, known in (("half", self.half, HALVES), ("kind", self.kind, KINDS)):
            if value not in (None, *known):
                raise InputError(f"problems.{key}={value} is unknown. {suggest(str(value), known)}")

    def __str__(self) -> str:
        return " ".join(f"{key}={value}" for key, value in vars(self).items() if value is not None)

    def admits(self, facts: Facts) -> bool:
        limits = (self.min_n, facts.n, self.max_n), (self.min_m, facts.m, self.max_m)
        fits = all((low or 0) <= size <= (size if high is None else high) for low, size, high in limits)
        return fits and self.kind in (None, "linear" if facts.constraints in ("linear", "none") else "nonlinear")

    def pick(self, parts: Iterable[Iterable[str]]) -> tuple[str, ...]:
        """The chosen names of a set that is the union of `parts`. Each part is halved by itself, and whole.

        `every` comes last, and thins the sorted names that are left.
        """
        if self.half:
            parts = [sorted(set(map(_spelling, part)))[HALVES.index(self.half) :: 2] for part in parts]
        names = dict.fromkeys(name for part in parts for name in part)
        by_name_alone = self == Selection(half=self.half, every=self.every)
        chosen = [name for name in names if by_name_alone or self.admits(facts_of(name))]
        return tuple(sorted(set(map(_spelling, chosen)))[:: self.every] if self.every else chosen)


@cache
def _spelling(text: str) -> str:
    try:
        return str(catalogue.parse_name(text))
    except InputError:  # Fortran CUTEst may know it; if not, loading says so.
        return text.upper()
