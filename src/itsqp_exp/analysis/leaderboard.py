"""The `leaderboard` study: all methods at equal gradient samples, each at its tuned setting."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from itsqp_exp.analysis import groups, labels, profiles, style, words
from itsqp_exp.analysis.groups import Part
from itsqp_exp.analysis.intervals import BootstrapEstimate, estimate
from itsqp_exp.analysis.page import ReportPage
from itsqp_exp.criteria import is_solved
from itsqp_exp.results.statistics import quantile
from itsqp_exp.results.tuning import largest_parts, whole_set

OURS, TUNING_STUDY = "auto", "tuning"
LOOSELY_FEASIBLE = 1e-3
TUNED = ["beta", "solver_options", "scale"]  # What tuning chooses, for a method and finish at a noise level.
ACROSS = ["budget", "scale"]  # The parts of the setting in which one leaderboard's runs may differ.
_SOLVED, _REFUSED, _ACCEPTED = "solved, %", "refused, %", "solved on problems that none refuses, %"


def with_entrants(study: pd.DataFrame) -> pd.DataFrame:
    """Labels that leave out the tuned settings, unless a method has several at one noise level."""
    usual = int(study.budget.mode().iloc[0])
    names = labels.by_row(
        study,
        ["method", "budget"],
        lambda row: words.qualified(row.method, f"{row.budget:,} samples" * (row.budget != usual)),
    )
    study = study.assign(label=labels.with_finish(names, study.finish))
    tried = study[["label", "noise", *TUNED]].drop_duplicates()
    several = set(tried.label[tried.duplicated(["label", "noise"])])

    def with_setting(row: pd.Series) -> str:
        parts = words.options_text(row.solver_options), f"beta={words.number(row.beta)}", "scale=true" * row.scale
        return words.qualified(row.label, ", ".join(filter(None, parts)) * (row.label in several))

    return study.assign(label=labels.by_row(study, ["label", *TUNED], with_setting))


def _row(label: str, runs: pd.DataFrame, refused_problems: set[str]) -> dict[str, object]:
    solved = estimate(100 * runs.groupby("problem").solved.mean(), np.mean)
    loose = np.maximum(LOOSELY_FEASIBLE, runs.feasibility_target)
    loosely = is_solved(runs.final_infeasibility, runs.final_kkt, runs.kkt_target, loose)
    return {
        "method": label,
        _SOLVED: solved.value,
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
        "finish": runs.finish.iloc[0],
        _REFUSED: 100 * runs.refused.mean(),
        _ACCEPTED: 100 * runs.solved[~runs.problem.isin(refused_problems)].mean(),
    }


def ranking(study: pd.DataFrame) -> pd.DataFrame:
    """A row for each label, the strongest first."""
    refused_problems = set(study.problem[study.refused])
    table = pd.DataFrame([_row(name, runs, refused_problems) for name, runs in study.groupby("label")])
    return table.sort_values([_SOLVED, "median KKT"], ascending=[False, True], ignore_index=True)


def _bars(table: pd.DataFrame, heading: str) -> Figure:
    """A method's two finishes lie together, and the stronger one decides its place."""
    names, colours = table.method.str.removesuffix(words.AVERAGED), style.palette(table.method)
    order, thickness = list(names.unique()), 0.8 / names.value_counts().max()
    figure, axes = style.panels(1, 1, width=8.0, height=0.17 * len(order) / thickness + 0.7)
    panel = axes[0, 0]
    for place, name in enumerate(order):
        rows = table[names == name].sort_values("method")
        for index, (_, row) in enumerate(rows.iterrows()):
            y, share = place + thickness * (index - (len(rows) - 1) / 2), row[_SOLVED]
            panel.barh(y, share, thickness, **style.patch_look(row.method, colours[row.method]))
            panel.plot([row.low, row.high], [y, y], "|-", color=style.INK, linewidth=0.9, markersize=4)
            panel.text(row.high + 0.8, y, f"{share:.0f}", va="center", fontsize=8)
            if row[_REFUSED]:
                panel.barh(y, row[_REFUSED], thickness, left=100 - row[_REFUSED], color="#dddddd", linewidth=0)
    panel.set_yticks(range(len(order)), order)
    panel.set(
        xlabel="Runs solved at the final point, %, with 95% intervals", xlim=(0, 105), ylim=(len(order) - 0.4, -0.6)
    )
    panel.grid(False, axis="y")
    keys = []
    if (table.finish == labels.AVERAGE).any():
        keys += [style.patch_key("", "white", "The method's own finish")] * bool((table.finish == labels.OWN).any())
        keys.append(style.patch_key(words.AVERAGED, "white", "Averaged finish"))
    if table[_REFUSED].any():
        keys.append(Patch(color="#dddddd", label="Refused, counted from the right"))
    return style.finish(figure, heading, keys)


