"""The `rates` study: the running means that the theorems bound, against K."""

from pathlib import Path

import numpy as np
import pandas as pd

from itsqp_exp.analysis import claims, style
from itsqp_exp.analysis.groups import Part
from itsqp_exp.analysis.intervals import BootstrapEstimate, resample
from itsqp_exp.analysis.page import ReportPage
from itsqp_exp.criteria import FEASIBLE, Status
from itsqp_exp.results.reading import load_traces

# Each column's name and the slope of its bound.
MEANS = {"mean_jtc_squared": ("|J'c|²", -1.0), "mean_c": ("|c|", -1.0), "mean_lagrangian_squared": ("|∇L|²", -0.5)}
SLOPE_TOLERANCE = 0.1


def fit_slope(runs: pd.DataFrame, column: str) -> BootstrapEstimate:
    """The slope of log(mean over seeds) against log K, with an interval from resampling seeds."""
    by_seed = runs.pivot_table(column, "seed", "budget").dropna()
    if by_seed.shape[1] < 2 or by_seed.empty or not np.isfinite(by_seed.to_numpy()).all():
        return BootstrapEstimate(np.nan, np.nan, np.nan)
    means = np.vstack([by_seed.mean(), resample(by_seed).mean(axis=1)])
    slopes = np.polyfit(np.log(by_seed.columns.to_numpy(float)), np.log(np.maximum(means, 1e-300)).T, 1)[0]
    return BootstrapEstimate(slopes[0], *np.quantile(slopes[1:], [0.025, 0.975]))


def theory_case(tau: pd.Series, iteration: pd.Series, full_rank: bool) -> str:
    """The paper's case that a finite run suggests. tau counts as vanishing if it is tiny or fell tenfold late."""
    known = tau.notna()
    last, earlier = tau[known].iloc[-1], tau[known & (iteration <= iteration.max() / 100)].iloc[-1]
    if last < 1e-8 or last < 0.1 * earlier:
        return "III: tau vanishes"
    return "II: LICQ holds" if full_rank else "I: tau stays positive"


def _cases(output_dir: Path, study: pd.DataFrame) -> pd.DataFrame:
    longest = study[
        (study.budget == study.budget.max())
        & study.solver.str.startswith("itsqp")
        & (study.status != Status.ERROR.value)
    ]
    traces = load_traces(output_dir, longest.job_id.unique(), ["problem", "iteration", "tau"])
    rows = [
        (run.label.iloc[0], problem, theory_case(run.tau, run.iteration, (run.min_rank == run.m).all()), run.tau.min())
        for (_, problem), run in traces.merge(longest).groupby(["job_id", "problem"])
        if run.tau.notna().any()
    ]
    table = pd.DataFrame(rows, columns=["solver", "problem", "case", "tau"])
    return table.groupby(["solver", "problem", "case"], as_index=False).agg(
        runs=("tau", "size"), median_final_tau=("tau", "median")
    )


def add_rates(report: ReportPage, part: Part) -> None:
    if not claims.in_scope(part.rows):
        text = "No rates: the paper's theorems are for problems with equality constraints alone."
        report.section("The theory, measured", part.setting, text)
        return
    study, suffix = part.rows.assign(label=part.rows.method), part.suffix
    problems, colours, rows = list(study.problem.unique()), style.palette(study.label), []
    figure, axes = style.panels(len(MEANS), len(problems), width=3.3, height=2.5, sharex=True)
    for place, problem in enumerate(problems):
        runs = study[study.problem == problem]
        licq = (runs.min_rank == runs.m).all() and runs.best_infeasibility.min() <= FEASIBLE
        axes[0, place].set_title(problem)
        axes[-1, place].set_xlabel("Iterations, K")
        for panel, (column, (name, bound)) in zip(axes[:, place], MEANS.items(), strict=True):
            for label, own in runs.groupby("label"):
                means = own.groupby("budget")[column].mean()
                inexact = "inexact" in label
                panel.loglog(means, "x:" if inexact else "o-", color=colours[label], label=label, zorder=3 + inexact)
                rows.append(
                    (problem, name, label, *fit_slope(own, column), bound if licq or column != "mean_c" else np.nan)
                )
            if licq or column != "mean_c":
                start = runs.groupby("budget")[column].min()
                panel.loglog(
                    start.index,
                    start.iloc[0] / 3 * (start.index / start.index[0]) ** bound,
                    "k--",
                    linewidth=0.8,
                    label="Slope of the bound",
                )
            panel.set_ylabel(f"Mean of {name}")
    table = pd.DataFrame(rows, columns=["problem", "mean of", "solver", "slope", "low", "high", "bound's slope"])
    report.section(
        "The theory, measured",
        part.setting,
        "Means over every iterate of a run with beta = eta / sqrt(K). ITSQP has a fixed alpha. |c| "
        "has a bound only under LICQ.",
    )
    bounded = table[table.solver.str.startswith("ITSQP") & table["bound's slope"].notna()]
    close = (bounded.slope <= bounded["bound's slope"] + SLOPE_TOLERANCE).sum()
    if fitted := bounded.slope.notna().sum():
        report.finding(
            "Rates",
            f"The paper's theorems bound how fast ITSQP's errors fall as runs get longer. {close} of {fitted} measured "
            f"slopes are at least as steep as their bounds, to within {SLOPE_TOLERANCE:g}.",
        )
    heading = f"Means over all iterates, on {part.setting}"
    report.figure(
        f"rates{suffix}",
        style.finish(figure, heading),
        "The dashed lines have the bounds' slopes; their height is arbitrary.",
    )
    report.table(
        f"rates{suffix}", table, "Least-squares slopes in log-log scale, with 95% intervals from resampling seeds."
    )
    caption = (
        "The paper's tau (Eq. 17, 18) in the longest runs. It counts as vanishing below 1e-8, or if it "
        "fell tenfold after K / 100."
    )
    report.table(f"cases{suffix}", _cases(part.output_dir, study), caption)
