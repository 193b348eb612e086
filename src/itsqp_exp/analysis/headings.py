"""Tables as people read them. CSV files keep the columns' identifiers; the page and LaTeX get these words."""

import re

import pandas as pd

from itsqp_exp.results.export import format_cell

_WORDS = {
    "n": "variables",
    "m": "constraints",
    "inequalities": "of which inequalities",
    "bounds": "bounded variables",
    "lowest rank": "lowest rank of the Jacobian",
    "beta": "β",
    "beta at edge": "β at the edge of the grid",
    "scale": "scaled",
    "best_kkt_median": "median KKT error, best iterate",
    "best_infeasibility_median": "median infeasibility, best iterate",
    "final_kkt_median": "median KKT error, final point",
    "final_infeasibility_median": "median infeasibility, final point",
    "median KKT": "median KKT error",
    "median ms": "median time, ms",
    "at any iterate, %": "passed at any iterate, %",
    "with infeasibility 1e-3, %": "solved if infeasibility may be 1e-3, %",
    "lead": "ITSQP's lead, powers of ten",
    "lead in points": "ITSQP's lead, percentage points",
    "wins, %": "cases won, %",
    "first in resamples, %": "resamples in which it wins most, %",
    "gamma_r": "tolerance on |Ju|, over β",
    "gamma_rho": "tolerance on the step's KKT residual, over β",
    "products": "Jacobian products an iteration",
    "median_final_tau": "median final tau",
    "KKT / floor": "KKT error over its floor",
}
_DECIMALS = {_WORDS["lead"]: 2, _WORDS["lead in points"]: 0}


def heading(column: str) -> str:
    return _WORDS.get(column) or re.sub(r"^(solved )?at (\d[^,]*)(, %)?$", r"solved at noise \2, %", column)


def _plain(values: pd.Series, title: str) -> pd.Series:
    if values.dtype == bool:
        return values.map({True: "yes", False: "no"})
    if title.endswith("%") and values.dtype == float:  # Whole, except that a rare event must not read as none.
        return values.round(0).where(values >= 1, values.round(1))
    return values.round(_DECIMALS[title]) + 0.0 if title in _DECIMALS else values


def in_words(table: pd.DataFrame) -> pd.DataFrame:
    """Headings in words, whole percentages, and the columns `low` and `high` in brackets after what they bound."""
    columns = {name: _plain(table[name], heading(name)) for name in table}
    if "low" in table and "high" in table:
        bounded = table.columns[table.columns.get_loc("low") - 1]
        texts = [map(format_cell, _plain(table[name], heading(bounded))) for name in (bounded, "low", "high")]
        cells = [f"{value} [{low}, {high}]" if low else value for value, low, high in zip(*texts, strict=True)]
        columns[bounded] = pd.Series(cells, table.index)
        del columns["low"], columns["high"]
    return pd.DataFrame(columns).rename(columns=heading)
