"""The `inexact`, `sensitivity` and `auto` studies, which vary one thing at a time."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from itsqp_exp.analysis import claims, groups, style
from itsqp_exp.analysis.page import Report
from itsqp_exp.results.statistics import quantile, summarize


def add_inexact(report: Report, output_dir: Path, study: pd.DataFrame, suffix: str) -> None:
    rows = []
    for label, runs in study.groupby("label"):
        options, summary = json.loads(runs.solver_options.iloc[0]), summarize(runs)
        exact = runs.solver.iloc[0] != "itsqp_inexact"
        gammas = (np.nan, np.nan) if exact else (options.get("gamma_r", 1e-2), options.get("gamma_rho", 1.0))
        products = float((runs.jacobian_products / runs.iterations.clip(lower=1)).mean())
        errors = summary["best_kkt_median"], summary["best_infeasibility_median"]
        rows.append(
            (
                label,
                *gammas,
                products,
                *errors,
                100 * summary["share_solved"],
                100 * runs.capped_solves.sum() / runs.iterations.sum(),
            )
        )
    names = [
        "solver",
        "gamma_r",
        "gamma_rho",
        "products",
        "median KKT",
        "median infeasibility",
        "solved, %",
        "capped steps, %",
    ]
    table = pd.DataFrame(rows, columns=names).sort_values(["gamma_rho", "gamma_r"], ignore_index=True)
    figure, axes = style.panels(1, 3, width=3.6)
    for panel, column in zip(axes[0], names[4:7], strict=True):
        for gamma_rho, line in table.groupby("gamma_rho"):
            panel.plot(line.products, line[column], "o-", label=f"gamma_rho = {gamma_rho:g}")
        for value in table[column][table.gamma_r.isna()]:
            panel.axhline(value, color="black", linestyle="--", linewidth=0.8, label="exact")
        panel.set(
            xlabel="Products with J or J' an iteration", ylabel=column, yscale="linear" if "%" in column else "log"
        )
    report.section(
        "Inexact solves", "Products are the mean over runs. Along each line gamma_r grows, and the products fall."
    )
    inexact = table.dropna(subset="gamma_r")
    if len(inexact):
        spans = [f"{inexact[name].min():.0f} to {inexact[name].max():.0f}" for name in ("products", "solved, %")]
        report.finding(
            "Inexact",
            f"Over the tolerances tried, an iteration takes {spans[0]} Jacobian products, and "
            f"{spans[1]}% of runs are solved.",
        )
    report.figure(
        f"inexact{suffix}", style.finish(figure, f"Best iterate on {groups.describe(study)}"), "Accuracy against work."
    )
    report.table(
        f"inexact{suffix}", table, "A capped step is one whose MINRES solve ended without passing Termination Test 1."
    )


def add_sensitivity(report: Report, output_dir: Path, study: pd.DataFrame, suffix: str) -> None:
    changes = study.solver_options.map(groups.options_text) + np.where(study.scale, " scale=true", "")
    study = study.assign(change=changes.str.strip(), label=study.solver.map(groups.title))
    base, rows = study[study.change == ""], []
    for change, varied in study.groupby("change"):
        runs = pd.concat([varied, base[~base.label.isin(varied.label.unique())]])
        if claims.applies(runs):
            verdicts = [verdict.verdict for verdict in claims.paired_verdicts(claims.comparisons(runs))]
            solved = 100 * runs.groupby("label").solved.mean()[[claims.OURS, *claims.RIVALS]]
            rows.append((change or "(defaults)", ", ".join(sorted(varied.label.unique())), *verdicts, *solved))
    judged = ["ITSQP more feasible", "lead grows with noise", "rivals' KKT lower"]
    table = pd.DataFrame(
        rows,
        columns=["change", "applied to", *judged, *(f"{name} solved, %" for name in (claims.OURS, *claims.RIVALS))],
    )
    report.section(
        "Sensitivity to our own choices", f"The first three verdicts, by the same rules, on {groups.describe(study)}."
    )
    differs = table[judged] != table[judged].iloc[0] if len(base) and len(table) else None
    if differs is not None:
        counts = "; ".join(f"'{name}' under {len(table) - 1 - differs[name].sum()}" for name in judged)
        report.finding(
            "Sensitivity", f"Of {len(table) - 1} changes to our own choices, the verdict stays the same on {counts}."
        )
    report.table(f"sensitivity{suffix}", table, "Marked verdicts differ from those at the defaults.", differs)


def _auto_row(name: str, runs: pd.DataFrame) -> dict[str, object]:
    noisy = runs[runs.noise > 0]
    row: dict[str, object] = {"case": name, "problems": runs.problem.nunique()}
    row |= {f"solved at {noise:g}, %": 100 * share for noise, share in runs.groupby("noise").solved.mean().items()}
    ratios = (
        (noisy.final_kkt / np.sqrt(noisy.noise / noisy.budget))
        .groupby(noisy.noise)
        .agg(lambda values: quantile(values, 0.5))
    )
    return row | {"KKT / floor": ratios.max(), "infeasibility": quantile(runs.final_infeasibility, 0.5)}


def add_auto(report: Report, output_dir: Path, study: pd.DataFrame, suffix: str) -> None:
    rows, usual = [], study.budget.mode().iloc[0]
    for group in groups.split(study):
        first = group.iloc[0]
        setting = [
            first.problem_set,
            f"K = {first.budget:,}" * bool(first.budget != usual),
            groups.unusual(first, ("early_stop",)),
        ]
        for (label, beta), runs in group.groupby(["label", "beta"]):
            name = ", ".join(filter(None, [*setting, label * (label != "auto"), f"beta={beta:g}" * (beta != 1)]))
            rows.append(_auto_row(name, runs))
            if name == "cutest":
                developed_on = runs.problem.isin(sorted(runs.problem.unique())[::2])
                rows += [
                    _auto_row("cutest, development half", runs[developed_on]),
                    _auto_row("cutest, other half", runs[~developed_on]),
                ]
    table = pd.DataFrame(rows)
    table = table[[*table.columns.drop(["KKT / floor", "infeasibility"]), "KKT / floor", "infeasibility"]]
    report.section(
        "The tuning-free method", f"Final points, with K = {usual:,} unless stated, over {study.seed.nunique()} seeds."
    )
    caption = (
        "KKT / floor is the median KKT error over sqrt(noise / K), at the noise level where that is "
        "largest. Infeasibility is the median."
    )
    report.table(f"auto{suffix}", table, caption)
