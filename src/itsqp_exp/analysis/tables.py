"""The tables of one group of comparable runs: by problem, and by method, noise level and beta."""

import numpy as np
import pandas as pd

from itsqp_exp.analysis import endings, style, words
from itsqp_exp.analysis.page import ReportPage
from itsqp_exp.results.statistics import summarize

# Methods whose columns fit the page together, and the length of their labels. Others get a row each.
MAX_SIDE_BY_SIDE, MAX_LETTERS = 3, 6
_SOLVED, _FAILED, _REFUSED = "solved, %", "diverged, %", "refused, %"
_IN_WORDS = {_SOLVED: _SOLVED, _FAILED: "failed, %", _REFUSED: _REFUSED, "KKT": "KKT error", "infeas.": "infeasibility"}


def add_summary(report: ReportPage, group: pd.DataFrame, suffix: str) -> None:
    rows, shown = [], []
    for (label, noise, beta), runs in group.groupby(["label", "noise", "beta"]):
        first, summary, failure_flags = runs.iloc[0], summarize(runs), endings.failure_flags(runs).mean()
        basics = {"noise": noise, "beta": beta, "problems": runs.problem.nunique(), "seeds": runs.seed.nunique()}
        rows.append(
            {"solver": first.solver, "options": words.options_text(first.solver_options), **basics, **summary}
            | {"share_refused": failure_flags.refused, "finish": first.finish}
        )
        shares = {"feasible": summary["share_feasible"], "solved": summary["share_solved"], **failure_flags}
        shown.append(
            {"method": label, **basics, **{name: value for name, value in summary.items() if name.endswith("_median")}}
            | {f"{name}, %": 100 * share for name, share in shares.items()}
        )
    caption = "Every method, noise level and β. Feasible refers to the best iterate. The CSV file adds quartiles."
    report.table(f"summary{suffix}", pd.DataFrame(rows), caption, shown=pd.DataFrame(shown))


def _by_problem(runs: pd.DataFrame, refusals: bool) -> pd.DataFrame:
    flags = {_SOLVED: runs.solved, _FAILED: endings.failed(runs), **({_REFUSED: runs.refused} if refusals else {})}
    errors = pd.DataFrame({"KKT": runs.final_kkt, "infeas.": runs.final_infeasibility}).fillna(np.inf)
    return (100 * pd.DataFrame(flags).groupby(runs.problem).mean()).join(errors.groupby(runs.problem).median())


def _side_by_side(sizes: pd.DataFrame, parts: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return sizes.join([part.add_prefix(f"{label} ") for label, part in parts.items()]).reset_index()


def add_problems(report: ReportPage, rows: pd.DataFrame, suffix: str) -> None:
    sizes = rows.groupby("problem").agg(n=("n", "max"), m=("m", "max"))
    counts = rows.groupby("problem")[["inequalities", "bounds"]].max()
    sizes = sizes.join(counts.loc[:, counts.any()])
    sizes["lowest rank"] = rows[rows.min_rank >= 0].groupby("problem").min_rank.min().astype(float)
    refusals = bool(rows.refused.any())
    parts = {label: _by_problem(rows[rows.label == label], refusals) for label in sorted(rows.label.unique())}
    worded = {label: parts[label].rename(columns=_IN_WORDS) for label in style.palette(parts)}
    if len(parts) <= MAX_SIDE_BY_SIDE - refusals and max(map(len, parts)) <= MAX_LETTERS:
        shown = _side_by_side(sizes, worded)
    else:
        shown = sizes.reset_index().merge(pd.concat(worded, names=["method"]).reset_index())
    solved, failed = (shown.loc[:, shown.columns.str.endswith(_IN_WORDS[name])] for name in (_SOLVED, _FAILED))
    caption = (
        "Where each method fails, at the β of the first figure, with median errors of the final point. A failed run "
        "diverged or raised an error. Marked: under half solved, or any failed. Click a heading to sort."
    )
    report.table(f"problems{suffix}", _side_by_side(sizes, parts), caption, (solved < 50).join(failed > 0), shown)
