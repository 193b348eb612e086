"""The rules that select sets of S2MPJ problems, and `load_problem`."""

from functools import cache
from pathlib import Path

from itsqp_exp.errors import InputError, suggest
from itsqp_exp.files import digest, source_digest
from itsqp_exp.native.cache import cached
from itsqp_exp.problems import catalogue, s2mpj
from itsqp_exp.problems.problem import Problem

BACKENDS = ("s2mpj", "pycutest")
RULES = ("cutest", "equations")


def _is_supported(base: str) -> bool:
    try:
        s2mpj.instantiate(catalogue.Name(base))
    except InputError:
        return False
    return True


def _select(rule: str) -> list[str]:
    chosen = []
    for base, entry in catalogue.entries().items():
        if (
            float(entry["m_eq"]) == 0
            or float(entry["m_ub"]) > 0
            or (entry["isfeasibility"] == "1") != (rule == "equations")
        ):
            continue
        # The catalogue counts a fixed variable as two bounds, so only the problem itself can tell.
        if float(entry["mb"]) == 0 or (rule == "cutest" and entry["ml"] == entry["mu"] and _is_supported(base)):
            chosen.append(base)
    return sorted(chosen)


@cache
def select(rule: str) -> tuple[str, ...]:
    """The names of the problems with equality constraints only.

    `cutest`: a non-constant objective, and no bounds but fixed variables.
    `equations`: a constant objective and no bounds.
    """
    if rule not in RULES:
        raise InputError(f"problems.rule={rule} is unknown. {suggest(rule, RULES)}")
    key = digest(rule, (catalogue.folder() / "probinfo_python.csv").read_bytes(), source_digest(Path(__file__)))
    return tuple(cached("sets", key, lambda: _select(rule)))


def load_problem(name: str, backend: str = "s2mpj", redundant: bool = False, **parameters: float) -> Problem:
    """A CUTEst problem with equality constraints only, less its fixed variables.

    The name may be in any letter case, and may carry SIF parameters: `DTOC1L:50`, `DTOC1L:N=50`
    and `load_problem("DTOC1L", N=50)` are the same. `redundant` repeats the last constraint.
    Raises InputError, a ValueError, for an unknown name and for inequalities or bounds.
    """
    text = ":".join([name, *(f"{key}={value}" for key, value in parameters.items())])
    if backend == "s2mpj":
        return s2mpj.load(catalogue.parse_name(text), redundant)
    if backend == "pycutest":
        from itsqp_exp.problems import fortran

        return fortran.load(text, redundant)
    raise InputError(f"backend={backend} is unknown. {suggest(backend, BACKENDS)}")
