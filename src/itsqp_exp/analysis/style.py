"""One look for all figures, and one colour for each solver."""

import io
import math
import textwrap
import zlib
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter, NullLocator

from itsqp_exp.analysis import words
from itsqp_exp.analysis.labels import title

ERRORS = {"kkt": "KKT error, max norm", "infeasibility": "Infeasibility, max norm"}
NOISE = "Noise variance"
INK, GREY = "#262626", "#b0b0b0"
DPI = 130
# The colour-blind palette of Seaborn, then Paul Tol's muted one.
_COLOURS = {
    title(solver): colour
    for solver, colour in {
        "itsqp": "#0173b2", "ssqp": "#de8f05", "ssqpl": "#029e73", "auto": "#d55e00", "itsqp_inexact": "#cc78bc",
        "tssqp": "#ca9161", "adswitch": "#fbafe4", "trust_region": "#949494", "sqp_al": "#c9bd1b", "spd": "#56b4e9",
        "mlalm": "#332288", "slsqp": "#882255", "trust_constr": "#44aa99", "ssl_alm": "#661100", "nupi": "#6699cc",
    }.items()
}  # fmt: skip
_SPARE = ["#aa4499", "#999933", "#117733", "#cc6677", "#555555", "#88ccee", "#ddcc77"]
_THEME: dict[Any, Any] = {
    "font.size": 9.5, "axes.titlesize": 10, "axes.labelsize": 10, "figure.titlesize": 10,
    "xtick.labelsize": 9, "ytick.labelsize": 9, "legend.fontsize": 9.5, "lines.linewidth": 1.3, "lines.markersize": 4.5,
    "figure.facecolor": "white", "axes.facecolor": "white", "axes.edgecolor": "#cccccc", "axes.axisbelow": True,
    "axes.grid": True, "grid.color": "#e6e6e6", "xtick.bottom": False, "ytick.left": False,
    "text.color": INK, "axes.labelcolor": INK, "xtick.color": INK, "ytick.color": INK, "hatch.linewidth": 0.7,
    "axes.titley": 1.0, "figure.autolayout": False, "figure.constrained_layout.use": False,
    "axes.prop_cycle": cycler(color=_SPARE),  # For lines that stand for no solver.
    # Labels are users' text, never mathematics; 42 embeds fonts in a form that journals accept.
    "text.parse_math": False, "text.usetex": False, "pdf.fonttype": 42,
}  # fmt: skip


def theme() -> AbstractContextManager[None]:
    """Figures are built inside this. On leaving it, the caller's rcParams are as they were."""
    return matplotlib.rc_context(_THEME)


class ThemedFigure(Figure):
    """Keeps its look when it is drawn later, and shows itself in a notebook that has not loaded pyplot."""

    def draw(self, renderer: RendererBase) -> None:
        with theme():
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with theme():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def palette(labels: Iterable[str]) -> dict[str, str]:
    """Colours by label, with the built-in solvers first and in their usual order. Both finishes share a colour."""
    order = list(_COLOURS)

    def place(label: str) -> tuple[int, str, str]:
        name = label.removesuffix(words.AVERAGED)
        solver = title(name.partition(" (")[0])
        return order.index(solver) if solver in order else len(order), name, label

    places = sorted(map(place, set(labels)))
    reserved = {_COLOURS[order[index]] for index, _, _ in places if index < len(order)}
    colours: dict[str, str] = {}
    for index, name in dict.fromkeys(found[:2] for found in places):
        start = zlib.crc32(name.encode()) % len(_SPARE)
        others = [*_SPARE[start:], *_SPARE[:start], *(colour for colour in _COLOURS.values() if colour not in reserved)]
        options = [_COLOURS[order[index]], *others] if index < len(order) else others
        colours[name] = next((colour for colour in options if colour not in colours.values()), _SPARE[start])
    return {label: colours[name] for _, name, label in places}


def line_look(label: str, colour: str) -> dict[str, Any]:
    """An averaged finish has a dashed line and open markers."""
    averaged = label.endswith(words.AVERAGED)
    return {"color": colour, "linestyle": "--" if averaged else "-", "markerfacecolor": "white" if averaged else colour}


def patch_look(label: str, colour: str) -> dict[str, Any]:
    """An averaged finish is hatched."""
    return {"facecolor": colour, "edgecolor": INK, "linewidth": 0.7, "hatch": "////" * label.endswith(words.AVERAGED)}


def line_key(label: str, colour: str, text: str = "", marker: str = "") -> Line2D:
    return Line2D([], [], label=text or label, marker=marker, **line_look(label, colour))


def patch_key(label: str, colour: str, text: str = "") -> Patch:
    return Patch(label=text or label, **patch_look(label, colour))


def panels(rows: int, columns: int, width: float = 4.4, height: float = 3.4, **options: Any) -> tuple[Figure, Any]:
    figure = ThemedFigure(figsize=(max(7.0, width * columns), height * rows + 0.4), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def fix_layout(figure: Figure) -> None:
    """Place everything once and for all. With a layout engine, each file would draw the figure twice."""
    figure.set_dpi(DPI)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)


def note(axes: Axes, text: str) -> None:
    """Says why a panel is empty."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color="#666666")


def _tidy_log_axes(axes: Axes) -> None:
    for axis, limit in ((axes.xaxis, axes.set_xlim), (axes.yaxis, axes.set_ylim)):
        if axis.get_scale() not in ("log", "symlog"):
            continue
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and high < 10 * low:  # Whole decades, so that there are ticks to read.
            limit(10.0 ** math.floor(math.log10(low)), 10.0 ** math.ceil(math.log10(high)))
        if not isinstance(axis.get_major_formatter(), FuncFormatter):
            axis.set_major_formatter(FuncFormatter(lambda value, _: words.power_of_ten(value)))
        axis.set_minor_locator(NullLocator())  # They would not show, and take most of the time to draw.


def finish(figure: Figure, heading: str, handles: Sequence[Artist] | None = None) -> Figure:
    """Add the heading, and one legend below; by default that of the first panel. The figure grows to hold both."""
    letters_an_inch, line_height = 12.5, 0.21
    for axes in figure.axes:
        _tidy_log_axes(axes)
    handles = figure.axes[0].get_legend_handles_labels()[0] if handles is None else handles
    letters = int(letters_an_inch * figure.get_figwidth())
    labels = [textwrap.fill(str(handle.get_label()), letters - 10) for handle in handles]
    columns = max(1, min(len(labels), letters // (8 + max(map(len, labels), default=0))))
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    heading = "\n".join(textwrap.fill(line, letters) for line in heading.splitlines())
    figure.suptitle(heading)
    lines = math.ceil(len(labels) / columns) + "".join([heading, *labels]).count("\n")
    figure.set_figheight(figure.get_figheight() + line_height * lines)
    return figure