def paired_lead(study: pd.DataFrame, first: str, second: str) -> BootstrapEstimate | None:
    """In percentage points solved, over the runs that both labels made; None if there are none."""
    pair = study[study.label.isin([first, second])]
    solved = pair.assign(points=100.0 * pair.solved).pivot(
        index=["problem", "noise", "seed"], columns="label", values="points"
    )
    gaps = (solved[first] - solved[second]).dropna().groupby("problem").mean()
    return estimate(gaps, np.mean) if len(gaps) else None


def headline(equal: pd.DataFrame, table: pd.DataFrame) -> str:
    """`auto`, or without it the leader, beside the strongest other method at the same budget."""
    solvers = equal.groupby("label").solver.first()
    ranked = table[table.method.isin(solvers.index)].set_index("method")
    first = next((label for label in ranked.index if solvers[label] == OURS), ranked.index[0])
    rival = next((label for label in ranked.index if solvers[label] != solvers[first]), None)

    def name(label: str) -> str:
        return label.replace(words.AVERAGED, " with an averaged finish")

    def share(label: str) -> str:
        return BootstrapEstimate(*ranked.loc[label, [_SOLVED, "low", "high"]]).percent()

    ours = equal[equal.label == first]
    untuned = first == OURS and ((ours.beta == 1) & (ours.solver_options == "{}") & ~ours.scale).all()
    text = (
        f"Given {groups.phrase('budget', equal.iloc[0]).replace('samples', 'gradient samples')} a run, {name(first)}"
        f"{', which is not tuned,' * bool(untuned)} solves {share(first)} of its runs"
    )
    if rival is None:
        return f"{text}. No other method was run."
    others = solvers.nunique() - 1
    which = f"The strongest of its {others} rivals" if others > 1 else "Its one rival"
    text += f". {which}, {name(rival)}, solves {share(rival)}."
    if lead := paired_lead(equal, first, rival):
        unclear = ", so neither is shown to be better" * (lead.low <= 0 <= lead.high)
        text += f" On the same runs, the difference is {lead.text('{:+z.1f}')} percentage points{unclear}."
    return text


def settings(study: pd.DataFrame, tuning: pd.DataFrame) -> pd.DataFrame:
    """What tuning chose, and whether a beta is the lowest or the highest that was tried with its other settings."""
    problems = study.iloc[0]
    if problems.problems_id not in set(tuning.problems_id):  # It was tuned on a part of its set, if at all.
        tuning = largest_parts(tuning)
        tuning = tuning[tuning.whole_set == whole_set(problems.problem_set)].assign(problems_id=problems.problems_id)
    conditions = [key for key in groups.SETTING if key not in ("study", "problem_set", "problems_version")]
    keys = [*conditions, "solver", "solver_options", "finish", "noise"]
    grids = tuning.groupby(keys).beta.agg(lowest="min", highest="max").reset_index()
    chosen = (
        study.drop_duplicates(["label", "noise", *TUNED]).merge(grids, "left", keys).sort_values(["label", "noise"])
    )
    searched = chosen.lowest < chosen.highest
    edges = [searched & (chosen.beta == chosen.lowest), searched & (chosen.beta == chosen.highest)]
    chosen = chosen.assign(method=chosen.label, options=chosen.solver_options.map(words.options_text))
    chosen["beta at edge"] = np.select(edges, ["lowest tried", "highest tried"], "")
    return chosen[["method", "noise", "beta", "options", "scale", "beta at edge"]].reset_index(drop=True)


