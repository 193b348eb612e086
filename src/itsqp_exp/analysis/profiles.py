"""The performance profile (Dolan and Moré) and the data profile (Moré and Wild), in gradient samples."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from itsqp_exp.analysis import groups, style

CAPTION = (
    "How soon runs first pass the test for solved. Panels on final points count only runs that also end solved, so "
    "the data profile rises to each method's share solved. The last panel also counts a run that passed the test and "
    "then moved away, which only the true gradient could have told."
)


def _draw(axes: Axes, costs: pd.DataFrame, colours: dict[str, str], title: str, x_label: str) -> None:
    """`costs` has a column for each label. A run that was never made is NaN there, and an unsolved one is inf."""
    finite = np.isfinite(costs.to_numpy())
    end = 1.5 * np.max(costs.to_numpy(), where=finite, initial=10.0)
    grid = np.geomspace(1, end, 400)
    for label, colour in colours.items():
        values = np.sort(costs[label].dropna())
        share = 100 * np.searchsorted(values, grid, side="right") / len(values)
        axes.step(grid, share, where="post", label=label, **style.line_look(label, colour))
    axes.set(xscale="log", xlabel=x_label, xlim=(1, end), ylim=(-2, 102), title=title)
    if not finite.any():
        style.note(axes, "No run passed")


def profiles(rows: pd.DataFrame, setting: str) -> Figure:
    """The performance profile is left out unless there are methods with runs in common."""
    ever = rows.samples_to_solve.clip(lower=1)
    costs = rows.assign(ever=ever, final=ever.where(rows.solved, np.inf)).pivot(
        index=["problem", "noise", "seed"], columns="label", values=["ever", "final"]
    )
    drawn = [
        (costs["final"], "Solved at the final point: data profile", "Gradient samples"),
        (costs["ever"], "Passed at any iterate: data profile", "Gradient samples"),
    ]
    shared = costs["final"].dropna()
    if shared.shape[1] > 1 and len(shared):
        ratios = shared.div(shared.min(axis=1), axis=0).fillna(np.inf)
        drawn.insert(
            0, (ratios, "Solved at the final point: performance profile", "Samples over those of the quickest")
        )
    colours, (figure, axes) = style.palette(rows.label), style.panels(1, len(drawn), width=3.7, sharey=True)
    for panel, (table, title, x_label) in zip(axes[0], drawn, strict=True):
        _draw(panel, table, colours, title, x_label)
    axes[0, 0].set_ylabel("Runs, %")
    solved = rows.groupby("label").solved.mean().sort_values(ascending=False, kind="stable")
    keys = [style.line_key(label, colours[label], f"{label}: {share:.0%} solved") for label, share in solved.items()]
    return style.finish(figure, f"Profiles at {groups.noise_levels(rows)} on {setting}", keys)
