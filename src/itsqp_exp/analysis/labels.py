"""Names for methods and problem sets, such that things which differ never share one."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import pandas as pd

from itsqp_exp.analysis import groups, words

DIGEST_SHOWN = 6
OWN, AVERAGE = "own", "average"  # The values of the column `finish`.
_TITLES = {
    "itsqp": "ITSQP",
    "itsqp_inexact": "ITSQP inexact",
    "sqp_al": "SQP-AL",
    "trust_region": "Trust region",
    "ssl_alm": "SSL-ALM",
    "nupi": "nuPI",
    "slsqp": "SciPy SLSQP",
    "trust_constr": "SciPy trust-constr",
} | {name: name.upper() for name in ("ssqp", "ssqpl", "tssqp", "spd", "mlalm", "adswitch")}
_RUN = [*groups.SETTING, "solver", "solver_options", "method_version", "finish", "noise", "beta", "seed", "problem"]


def title(solver: str) -> str:
    return _TITLES.get(solver, solver)


def by_row(table: pd.DataFrame, keys: list[str], text: Callable[[Any], str]) -> pd.Series:
    """`text` of each row's `keys`, which it gets as a named tuple, computed once for each distinct one."""
    texts = [text(row) for row in table[keys].drop_duplicates().itertuples(index=False)]
    return table.groupby(keys, sort=False, dropna=False).ngroup().map(dict(enumerate(texts)))


def _methods(table: pd.DataFrame) -> pd.Series:
    """The solver's title, with its version where the study holds several."""
    titles = Counter(map(title, table.solver.unique()))
    versions = table.groupby(["study", "solver"]).method_version.nunique()

    def name(row: Any) -> str:
        version = f"version {row.method_version[:DIGEST_SHOWN]}" + ", superseded" * (not row.in_use)
        # A user's method may be called what a built-in one is titled.
        shown = title(row.solver) if titles[title(row.solver)] == 1 else row.solver
        return words.qualified(shown, version * bool(versions[row.study, row.solver] > 1))

    in_use = table.groupby(["study", "solver", "method_version"]).current.transform("any")
    return by_row(table.assign(in_use=in_use), ["study", "solver", "method_version", "in_use"], name)


def _problem_sets(table: pd.DataFrame) -> pd.Series:
    """The set's label; where sets share one, with their sizes if those differ, or else with a digest."""
    keys = ["problem_set", "problems_id", "problems_version"]
    sizes, names = table.groupby(keys).n.agg(["min", "max"]).reset_index(), {}
    for label, sets in sizes.groupby("problem_set"):
        candidates = (
            [""] * len(sets),
            [f"n = {words.span(str(low), str(high))}" for low, high in zip(sets["min"], sets["max"], strict=True)],
            [f"set {which[:DIGEST_SHOWN]}" for which in sets.problems_id],
            [
                f"set {row.problems_id[:DIGEST_SHOWN]}, version {row.problems_version[:DIGEST_SHOWN]}"
                for row in sets.itertuples()
            ],
        )
        details = next((texts for texts in candidates if len(set(texts)) == len(sets)), candidates[-1])
        for key, detail in zip(sets[keys].itertuples(index=False), details, strict=True):
            names[key] = f"{label} ({detail})" if detail else label
    return by_row(table, keys, names.__getitem__)


def with_finish(names: pd.Series, finish: pd.Series) -> pd.Series:
    return names.where(finish != AVERAGE, names + words.AVERAGED)


def with_labels(table: pd.DataFrame) -> pd.DataFrame:
    """Adds `method`, `label` (the method with its options and finish) and `set_name`.

    Drops reruns that differ only in what they record.
    """
    table = table.reset_index(drop=True).sort_values("diagnostics", ascending=False, kind="stable")
    table = table.drop_duplicates(_RUN).sort_index()
    table = table.assign(method=_methods(table), set_name=_problem_sets(table))
    names = by_row(
        table,
        ["method", "solver_options"],
        lambda row: words.qualified(row.method, words.options_text(row.solver_options)),
    )
    return table.assign(label=with_finish(names, table.finish))


def with_settings_in_labels(table: pd.DataFrame) -> pd.DataFrame:
    """For one figure of runs from several groups: what tells the groups apart joins the labels."""
    varying = [key for key in groups.NAMED if table[key].nunique() > 1]
    if not varying:
        return table

    def label(row: Any) -> str:
        return words.qualified(row.label, ", ".join(groups.phrase(key, row) for key in varying))

    return table.assign(label=by_row(table, ["label", *groups.NAMED], label))
