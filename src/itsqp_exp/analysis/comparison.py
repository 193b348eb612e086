"""The report's section on one group of comparable runs."""

from pathlib import Path

import pandas as pd

from itsqp_exp.analysis import betas, boxes, claims, curves, groups
from itsqp_exp.analysis.page import Report
from itsqp_exp.results.statistics import quantile, summarize


def summary(group: pd.DataFrame) -> pd.DataFrame:
    rows = [
        {
            "solver": runs.solver.iloc[0],
            "options": groups.options_text(runs.solver_options.iloc[0]),
            "noise": noise,
            "beta": beta,
        }
        | {"problems": runs.problem.nunique(), "seeds": runs.seed.nunique(), **summarize(runs)}
        for (_, noise, beta), runs in group.groupby(["label", "noise", "beta"])
    ]
    return pd.DataFrame(rows)


def _problem_table(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    table = rows.groupby("problem").agg(n=("n", "max"), m=("m", "max"))
    table["lowest rank"] = rows[rows.min_rank >= 0].groupby("problem").min_rank.min().astype(float)
    alarms = pd.DataFrame(index=table.index)
    for label, runs in rows.groupby("label"):
        failed = runs.status.isin(["diverged", "error"])
        table[f"{label} solved, %"] = 100 * runs.groupby("problem").solved.mean()
        table[f"{label} diverged, %"] = 100 * failed.groupby(runs.problem).mean()
        for error, name in (("kkt", "KKT"), ("infeasibility", "infeas.")):
            table[f"{label} {name}"] = runs.groupby("problem")[f"final_{error}"].agg(
                lambda values: quantile(values, 0.5)
            )
        alarms[f"{label} solved, %"] = table[f"{label} solved, %"] < 50
        alarms[f"{label} diverged, %"] = table[f"{label} diverged, %"] > 0
    return table.reset_index(), alarms.reset_index(drop=True)


def _add_claims(
    report: Report, group: pd.DataFrame, readings: dict[str, pd.DataFrame], suffix: str, main: bool
) -> None:
    tables = {name: claims.comparisons(rows) for name, rows in readings.items()}
    paired = {name: claims.paired_verdicts(table) for name, table in tables.items()}
    votes = claims.beta_votes(group)
    others = [claims.beta_verdict(group, votes), claims.singular_verdict(group)]
    first = next(iter(paired))
    shares = claims.feasible_shares(readings[first])
    by_noise = shares.groupby("noise")["lead in points"].mean()
    if main:
        for place, verdict in enumerate(paired[first]):
            tuned = (
                f" With beta tuned for each problem: {paired['tuned'][place].verdict.lower()}."
                if "tuned" in paired
                else ""
            )
            report.finding(verdict.verdict, f"{verdict.claim}. At the {first} betas, {verdict.evidence}.{tuned}")
        if len(by_noise) > 1:
            ends = [f"{by_noise.iloc[end]:.0f} points at noise {by_noise.index[end]:g}" for end in (0, -1)]
            text = f"Counted in runs that reach feasibility, not in digits, ITSQP's lead is {ends[0]} and {ends[1]}."
            report.finding("Other reading", text)
        for verdict in others:
            report.finding(verdict.verdict, f"{verdict.claim}: {verdict.evidence}.")
    else:
        listed = "; ".join(f"{verdict.claim}: {verdict.verdict.lower()}" for verdict in paired[first])
        report.finding("Also run", f"On {groups.describe(group)}. {listed}.")
    rows = [(verdict.claim, name, *verdict[1:]) for name, verdicts in paired.items() for verdict in verdicts]
    rows += [(verdict.claim, "all", *verdict[1:]) for verdict in others]
    report.table(
        f"verdicts{suffix}", pd.DataFrame(rows, columns=["claim", "beta", "verdict", "evidence"]), claims.RULES
    )
    leads = pd.concat(tables, names=["beta"]).reset_index(level=0).reset_index(drop=True)
    report.table(f"leads{suffix}", leads, "The paired comparisons behind the verdicts.")
    report.table(f"feasible{suffix}", shares, "ITSQP's lead in the share of runs that reach a feasible iterate.")
    if "tuned" in readings:
        report.table(f"best_betas{suffix}", votes, "How often each beta is the best one.")


def add_comparison(report: Report, output_dir: Path, group: pd.DataFrame, suffix: str) -> None:
    """The main group, with no suffix, gets every figure; another gets Figure 1 and its tables."""
    setting, rows, main = groups.describe(group), betas.published(group), not suffix
    as_published = (rows.beta == rows.solver.map(betas.PUBLISHED).fillna(rows.beta)).all()
    readings = {"published" if as_published else "shown": rows}
    if group.groupby(["label", "noise"]).beta.nunique().max() > 1:
        readings["tuned"] = betas.tuned(group)
    report.section(
        f"Study {group.study.iloc[0]} on {setting}",
        "A run is solved if its final point has infeasibility at most 1e-6 and a KKT error of at most "
        "max(1e-6, 10 sqrt(noise / K)). No failed run is left out of any statistic.",
    )
    report.figure(
        f"comparison{suffix}",
        boxes.against_noise(rows, setting),
        "The paper's Figure 1, over all problems and seeds. Each solver is at the paper's beta or, where that was not "
        "run, at the one that wins most problems. A diverged run counts with its best iterate.",
    )
    if "tuned" in readings:
        figure = boxes.against_noise(readings["tuned"], setting, tuned=True)
        report.figure(
            f"comparison_tuned{suffix}",
            figure,
            "The same, with beta chosen for each problem and noise level from its seed averages.",
        )
    if claims.applies(group):
        _add_claims(report, group, readings, suffix, main)
    if main or not claims.applies(group):
        shares = ", ".join(f"{label} {share:.0%}" for label, share in rows.groupby("label").solved.mean().items())
        report.finding("Solved", f"{shares}, on {setting}.")
    if main:
        if "tuned" in readings:
            report.figure("errors_against_beta", curves.against_beta(group, setting), "Both errors against beta.")
        caption = (
            "At the betas of the first figure. A run that stops keeps its last value, and a diverged one "
            "counts as infinite."
        )
        report.figure("convergence", curves.convergence(output_dir, rows, setting), caption)
        caption = "Samples until some iterate meets the test for solved, which only the true gradient can tell."
        report.figure("profiles", curves.profiles(rows, setting), caption)
        caption = "The best iterate needs the true gradient to find. A user gets the final one."
        report.figure("best_and_final", boxes.best_beside_final(rows, setting), caption)
    table, alarms = _problem_table(rows)
    caption = (
        "Where each solver fails, at the betas of the first figure, with median errors of the final "
        "point. Click a heading to sort."
    )
    report.table(f"problems{suffix}", table, caption, alarms)
    report.table(
        f"summary{suffix}", summary(group), "Every solver, noise level and beta. Feasible refers to the best iterate."
    )
