"""Splits results into groups that may be compared, and describes them."""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from itsqp_exp.analysis import words

# Runs that differ in one of these are never pooled.
SETTING = [
    "study", "problem_set", "problems_id", "problems_version", "backend", "budget", "budget_unit", "early_stop",
    "scale", "noise_model", "objective_factor", "constraint_factor", "variable_factor", "estimate_batch",
    "constraint_noise",
]  # fmt: skip
_USUAL = {"early_stop": True, "scale": False, "noise_model": "gaussian", "objective_factor": 1.0}
_USUAL |= {"constraint_factor": 1.0, "variable_factor": 1.0, "estimate_batch": 2000, "constraint_noise": 0.0}
# The same for people to read: `set_name` stands for the columns on the problems.
NAMED = ["study", "set_name", "budget", "budget_unit", *_USUAL]
_UNNAMED_STUDY = "default"


class Part(NamedTuple):
    """What one section of the report is made from."""

    rows: pd.DataFrame
    setting: str  # Tells the rows from those of any other section.
    suffix: str  # Of its files' names.
    output_dir: Path
    everything: pd.DataFrame  # All studies in the folder.


def split(table: pd.DataFrame, keys: list[str] = SETTING) -> list[pd.DataFrame]:
    """The groups, largest first."""
    return sorted((group for _, group in table.groupby(keys)), key=len, reverse=True)


def phrase(key: str, row: Any) -> str:
    """A row's value in one of the NAMED columns."""
    value = getattr(row, key)
    if key == "budget":
        return f"{value:,} {row.budget_unit}"
    special = {"study": f"study {value}", "set_name": value, "budget_unit": f"budget in {value}"}
    return special.get(key) or words.assignments({key: value})


def unusual(group: pd.DataFrame, ignore: tuple[str, ...] = ()) -> str:
    """The parts of the setting that all rows share and that are not the defaults."""
    first = group.iloc[0].to_dict()
    shared = [key for key in _USUAL if key not in ignore and group[key].nunique() == 1]
    return words.assignments({key: first[key] for key in shared if first[key] != _USUAL[key]})


def noise_levels(rows: pd.DataFrame) -> str:
    levels = sorted(rows.noise.unique())
    extent = words.span(words.number(levels[0]), words.number(levels[-1]))
    return f"noise {extent}" if len(levels) == 1 else f"{len(levels)} noise levels from {extent}"


def describe(group: pd.DataFrame) -> str:
    """What all rows share, as in `cutest: 94 problems, 15 seeds, 10,000 iterations, study paper`."""
    row, seeds = group.iloc[0], group.groupby(["label", "noise", "beta"]).seed.nunique()
    shared = {key: group[key].nunique() == 1 for key in ("set_name", "budget", "budget_unit", "study")}
    parts = [
        words.count(group.problem.nunique(), "problem"),
        f"{seeds.min()} to " * bool(seeds.min() != seeds.max()) + words.count(seeds.max(), "seed"),
        phrase("budget", row) * (shared["budget"] and shared["budget_unit"]),
        unusual(group),
        "finish=average" * bool((group.finish == "average").all()),
        "pycutest" * bool((group.backend == "pycutest").all()),
        "KKT error estimated" * bool(group.kkt_estimated.any()),
        phrase("study", row) * (shared["study"] and row.study != _UNNAMED_STUDY),
    ]
    sets = row.set_name if shared["set_name"] else words.count(group.set_name.nunique(), "set")
    return f"{sets}: {', '.join(filter(None, parts))}"
