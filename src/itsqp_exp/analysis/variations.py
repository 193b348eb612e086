"""The `inexact`, `sensitivity` and `auto` studies, which vary one thing at a time."""

import json

import numpy as np
import pandas as pd

from itsqp_exp.analysis import claims, groups, style, words
from itsqp_exp.analysis.groups import Part
from itsqp_exp.analysis.page import ReportPage
from itsqp_exp.criteria import floor
from itsqp_exp.results.statistics import quantile, summarize


def add_inexact(report: ReportPage, part: Part) -> None:
    study, suffix, rows = part.rows, part.suffix, []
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
                100 * runs.capped_solves.sum() / max(1, runs.iterations.sum()),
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
    titles = "Median KKT error, best iterate", "Median infeasibility, best iterate", "Solved at the final point, %"
    for panel, column, title in zip(axes[0], names[4:7], titles, strict=True):
        for gamma_rho, line in table.groupby("gamma_rho"):
            panel.plot(line.products, line[column], "o-", label=f"inexact, gamma_rho = {gamma_rho:g}")
        for value in table[column][table.gamma_r.isna()]:
            panel.axhline(value, color="black", linestyle="--", linewidth=0.8, label="exact")
        panel.set(xlabel="Jacobian products an iteration", ylabel=title, yscale="linear" if "%" in column else "log")
    axes[0, -1].set_ylim(-2, 102)
    report.section(
        "Inexact solves",
        part.setting,
        "The inexact method ends each linear solve at two tolerances: gamma_r on |Ju|, and gamma_rho on the step's KKT "
        "residual. A line joins the runs of one gamma_rho. Products are the mean over runs.",
    )
    inexact = table.dropna(subset="gamma_r")
    if len(inexact):
        spans = [
            words.span(f"{inexact[name].min():.0f}", f"{inexact[name].max():.0f}") for name in ("products", "solved, %")
        ]
        report.finding(
            "Inexact",
            "ITSQP can solve its linear systems only roughly. Over the tolerances tried, an iteration then takes "
            f"{spans[0]} products with the constraints' Jacobian, and "
            f"{spans[1]}% of runs are solved.",
        )
    report.figure(
        f"inexact{suffix}", style.finish(figure, f"Accuracy against work on {part.setting}"), "Accuracy against work."
    )
    report.table(
        f"inexact{suffix}", table, "A capped step is one whose MINRES solve ended without passing Termination Test 1."
    )


def add_sensitivity(report: ReportPage, part: Part) -> None:
    study, suffix = part.rows, part.suffix
    changes = study.solver_options.map(words.options_text) + np.where(study.scale, " scale=true", "")
    study = study.assign(change=changes.str.strip(), label=study.method)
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
        "Sensitivity to our own choices",
        part.setting,
        "The verdicts on the paper's first three claims, by the same rules, with one choice changed at a time."
        if len(table)
        else f"No verdicts: they need ITSQP, SSQP and SSQPL on the same {claims.MIN_PROBLEMS} or more problems, "
        "all with equality constraints alone.",
    )
    differs = table[judged] != table[judged].iloc[0] if len(table) > 1 and claims.applies(base) else None
    if differs is not None:
        kept = [len(table) - 1 - differs[name].sum() for name in judged]
        report.finding(
            "Sensitivity",
            f"The paper leaves some settings open, so we changed our choices one at a time. Of {len(table) - 1} "
            f"changes, {kept[0]} keep the verdict on whether ITSQP meets the constraints more closely, "
            f"{kept[1]} that on whether this advantage grows with noise, and {kept[2]} that on whether the rivals' KKT "
            "errors are lower.",
        )
    marked = differs is not None and differs.any(axis=None)
    caption = "Marked verdicts differ from those at the defaults." if marked else "The verdicts under each change."
    report.table(f"sensitivity{suffix}", table, caption, differs)


def _auto_row(name: str, runs: pd.DataFrame) -> dict[str, object]:
    noisy = runs[runs.noise > 0]
    row: dict[str, object] = {"case": name, "problems": runs.problem.nunique()}
    row |= {f"solved at {noise:g}, %": 100 * share for noise, share in runs.groupby("noise").solved.mean().items()}
    ratios = (
        (noisy.final_kkt / floor(noisy.noise, noisy.budget))
        .groupby(noisy.noise)
        .agg(lambda values: quantile(values, 0.5))
    )
    return row | {"KKT / floor": ratios.max(), "infeasibility": quantile(runs.final_infeasibility, 0.5)}


def add_auto(report: ReportPage, part: Part) -> None:
    study, suffix = part.rows, part.suffix
    rows, usual = [], study.budget.mode().iloc[0]
    for group in groups.split(study):
        first = group.iloc[0]
        setting = [
            first.set_name,
            f"K = {first.budget:,}" * bool(first.budget != usual),
            groups.unusual(group, ("early_stop",)),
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
    levels = [f"solved at {noise:g}, %" for noise in sorted(study.noise.unique())]
    table = table[["case", "problems", *dict.fromkeys(levels), "KKT / floor", "infeasibility"]]
    report.section(
        "The tuning-free method",
        "study auto",
        f"Final points, with K = {usual:,} unless stated, over {words.count(study.seed.nunique(), 'seed')}.",
    )
    caption = (
        "The floor, sqrt(noise / K), is the error left in the mean of K samples. The median KKT error over it is given "
        "at the noise level where it is largest. Infeasibility is the median."
    )
    report.table(f"auto{suffix}", table, caption)
