"""Tables of the problems and methods that come with the package."""

import inspect
from dataclasses import fields

import pandas as pd
import yaml

from itsqp_exp.errors import InputError, suggest
from itsqp_exp.problems import catalogue
from itsqp_exp.problems.selection import Selection, facts_of
from itsqp_exp.problems.sets import RULES, select
from itsqp_exp.runner.config import config_folder
from itsqp_exp.solvers.registry import METHODS, method_class


def _sets() -> dict[str, list[str]]:
    """The CUTEst problems of each set in conf/problems."""
    configs = {path.stem: yaml.safe_load(path.read_bytes()) for path in sorted(config_folder().glob("problems/*.yaml"))}
    return {
        name: [str(catalogue.parse_name(member)) for member in config.get("members") or select(config["rule"])]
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
) -> pd.DataFrame:
    """The CUTEst problems of one set, or of all: name, n, m, constraints, objective and sets.

    n leaves out fixed variables. `constraints` is linear, nonlinear or mixed, and `objective` is False where it is
    constant. `kind="linear"` picks problems whose constraints all are, and "nonlinear" the others.
    """
    selection, sets = Selection(min_n, max_n, min_m, max_m, kind), _sets()
    if problems is not None and problems not in sets:
        raise InputError(f"problems={problems} is no set of CUTEst problems. {suggest(problems, sets)}")
    everything = [name for names in (*map(select, RULES), *sets.values()) for name in names]
    rows = [
        (name, *facts, ", ".join(label for label, members in sets.items() if name in members))
        for name in sorted(set(everything if problems is None else sets[problems]))
        if selection.admits(facts := facts_of(name))
    ]
    return pd.DataFrame(rows, columns=["name", "n", "m", "constraints", "objective", "sets"])


def list_methods() -> pd.DataFrame:
    """The built-in methods: name, source, the problems that each takes, whether it compiles, parameters, summary."""
    rows = []
    for name, entry in METHODS.items():
        cls = method_class(name)
        parameters = {field.name: field.default for field in fields(cls)}
        summary = str(inspect.getdoc(cls)).splitlines()[0]
        rows.append((name, entry.source, entry.takes, cls.compilable, parameters, summary))
    return pd.DataFrame(rows, columns=["name", "source", "takes", "compiled", "parameters", "summary"])
