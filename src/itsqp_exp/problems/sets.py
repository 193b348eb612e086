"""The rules that select sets of S2MPJ problems, and `load_problem`."""

from functools import cache
from pathlib import Path

from itsqp_exp.errors import InputError, suggest
from itsqp_exp.files import digest, source_digest
from itsqp_exp.native.cache import cached
from itsqp_exp.problems import catalogue, s2mpj
from itsqp_exp.problems.problem import Problem

BACKENDS = ("s2mpj", "pycutest")
RULES = ("cutest", "equations", "inequalities", "bounds")
# Of the catalogue's variables and constraints, in the sets with bounds or inequalities.
MAX_SIZE = 100


def _has_bounds(base: str) -> bool:
    """Whether some bound does not fix its variable."""
    entry = catalogue.entries()[base]
    if float(entry["mb"]) == 0 or entry["ml"] != entry["mu"]:
        return float(entry["mb"]) > 0
    # The catalogue counts a fixed variable as two bounds, so only the problem itself can tell.
    original = s2mpj.instantiate(name := catalogue.Name(base))
    return s2mpj.reduction(name, original).limits.has_bounds


def _belongs(base: str, rule: str) -> bool:
    entry = catalogue.entries()[base]
    n, m, inequalities, bounds = (float(entry[key]) for key in ("dim", "mcon", "m_ub", "mb"))
    if (entry["isfeasibility"] == "1") != (rule == "equations") or (m == 0) != (rule == "bounds"):
        return False
    if rule == "equations":
        return inequalities == bounds == 0
    if rule == "cutest":
        return inequalities == 0 and not _has_bounds(base)
    return max(n, m) <= MAX_SIZE and (inequalities > 0 or _has_bounds(base))


@cache
def select(rule: str) -> tuple[str, ...]:
    """The sorted names of the problems that a rule picks, at their default sizes.

    `cutest`: a non-constant objective, equality constraints only, and no bounds but fixed variables.
    `equations`: a constant objective, equality constraints only, and no bounds.
    `inequalities`: a non-constant objective, constraints, and an inequality or a bound that does not fix its variable.
    `bounds`: a non-constant objective, such a bound, and no constraints.
    The last two hold only problems with at most `MAX_SIZE` variables and constraints.
    """
    if rule not in RULES:
        raise InputError(f"problems.rule={rule} is unknown. {suggest(rule, RULES)}")
    key = digest(rule, (catalogue.folder() / "probinfo_python.csv").read_bytes(), source_digest(Path(__file__)))
    return tuple(cached("sets", key, lambda: sorted(base for base in catalogue.entries() if _belongs(base, rule))))


def select_each(rules: object) -> list[tuple[str, ...]]:
    """What each rule selects, for one rule or a list of them."""
    return [select(str(rule)) for rule in (rules if isinstance(rules, list) else [rules])]


def load_problem(name: str, backend: str = "s2mpj", redundant: bool = False, **parameters: float) -> Problem:
    """A CUTEst problem, less its fixed variables.

    The name may be in any letter case, and may carry SIF parameters: `DTOC1L:50`, `DTOC1L:N=50`
    and `load_problem("DTOC1L", N=50)` are the same. `redundant` repeats the last constraint.
    Raises InputError, a ValueError, for an unknown name or size.
    """
    text = ":".join([name, *(f"{key}={value}" for key, value in parameters.items())])
    if backend == "s2mpj":
        return s2mpj.load(catalogue.parse_name(text), redundant)
    if backend == "pycutest":
        from itsqp_exp.problems import fortran

        return fortran.load(text, redundant)
    raise InputError(f"backend={backend} is unknown. {suggest(backend, BACKENDS)}")
