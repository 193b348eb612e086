"""The report's section on one group of comparable runs."""

import pandas as pd

from itsqp_exp.analysis import betas, boxes, claims, curves, groups, labels, profiles, style, tables, verdicts, words
from itsqp_exp.analysis.groups import Part
from itsqp_exp.analysis.leaderboard import TUNING_STUDY
from itsqp_exp.analysis.page import ReportPage

BOXES = (
    "A box spans the quartiles of all problems and seeds, and its whiskers reach at most "
    f"{boxes.REACH:g} box heights further. The axis fits the whiskers."
)


def _papers_protocol(group: pd.DataFrame) -> pd.DataFrame:
    """Without the averaged runs of methods that also ran to their own finish."""
    own = group.finish == labels.OWN
    return group[own | ~group.label.isin(group.label[own].unique() + words.AVERAGED)]


def _add_share_solved(report: ReportPage, rows: pd.DataFrame, setting: str) -> None:
    shares = rows.groupby("label")[["solved", "refused"]].mean().loc[list(style.palette(rows.label))]
    at = rows.groupby("label").beta.agg(lambda values: " or ".join(map(words.number, sorted(set(values)))))
    listed = "; ".join(
        f"{label} {solved:.0%} at beta {at[label]}" + f" (it refuses {refused:.0%})" * (refused > 0)
        for label, solved, refused in shares.itertuples()
    )
    report.finding(
        "Solved",
        f"Share of runs that end feasible and about as near to optimal as the noise allows: {listed}. "
        f"At {groups.noise_levels(rows)}, on {setting}.",
    )


def _add_figure_1(report: ReportPage, part: Part) -> dict[str, pd.DataFrame]:
    """Returns the runs at each choice of beta that it drew."""
    group, rows = part.rows, betas.published(part.rows)
    as_published = (rows.beta == rows.solver.map(betas.PUBLISHED).fillna(rows.beta)).all()
    readings = {"published" if as_published else "shown": rows}
    caption = f"Figure 1, drawn as in the paper. {BOXES} A run that fails counts with its best iterate."
    if not claims.in_scope(group):
        caption += " The paper treats exact equality constraints alone, so these runs test none of its claims."
    if len(rows) < len(group):
        readings["tuned"] = betas.tuned(group)
        caption += " Each method is at the paper's β or, where that was not run, at the one that wins most problems."
    report.figure(f"comparison{part.suffix}", boxes.against_noise(rows, part.setting), caption)
    if "tuned" in readings:
        report.figure(
            f"comparison_tuned{part.suffix}",
            boxes.against_noise(readings["tuned"], part.setting, tuned=True),
            "The same, with β chosen for each problem and noise level from its seed averages.",
        )
    return readings


def add_comparison(report: ReportPage, part: Part) -> None:
    """The main group, with no suffix, gets every figure; another gets Figure 1 and its tables."""
    group, setting, suffix = part.rows, part.setting, part.suffix
    paper, rows = part._replace(rows=_papers_protocol(group)), betas.published(group)
    report.section("Comparison", setting, "No failed run is left out of any statistic.")
    readings = _add_figure_1(report, paper)
    if len(paper.rows) < len(group):
        caption = "Final points with each finish. Figure 1 has only the methods' own finish, as in the paper."
        report.figure(f"finishes{suffix}", boxes.against_noise(rows, setting, point="final"), caption)
    is_tuned = group.study.iloc[0] in (TUNING_STUDY, "leaderboard")  # Their betas and budgets are not the paper's.
    judged = not is_tuned and claims.applies(next(iter(readings.values())))
    if judged:
        verdicts.add_verdicts(report, paper, readings)
    if not suffix or not judged:
        _add_share_solved(report, rows, setting)
    if not suffix:
        if "tuned" in readings:
            report.figure("errors_against_beta", curves.against_beta(paper.rows, setting), "Both errors against β.")
        caption = (
            "At the β of the first figure. In the medians, a run that has ended keeps the errors of its last traced "
            "iterate before the final point, and one that failed counts as infinite."
        )
        report.figure("convergence", curves.convergence(part.output_dir, rows, setting), caption)
        report.figure("profiles", profiles.profiles(rows, setting), profiles.CAPTION)
        caption = "The best iterate needs the true gradient to find. A user gets the final point."
        report.figure("best_and_final", boxes.best_beside_final(rows, setting), caption)
    tables.add_problems(report, rows, suffix)
    tables.add_summary(report, group, suffix)
