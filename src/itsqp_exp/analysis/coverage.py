"""The `coverage` study: how often the error bars of `minimize` hold the solution, and how wide they are."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from itsqp_exp.analysis import style, words
from itsqp_exp.analysis.groups import Part
from itsqp_exp.analysis.intervals import estimate
from itsqp_exp.analysis.page import ReportPage
from itsqp_exp.criteria import LEVEL

ACCEPTABLE = (90.0, 98.0)  # Coverage, in percent.
WIDEST = 2.0  # Times the efficient width.
SPREAD = 0.25  # Of the dots at one noise level, in steps between levels.


def _by_problem(runs: pd.DataFrame) -> pd.DataFrame:
    scored = runs.dropna(subset="coverage").groupby("problem")
    return pd.DataFrame({"coverage": 100 * scored.coverage.mean(), "width": scored.interval_width.median()})


def _row(runs: pd.DataFrame) -> dict[str, float]:
    problems = _by_problem(runs)
    totals = runs.groupby("problem").coverage.agg(["sum", "count"]).loc[problems.index].to_numpy()

    def pooled(drawn: Any, axis: int = -1) -> Any:
        chosen = totals[np.asarray(drawn, int)]
        return 100 * chosen[..., 0].sum(axis) / chosen[..., 1].sum(axis)

    covered = estimate(np.arange(len(totals)), pooled) if len(totals) else (np.nan,) * 3
    return {
        "runs": len(runs),
        "with an interval, %": 100 * runs.has_interval.mean(),
        "scored, %": 100 * runs.coverage.notna().mean(),
        **dict(zip(("covered, %", "low", "high"), covered, strict=True)),
        "width / efficient": problems.width.median(),
    }


def _figure(study: pd.DataFrame, setting: str) -> Figure:
    figure, axes = style.panels(1, 2)
    left, right = axes[0]
    levels, colours = sorted(study.noise.unique()), style.palette(study.label)
    for (label, noise), runs in study.groupby(["label", "noise"]):
        problems, place = _by_problem(runs), levels.index(noise)
        places = place + np.linspace(-SPREAD, SPREAD, len(problems))
        for panel, values, middle in (
            (left, problems.coverage, np.mean),
            (right, problems.width[problems.width > 0], np.median),
        ):
            if len(values):
                panel.plot(places[: len(values)], values, ".", color=colours[label], alpha=0.6)
                panel.hlines(middle(values), place - SPREAD, place + SPREAD, color=colours[label], linewidth=2)
    left.axhspan(*ACCEPTABLE, color="0.92", zorder=0)
    left.axhline(100 * LEVEL, color="black", linestyle="--", linewidth=0.8)
    left.set(ylabel=f"Entries that the {LEVEL:.0%} interval covers, %", yscale="linear")
    right.axhspan(1.0, WIDEST, color="0.92", zorder=0)
    right.set(ylabel="Width over the efficient width", yscale="log")
    for panel in (left, right):
        panel.set(xlabel=style.NOISE, xscale="linear")
        panel.set_xticks(range(len(levels)), [words.number(level) for level in levels])
    keys = [style.line_key(label, colour) for label, colour in colours.items()]
    return style.finish(figure, f"Error bars on {setting}", keys)


def add_coverage(report: ReportPage, part: Part) -> None:
    study = part.rows[part.rows.error_bars]
    report.section(
        "Error bars",
        part.setting,
        f"Each final point gets the {LEVEL:.0%} intervals of minimize. They are scored against the solution that the "
        "true gradient leads to from there, and against the narrowest intervals that so many samples allow. A run that "
        "has not settled, or whose solution is not isolated, gets no interval."
        if len(study)
        else "These runs have no error bars; run them with error_bars=true.",
    )
    if study.empty:
        return
    for label, runs in study.groupby("label"):
        if (row := _row(runs))["scored, %"]:
            report.finding(
                "Error bars",
                f"{label} gives {LEVEL:.0%} intervals in {row['with an interval, %']:.0f}% of runs. They cover "
                f"{row['covered, %']:.1f}% of the solution's entries, and are {row['width / efficient']:.2f} times as "
                "wide as the narrowest that the samples allow.",
            )
    caption = "A dot for each problem, over its seeds. Bars are their mean and their median; grey is the aim."
    report.figure(f"coverage{part.suffix}", _figure(study, part.setting), caption)
    rows = [{"solver": key[0], "noise": key[1]} | _row(runs) for key, runs in study.groupby(["label", "noise"])]
    caption = (
        "Coverage is the mean over runs, with a 95% interval over problems. Entries that active constraints fix count "
        "only if they are missed. A run with an interval is not scored if all entries are fixed, or if no solution "
        "was found."
    )
    report.table(f"coverage{part.suffix}", pd.DataFrame(rows), caption)