def _add_settings(report: ReportPage, study: pd.DataFrame, part: Part) -> None:
    tuning = part.everything[part.everything.study == TUNING_STUDY]
    chosen = settings(study, tuning)
    at_edge = chosen["beta at edge"] != ""
    caption = "Each method's settings. Options not shown are at their defaults."
    if at_edge.any():
        caption += " A marked β lies at the edge of the grid that tuning tried, so a wider grid might do better."
        report.finding(
            "Tuning",
            f"In {at_edge.sum()} of {len(chosen)} cases (a method and finish at a noise level), tuning chose the "
            "smallest or largest step size that it tried, so a wider search might do better.",
        )
    if tuning.empty:
        caption += f" This folder has no study `{TUNING_STUDY}`, so the edges of its grids are unknown."
    report.table(
        f"leaderboard_settings{part.suffix}", chosen, caption, pd.DataFrame({"beta": at_edge, "beta at edge": at_edge})
    )


def _add_ranking(report: ReportPage, study: pd.DataFrame, table: pd.DataFrame, suffix: str) -> None:
    caption = (
        "Shares refer to the final point, except in the column that counts any iterate. Another column loosens the "
        "test's bound on infeasibility."
    )
    shown = table.drop(columns=["finish", _REFUSED, _ACCEPTED])
    if study.refused.any():
        place, problems = shown.columns.get_loc("high") + 1, study.problem.nunique()
        shown = pd.concat([shown.iloc[:, :place], table[[_REFUSED, _ACCEPTED]], shown.iloc[:, place:]], axis=1)
        accepted = problems - study.problem[study.refused].nunique()
        caption += " A method refuses a problem that is outside its scope; such a run counts as unsolved."
        refusing = words.listed(study[study.refused].method.unique())
        text = f"Some problems are outside the scope of {refusing}. These refusals count as unsolved."
        if accepted:
            top = table.nlargest(3, _ACCEPTED)
            leaders = "; ".join(f"{name} {share:.0f}%" for name, share in zip(top.method, top[_ACCEPTED], strict=True))
            text += f" On the {accepted} of {problems} problems that every method takes, the leaders solve: {leaders}."
        report.finding("Refusals", text)
    report.table(f"leaderboard{suffix}", table, caption, shown=shown)


def add_leaderboard(report: ReportPage, part: Part) -> None:
    study = with_entrants(part.rows)
    equal, table = study[study.budget == study.budget.mode().iloc[0]], ranking(study)
    setting = groups.describe(equal)
    report.section(
        "Leaderboard",
        setting,
        "At each noise level, a method has the setting that solved most problems on another seed. Intervals resample "
        "problems."
        + " Each finish was tuned separately." * (study.finish.nunique() > 1)
        + " A method at another budget is judged by that budget's KKT threshold." * (len(equal) < len(study)),
    )
    report.finding("Leaderboard", headline(equal, table))
    heading = f"Share solved at {groups.noise_levels(study)} on {setting}"
    report.figure(f"leaderboard{part.suffix}", _bars(table, heading), "The ranking.")
    _add_ranking(report, study, table, part.suffix)
    stronger = table.method[~table.method.str.removesuffix(words.AVERAGED).duplicated()]
    caption = profiles.CAPTION + " Each method has its stronger finish." * (len(stronger) < len(table))
    caption += " A step at the end of the budget is the runs that only their final point solves."
    figure = profiles.profiles(equal[equal.label.isin(stronger)], setting)
    report.figure(f"leaderboard_profiles{part.suffix}", figure, caption)
    _add_settings(report, study, part)
