"""The traces of single solves, as one figure."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from itsqp_exp.analysis import curves, style

QUANTITIES = style.ERRORS | {
    "objective": "Objective",
    "jtc_norm": "|J'c|",
    "rank": "Rank of the Jacobian",
    "tau": "Merit parameter τ",
    "alpha": "Step size α",  # noqa: RUF001
    "beta": "Step size parameter β",
    "u_norm": "Tangential step, |u|",
    "v_norm": "Normal step, |v|",
}
_LINEAR = ("objective", "rank")
MAX_COLUMNS = 3


def _draw(axes: Axes, traces: Mapping[str, Mapping[str, Any]], column: str, colours: dict[str, str]) -> None:
    drawn = []
    for label, trace in traces.items():
        x, y = np.asarray(trace["iteration"], float), np.asarray(trace[column], float)
        y = np.where(y < 0, np.nan, y) if column == "rank" else y  # -1 stands for unknown.
        y = np.where(np.isfinite(y), y if column in _LINEAR else y.clip(curves.LEAST, curves.MOST), np.nan)
        # The last point stands alone, since a finish or an early stop can put it far from the iterates.
        look = style.line_look(label, colours[label])
        axes.plot(x[:-1], y[:-1], label=label, marker="." * (len(x) == 2), **look)
        axes.plot(x[-1:], y[-1:], marker="o", label=label, **look)
        drawn += list(y[np.isfinite(y)])
    axes.set(xlabel="Iterations", ylabel=QUANTITIES[column])
    if not drawn:
        style.note(axes, "Not recorded")
    elif column not in _LINEAR:
        axes.set_yscale("log")
        curves.fit_error_axis(axes, min(drawn), max(drawn))


def trace_figure(traces: Mapping[str, Mapping[str, Any]], columns: Sequence[str], notes: Mapping[str, str]) -> Figure:
    """A panel for each of `columns` and a line for each trace. `notes` follow the labels in the legend."""
    down = math.ceil(len(columns) / MAX_COLUMNS)
    figure, axes = style.panels(down, math.ceil(len(columns) / down), width=4.0, height=3.0)
    colours = style.palette(traces)
    for panel in axes.flat[len(columns) :]:
        panel.remove()
    for panel, column in zip(axes.flat, columns, strict=False):
        curves.progress_axis(panel, max(max(trace["iteration"], default=0) for trace in traces.values()))
        _draw(panel, traces, column, colours)
    keys = [style.line_key(label, colours[label], label + notes.get(label, ""), "o") for label in traces]
    return style.finish(figure, "Lines: traced iterates. Dots: the last point traced.", keys)
