"""Tables of the problems and methods that come with the package."""

import inspect
from dataclasses import fields

import pandas as pd
import yaml

from itsqp_exp.errors import InputError, suggest
from itsqp_exp.problems import catalogue
from itsqp_exp.problems.selection import Facts, Selection, facts_of
from itsqp_exp.problems.sets import RULES, select, select_each
from itsqp_exp.runner.config import config_folder
from itsqp_exp.solvers.method import takes_limits
from itsqp_exp.solvers.registry import METHODS, method_class


def _sets() -> dict[str, list[tuple[str, ...]]]:
    """The CUTEst problems of each set in conf/problems, in a part for each of its rules."""
    configs = {path.stem: yaml.safe_load(path.read_bytes()) for path in sorted(config_folder().glob("problems/*.yaml"))}
    return {
        name: [tuple(str(catalogue.parse_name(member)) for member in config["members"])]
        if "members" in config
        else select_each(config["rule"])
        for name, config in configs.items()
        if "rule" in config or "members" in config
    }


def list_problems(
    problems: str | None = None,
    *,
    min_n: int | None = None,
    max_n: int | None = None,
    min_m: int | None = None,
    max_m: int | None = None,
    kind: str | None = None,
    half: str | None = None,
    every: int | None = None,
) -> pd.DataFrame:
    """The CUTEst problems of one set, or of all.

    The columns are name, n, m, constraints, objective, sets, equalities, inequalities and bounds. n leaves out fixed
    variables, and `bounds` counts the others that have one. `constraints` is linear, nonlinear, mixed or none, and
    `objective` is False where it is constant. `kind="nonlinear"` picks problems with a constraint that is, and
    "linear" the others. `half` is "development" or "unseen". `every=3` keeps every third of the names that are left.
    """
    selection, sets = Selection(half, min_n, max_n, min_m, max_m, kind, every), _sets()
    if problems is not None and problems not in sets:
        raise InputError(f"problems={problems} is no set of CUTEst problems. {suggest(problems, sets)}")
    if problems is None and half is not None:
        raise InputError(f"half={half} needs a set to halve, as in list_problems('cutest_limits', half='{half}').")
    members = {label: {name for part in parts for name in part} for label, parts in sets.items()}
    names = sorted(selection.pick([*map(select, RULES), *members.values()] if problems is None else sets[problems]))
    table = pd.DataFrame([(name, *facts_of(name)) for name in names], columns=["name", *Facts._fields])
    labels = [", ".join(label for label in sets if name in members[label]) for name in names]
    table.insert(list(table).index("equalities"), "sets", labels)
    return table


def list_methods() -> pd.DataFrame:
    """The built-in methods: name, source, the problems that each takes, whether it compiles, parameters, summary.

    `takes_limits` says whether it takes bounds and inequalities as well.
    """
    rows = []
    for name, entry in METHODS.items():
        cls = method_class(name)
        parameters = {field.name: field.default for field in fields(cls)}
        summary = str(inspect.getdoc(cls)).splitlines()[0]
        rows.append((name, entry.source, entry.takes, cls.compilable, parameters, summary, takes_limits(cls)))
    return pd.DataFrame(rows, columns=["name", "source", "takes", "compiled", "parameters", "summary", "takes_limits"])
