"""Box plots of errors on a log axis that fits the whiskers. What lies beyond it is counted at its edges."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import FuncFormatter
from numpy.typing import NDArray

from itsqp_exp.analysis import endings, groups, style, words
from itsqp_exp.results.statistics import quantile

LOWEST, HIGHEST = -18, 8  # Powers of ten that the axis never passes.
REACH = 1.5  # Tukey's: a whisker ends at the last error within this many box heights of its box.
WIDTH, GAP = 0.84, 0.16  # Of a cluster of boxes, and the share of that left between them.
MAX_TICKS = 9
BOX_INCHES, MAX_PANEL_INCHES = 0.29, 9.0
POINTS = {"best": "Best iterate", "final": "Final point"}
_QUARTILES = (0.25, 0.5, 0.75)


class BoxStatistics(NamedTuple):
    """In powers of ten, where an exact zero is -inf and a missing error is inf."""

    low: float
    q1: float
    median: float
    q3: float
    high: float


def powers(errors: pd.Series) -> NDArray[np.float64]:
    with np.errstate(divide="ignore"):
        return np.log10(errors.fillna(np.inf).to_numpy(float))


def box_of(values: NDArray[np.float64]) -> BoxStatistics:
    """Quartiles of all the `powers`. Where one is infinite, the finite values in the box give its height."""
    finite = values[np.isfinite(values)]
    with np.errstate(divide="ignore", over="ignore"):
        q1, median, q3 = np.log10(quantile(10.0**values, _QUARTILES))  # The same numbers as in the tables.
    if not finite.size or np.isneginf(q3) or np.isposinf(q1):
        return BoxStatistics(q1, q1, median, q3, q3)
    bottom, top = max(q1, finite.min()), min(q3, finite.max())
    reach = REACH * max(0.0, top - bottom)
    within = finite[(finite >= bottom - reach) & (finite <= top + reach)]
    return BoxStatistics(within.min(initial=q1), q1, median, q3, within.max(initial=q3))


def _extent(boxes: list[BoxStatistics], values: NDArray[np.float64]) -> tuple[float, float]:
    """Whole decades around the whiskers."""
    marks, finite = np.ravel(boxes), values[np.isfinite(values)]
    if not finite.size:
        return -1.0, 1.0
    if np.isfinite(marks).any():
        finite = marks[np.isfinite(marks)]
    low = float(np.clip(np.floor(finite.min()), LOWEST, HIGHEST - 1))
    return low, float(np.clip(np.ceil(finite.max()), low + 1, HIGHEST))


def _draw_box(
    axes: Axes,
    box: BoxStatistics,
    values: NDArray[np.float64],
    place: float,
    width: float,
    look: dict[str, Any],
    edges: tuple[float, float],
) -> None:
    low, q1, median, q3, high = 10.0 ** np.clip(box, *edges)
    left, right = place - width / 2, place + width / 2
    strokes = [((place, place), (low, q1)), ((place, place), (q3, high))]
    strokes += [
        ((place - width / 4, place + width / 4), (10.0**end,) * 2)
        for end in (box.low, box.high)
        if edges[0] < end < edges[1]
    ]
    xs, ys = ([value for stroke in strokes for value in (*stroke[axis], np.nan)] for axis in (0, 1))
    axes.plot(xs, ys, color=style.INK, linewidth=0.7)
    axes.add_artist(Rectangle((left, q1), width, q3 - q1, **look))
    if edges[0] < box.median < edges[1]:
        axes.plot((left, right), (median, median), color=style.INK, solid_capstyle="butt")
    else:
        axes.plot(
            place, median, "v" if box.median < edges[1] else "^", color=look["facecolor"], markeredgecolor=style.INK
        )
    outside = values[((values < box.low) | (values > box.high)) & (values >= edges[0]) & (values <= edges[1])]
    dots = 10.0 ** np.unique(outside.round(2))  # Those that would coincide are drawn once.
    axes.plot(np.full(dots.size, place), dots, ".", color=look["facecolor"], markersize=2.5, alpha=0.6)


def _off_axis_flags(
    rows: pd.DataFrame, values: NDArray[np.float64], edges: tuple[float, float]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Flags for the lines of counts under and over the axis, from the axis outward. Empty lines are left out."""
    zero = np.isneginf(values)
    under = pd.DataFrame({"below axis": (values < edges[0]) & ~zero, "exactly 0": zero}, rows.index)
    over = pd.DataFrame({"above axis": values > edges[1]}, rows.index).join(endings.failure_flags(rows))
    return under.loc[:, under.any()], over.loc[:, over.any()]


