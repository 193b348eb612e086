"""The `leaderboard` study: all methods at equal gradient samples, each at its tuned setting."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from itsqp_exp.analysis import curves, groups, style
from itsqp_exp.analysis.intervals import Estimate, estimate
from itsqp_exp.analysis.page import Report
from itsqp_exp.results.statistics import quantile
from itsqp_exp.scoring.criteria import is_solved


def _row(label: str, runs: pd.DataFrame) -> dict[str, object]:
    solved = estimate(100 * runs.groupby("problem").solved.mean(), np.mean)
    loosely = is_solved(runs.final_infeasibility, runs.final_kkt, runs.kkt_target, feasible=1e-3)
    return {
        "method": label,
        "solved, %": solved.value,
        "low": solved.low,
        "high": solved.high,
        **{f"at {noise:g}": 100 * share for noise, share in runs.groupby("noise").solved.mean().items()},
        "at any iterate, %": 100 * np.isfinite(runs.samples_to_solve).mean(),
        "with infeasibility 1e-3, %": 100 * loosely.mean(),
        "median KKT": quantile(runs.final_kkt, 0.5),
        "median infeasibility": quantile(runs.final_infeasibility, 0.5),
        "median samples": float(runs.gradient_samples.median()),
        "median ms": 1e3 * runs.seconds.median(),
        "compiled": "yes" if runs.compiled.all() else "no",
    }


def _bars(table: pd.DataFrame, setting: str) -> Figure:
    figure, axes = style.panels(1, 1, width=7.0, height=0.27 * len(table) + 0.6)
    colours, share = style.palette(table.method), table["solved, %"]
    axes[0, 0].barh(
        table.method,
        share,
        xerr=[share - table.low, table.high - share],
        color=[colours[name] for name in table.method],
    )
    axes[0, 0].set(xlabel="Runs solved at the final point, %, with 95% intervals", xlim=(0, 100))
    axes[0, 0].invert_yaxis()
    return style.finish(figure, f"All noise levels on {setting}", [])


def add_leaderboard(report: Report, output_dir: Path, study: pd.DataFrame, suffix: str) -> None:
    usual, label = study.budget.mode().iloc[0], study.solver.map(groups.title)
    label = label.where(study.budget == usual, label + study.budget.map(" ({:,} samples)".format))
    # Tuning picks one setting for each noise level. Where a solver has several, they are kept apart.
    setting = study.solver_options.map(groups.options_text) + study.beta.map(" beta={:g}".format)
    several = setting.groupby([label, study.noise]).transform("nunique").groupby(label).transform("max") > 1
    study = study.assign(label=label.where(~several, label + " (" + setting.str.strip() + ")"))
    equal = study[study.budget == usual]
    table = pd.DataFrame([_row(name, runs) for name, runs in study.groupby("label")])
    table = table.sort_values(["solved, %", "median KKT"], ascending=[False, True], ignore_index=True)
    described = groups.describe(equal)
    report.section(
        "Leaderboard",
        f"On {described}. At each noise level, a method has the setting that solved most problems on another seed. "
        "Intervals resample problems. A method at another budget is judged by that budget's tighter KKT threshold.",
    )
    leaders = [f"{row[0]} {Estimate(*row[1:4]).text('{:.0f}')}%" for row in table.head(3).itertuples(index=False)]
    report.finding(
        "Leaderboard", f"Share solved at equal gradient samples, the first of {len(table)}: {', '.join(leaders)}."
    )
    report.figure(f"leaderboard{suffix}", _bars(table, described), "The ranking.")
    report.table(
        f"leaderboard{suffix}",
        table,
        "Two columns loosen the test: to any iterate of a run, and to an infeasibility of 1e-3.",
    )
    report.figure(
        f"leaderboard_profiles{suffix}",
        curves.profiles(equal, described),
        "Samples until some iterate meets the test for solved.",
    )
    chosen = study.assign(options=study.solver_options.map(groups.options_text))[["label", "noise", "beta", "options"]]
    chosen = chosen.drop_duplicates().rename(columns={"label": "method"}).reset_index(drop=True)
    report.table(
        f"leaderboard_settings{suffix}",
        chosen,
        "The settings that tuning chose. Options not shown are at their defaults.",
    )
