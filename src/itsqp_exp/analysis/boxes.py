"""Box plots of errors on a log axis that also has room for exact zeros and for failures."""

from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter

from itsqp_exp.analysis import style

LOWEST, HIGHEST = -18, 8  # Powers of ten; errors beyond them are drawn at them.
WIDTH = 0.8


def error_boxes(axes: Any, rows: pd.DataFrame, x: str, error: str, colours: dict[str, str]) -> None:
    """A box for each value of `x` and each label, and above it the share of runs that diverged or raised."""
    values = rows[error].fillna(np.inf)
    ordinary = (
        np.log10(values[(values > 0) & np.isfinite(values)])
        if ((values > 0) & np.isfinite(values)).any()
        else np.zeros(1)
    )
    low, high = (
        int(np.clip(np.floor(ordinary.min()), LOWEST, HIGHEST - 1)),
        int(np.clip(np.ceil(ordinary.max()), LOWEST, HIGHEST)),
    )
    high, step = max(high, low + 1), max(1, int(np.ceil((high - low) / 8)))
    zero, ceiling = 10.0 ** (low - step), 10.0 ** (high + step)
    shown = values.clip(10.0**low, 10.0**high).mask(values == 0, zero).mask(np.isinf(values), ceiling)
    axes.set_yscale("log")
    top = ceiling if np.isinf(values).any() else 10.0**high
    axes.set_ylim((zero if (values == 0).any() else 10.0**low) / 10 ** (step / 2), top * 10**step)
    order = list(rows[x].unique())
    sns.boxplot(
        rows.assign(shown=shown), x=x, y="shown", hue="label", order=order, hue_order=list(colours),
        palette=colours, dodge=True, log_scale=(False, True), width=WIDTH, gap=0.12, saturation=1, linewidth=0.8,
        legend=False, ax=axes, flierprops={"marker": ".", "markersize": 2.5, "alpha": 0.4},
    )  # fmt: skip
    names = {10.0**power: style.power_of_ten(10.0**power) for power in range(high, low - 1, -step)}
    if ordinary.max() > HIGHEST:
        names[10.0**high] = "≥" + names[10.0**high]
    for level, name, present in ((zero, "0", (values == 0).any()), (ceiling, "failed", np.isinf(values).any())):
        if present:
            names[level] = name
            axes.axhline(level, color="grey", linewidth=0.6, linestyle=":")
    axes.set_yticks(list(names))
    axes.set_yticks([], minor=True)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: names.get(value, "")))
    failed = rows.status.isin(["diverged", "error"]).groupby([rows[x], rows.label]).mean()
    for (category, label), share in failed[failed > 0].items():
        place = order.index(category) + WIDTH * ((list(colours).index(label) + 0.5) / len(colours) - 0.5)
        text = f"{share:.0%}" if share >= 0.01 else "<1%"
        axes.text(
            place,
            0.99,
            text,
            transform=axes.get_xaxis_transform(),
            ha="center",
            va="top",
            fontsize=6.5,
            color=colours[label],
            rotation=90 * (len(colours) > 4),
        )


def _legend(rows: pd.DataFrame, colours: dict[str, str], tuned: bool) -> list[Any]:
    def beta(label: str) -> str:
        return (
            "tuned β"
            if tuned
            else "β = " + ", ".join(f"{value:g}" for value in sorted(set(rows.beta[rows.label == label])))
        )

    return [
        Patch(facecolor=colour, edgecolor="#444", label=f"{label}, {beta(label)}") for label, colour in colours.items()
    ]


def _two_panels(rows: pd.DataFrame, x: str, x_label: str, prefix: str, heading: str, tuned: bool) -> Figure:
    colours = style.palette(rows.label)
    figure, axes = style.panels(1, 2, width=min(9.0, max(4.8, 0.26 * len(colours) * rows[x].nunique())), height=3.7)
    for panel, error, name in zip(axes[0], ("kkt", "infeasibility"), (style.KKT, style.INFEASIBILITY), strict=True):
        error_boxes(panel, rows, x, prefix + error, colours)
        panel.set(xlabel=x_label, ylabel=name)
    return style.finish(figure, f"{heading}. Percentages: runs that diverged or raised.", _legend(rows, colours, tuned))


def against_noise(rows: pd.DataFrame, setting: str, tuned: bool = False) -> Figure:
    """The paper's Figure 1."""
    rows = rows.sort_values("noise", kind="stable")
    levels = {
        noise: style.power_of_ten(noise) if f"{noise:e}".startswith("1.000000") else f"{noise:.10g}"
        for noise in rows.noise.unique()
    }
    return _two_panels(
        rows.assign(level=rows.noise.map(levels)), "level", style.NOISE, "best_", f"Best iterate on {setting}", tuned
    )


def best_beside_final(rows: pd.DataFrame, setting: str) -> Figure:
    both = pd.concat(
        [
            rows.assign(point=point, kkt=rows[f"{point}_kkt"], infeasibility=rows[f"{point}_infeasibility"])
            for point in ("best", "final")
        ],
        ignore_index=True,
    )
    return _two_panels(both, "point", "Iterate", "", f"All noise levels on {setting}", False)
