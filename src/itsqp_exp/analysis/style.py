"""One look for all figures, and one colour for each solver."""

import math
import textwrap
import zlib
from collections.abc import Iterable
from typing import Any

import matplotlib
import seaborn as sns
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from itsqp_exp.analysis.groups import title

KKT, INFEASIBILITY, NOISE = "KKT error, max norm", "Infeasibility, max norm", "Noise variance"
_BUILT_IN = (
    "itsqp ssqp ssqpl auto itsqp_inexact tssqp adswitch trust_region sqp_al spd mlalm slsqp trust_constr".split()
)
# Seaborn's colour-blind palette, then Paul Tol's muted one.
_COLOURS = dict(
    zip(
        map(title, _BUILT_IN), [*sns.color_palette("colorblind").as_hex(), "#332288", "#882255", "#44aa99"], strict=True
    )
)
_SPARE = ["#aa4499", "#999933", "#117733", "#cc6677", "#555555", "#88ccee", "#ddcc77"]


def apply_theme() -> None:
    sns.set_theme(context="paper", style="whitegrid", font_scale=1.1)
    # Labels are users' text, never mathematics; 42 embeds fonts in a form that journals accept.
    matplotlib.rcParams.update({"text.parse_math": False, "pdf.fonttype": 42, "grid.color": "#e6e6e6"})


def palette(labels: Iterable[str]) -> dict[str, str]:
    """Colours by label, with the built-in solvers first and in their usual order."""
    order = list(_COLOURS)
    colours: dict[str, str] = {}
    for label in sorted(set(labels), key=lambda name: (order.index(name) if name in order else len(order), name)):
        start = zlib.crc32(label.encode()) % len(_SPARE)
        options = [_COLOURS.get(label.partition(" (")[0]), *_SPARE[start:], *_SPARE[:start]]
        colours[label] = next(
            (colour for colour in options if colour and colour not in colours.values()), _SPARE[start]
        )
    return colours


def panels(rows: int, columns: int, width: float = 4.4, height: float = 3.4, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(7.0, width * columns), height * rows + 0.7), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def finish(figure: Figure, heading: str, handles: list[Any] | None = None) -> Figure:
    """Add the heading, and one legend below; by default that of the first panel."""
    for axes in figure.axes:
        low, high = axes.get_ylim()
        if axes.get_yscale() == "log" and high < 30 * low:  # Whole decades, so that there are ticks to read.
            axes.set_ylim(10 ** math.floor(math.log10(low)), 10 ** math.ceil(math.log10(high)))
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() == "log":
                if not isinstance(axis.get_major_formatter(), FuncFormatter):
                    axis.set_major_formatter(FuncFormatter(lambda value, _: power_of_ten(value)))
                axis.set_minor_formatter(NullFormatter())
    handles = figure.axes[0].get_legend_handles_labels()[0] if handles is None else handles
    labels = [str(handle.get_label()) for handle in handles]
    columns = max(1, min(len(labels), int(11 * figure.get_figwidth() / (8 + max(map(len, labels), default=0)))))
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    figure.suptitle(textwrap.fill(heading, int(12.5 * figure.get_figwidth())), fontsize="medium")
    return figure


def power_of_ten(value: float) -> str:
    mantissa, _, exponent = f"{value:.1e}".partition("e")
    power = "10" + str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return power if mantissa == "1.0" else f"{value:g}"