def error_boxes(
    axes: Axes, rows: pd.DataFrame, x: str, error: str, colours: dict[str, str], upright: bool = False
) -> None:
    """A box for each value of `x` and each label. `upright` turns the counts, for boxes that are too narrow."""
    rows, order = rows.reset_index(drop=True), list(rows[x].unique())
    values, cells = powers(rows[error]), rows.groupby([x, "label"]).indices
    boxes = {cell: box_of(values[members]) for cell, members in cells.items()}
    low, high = _extent(list(boxes.values()), values)
    margin, line = 0.03 * (high - low), (0.12 if upright else 0.062) * (high - low)
    edges = low - margin, high + margin
    under, over = _off_axis_flags(rows, values, edges)
    levels = {name: edges[0] - line * (index + 0.6) for index, name in enumerate(under)}
    levels |= {name: edges[1] + line * (index + 0.6) for index, name in enumerate(over)}
    limits = [edges[0] - line * (under.shape[1] * 1.05), edges[1] + line * (over.shape[1] * 1.05)]
    axes.set(yscale="log", ylim=10.0 ** np.array(limits), xlim=(-0.5, len(order) - 0.5))

    flags, slot = under.join(over), WIDTH / len(colours)
    for (category, label), members in cells.items():
        place = order.index(category) + slot * (list(colours).index(label) + 0.5) - WIDTH / 2
        look = style.patch_look(label, colours[label])
        _draw_box(axes, boxes[category, label], values[members], place, slot * (1 - GAP), look, edges)
        for name, amount in zip(flags, flags.to_numpy()[members].sum(axis=0), strict=True):
            if amount:
                axes.text(place, 10.0 ** levels[name], str(amount), ha="center", va="center", fontsize=7,
                          rotation=90 * upright, gid=name, in_layout=False)  # fmt: skip
    for edge, limit in zip(edges, limits, strict=True):
        if edge != limit:
            axes.axhspan(10.0**edge, 10.0**limit, facecolor="#f1f2f4", linewidth=0, zorder=0.9)

    step = math.ceil((high - low + 1) / MAX_TICKS)
    names = {
        10.0**power: words.power_of_ten(10.0**power) for power in range(int(low), int(high) + 1) if power % step == 0
    }
    decades = len(names)
    names |= {10.0**level: name for name, level in levels.items()}
    axes.set_yticks(list(names))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: names.get(value, "")))
    for tick in axes.yaxis.get_major_ticks()[decades:]:
        tick.label1.set_fontsize(7.5)
    axes.set_xticks(range(len(order)), order)
    axes.grid(False, axis="x")


def _legend(rows: pd.DataFrame, colours: dict[str, str], tuned: bool) -> list[Patch]:
    def betas(label: str) -> str:
        by_noise = rows[rows.label == label].groupby("noise").beta.first()
        if by_noise.nunique() == 1:
            return f"β = {words.number(by_noise.iloc[0])}"
        return f"β = {', '.join(map(words.number, by_noise))} by rising noise"

    def text(label: str) -> str:
        if tuned and rows.beta[rows.label == label].nunique() > 1:
            return f"{label}, tuned β"
        return label if "β = " in label else f"{label}, {betas(label)}"

    return [style.patch_key(label, colour, text(label)) for label, colour in colours.items()]


def _two_panels(rows: pd.DataFrame, x: str, x_label: str, prefix: str, heading: str, tuned: bool) -> Figure:
    colours = style.palette(rows.label)
    wanted = 1.0 + BOX_INCHES * len(colours) * rows[x].nunique() / WIDTH
    # Many boxes get the page's whole width, with one panel over the other.
    stacked = wanted > 0.7 * MAX_PANEL_INCHES
    width = min(max(4.8, wanted), 1.4 * MAX_PANEL_INCHES)
    figure, axes = style.panels(*((2, 1) if stacked else (1, 2)), width=width, height=4.2)
    for panel, (error, name) in zip(axes.flat, style.ERRORS.items(), strict=True):
        error_boxes(panel, rows, x, prefix + error, colours, upright=wanted > 1.2 * width)
        panel.set(xlabel=x_label, ylabel=name)
    if any(panel.texts for panel in axes.flat):
        sizes = rows.groupby([x, "label"]).size()
        heading += (
            f"\nThe grey margins count runs, out of {words.span(f'{sizes.min():,}', f'{sizes.max():,}')} for each box."
        )
    return style.finish(figure, heading, _legend(rows, colours, tuned))


def against_noise(rows: pd.DataFrame, setting: str, tuned: bool = False, point: str = "best") -> Figure:
    """The paper's Figure 1, or the same for the final points."""
    rows = rows.sort_values("noise", kind="stable")
    rows = rows.assign(level=rows.noise.map({noise: words.power_of_ten(noise) for noise in rows.noise.unique()}))
    return _two_panels(
        rows, "level", style.NOISE, f"{point}_", f"{POINTS[point]}{' with tuned β' * tuned} on {setting}", tuned
    )


def best_beside_final(rows: pd.DataFrame, setting: str) -> Figure:
    both = pd.concat(
        rows.assign(point=name, kkt=rows[f"{point}_kkt"], infeasibility=rows[f"{point}_infeasibility"])
        for point, name in POINTS.items()
    )
    return _two_panels(both, "point", "", "", f"Errors at {groups.noise_levels(rows)} on {setting}", False)
