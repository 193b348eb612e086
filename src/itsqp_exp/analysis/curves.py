"""Line plots of errors, with a column for each noise level: against beta, and along the runs."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, SymmetricalLogLocator

from itsqp_exp.analysis import histories, style, words
from itsqp_exp.results.statistics import quantile

_QUARTILES = [0.25, 0.5, 0.75]
MAX_NOISE_PANELS = 6
MAX_BANDS = 4  # More would hide each other and the lines.
LEAST, MOST = 1e-17, 1e8  # Errors beyond these, exact zeros among them, are drawn at them.
BAND_ROOM = 100.0  # How far a band may stretch the axis beyond the lines.


class _Panels:
    """A row for each error and a column for each noise level, or for MAX_NOISE_PANELS of them."""

    def __init__(self, rows: pd.DataFrame, x_label: str, extra_row: bool = False) -> None:
        every = np.unique(rows.noise)
        self.levels = every[np.unique(np.linspace(0, every.size - 1, MAX_NOISE_PANELS).round().astype(int))]
        self.left_out = f" {self.levels.size} of the {every.size} noise levels." * (self.levels.size < every.size)
        self.colours = style.palette(rows.label)
        self.banded = False
        self.lines: dict[str, list[float]] = {error: [] for error in style.ERRORS}
        self.bands: dict[str, list[float]] = {error: [] for error in style.ERRORS}
        heights = [1.0, 1.0, 0.4][: 2 + extra_row]
        self.figure, self.axes = style.panels(
            len(heights),
            self.levels.size,
            2.7,
            2.5 * np.mean(heights),
            sharex=True,
            sharey="row",
            height_ratios=heights,
        )
        for column, noise in enumerate(self.levels):
            self.axes[0, column].set_title(f"noise {words.number(noise)}")
            self.axes[-1, column].set_xlabel(x_label)
        for row, name in enumerate(style.ERRORS.values()):
            self.axes[row, 0].set(ylabel=name, yscale="log")

    def draw(self, error: str, noise: float, label: str, x: Any, quartiles: Any, marker: str = "") -> None:
        """A median that is infinite ends the line."""
        axes = self.axes[list(style.ERRORS).index(error), list(self.levels).index(noise)]
        low, median, high = np.where(np.isfinite(quartiles[1]), np.clip(quartiles, LEAST, MOST), np.nan)
        axes.plot(x, median, marker=marker, label=label, **style.line_look(label, self.colours[label]))
        self.lines[error] += list(median[np.isfinite(median)])
        if len(self.colours) <= MAX_BANDS and len(x) > 1 and (low < high).any():
            axes.fill_between(x, low, high, color=self.colours[label], alpha=0.15, linewidth=0)
            self.bands[error] += [np.nanmin(low), np.nanmax(high)]
            self.banded = True

    def finish(self, heading: str, marker: str) -> Figure:
        for axes, error in zip(self.axes[:, 0], style.ERRORS, strict=False):
            lines = self.lines[error] or [1.0]
            if not self.lines[error]:
                style.note(axes, "Most runs failed")
            low = max(min(lines) / BAND_ROOM, min(lines + self.bands[error]))
            high = min(max(lines) * BAND_ROOM, max(lines + self.bands[error]))
            fit_error_axis(axes, low, high)
        keys = [style.line_key(label, colour, marker=marker) for label, colour in self.colours.items()]
        return style.finish(self.figure, heading + " Bands: quartiles." * self.banded + self.left_out, keys)


def fit_error_axis(axes: Axes, low: float, high: float) -> None:
    """Axis limits around `low` and `high`, and ticks that say so where errors were cut off at LEAST or MOST."""
    room = max(1.5, (high / low) ** 0.04)
    axes.set_ylim(low / room, high * room)
    signs = {LEAST: "≤ "} if low <= LEAST else {}
    signs |= {MOST: "≥ "} if high >= MOST else {}
    if signs:
        first, last = int(np.floor(np.log10(low) + 0.5)), int(np.ceil(np.log10(high) - 0.5))
        step = max(1, int(np.ceil((last - first) / 6)))
        spaced = [10.0**power for power in range(first, last + 1, step)]
        axes.set_yticks(
            [*signs, *(tick for tick in spaced if all(abs(np.log10(tick / cut)) > step / 2 for cut in signs))]
        )
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: signs.get(value, "") + words.power_of_ten(value)))


def progress_axis(axes: Axes, end: float) -> None:
    """A log axis of iterations or samples that has room for the start, at 0."""
    axes.set_xscale("symlog", linthresh=1, linscale=0.5)
    locator = SymmetricalLogLocator(base=10, linthresh=1)
    locator.set_params(numticks=7)
    axes.xaxis.set_major_locator(locator)
    axes.set_xlim(0, 1.4 * max(end, 10))


def against_beta(group: pd.DataFrame, setting: str) -> Figure:
    panels = _Panels(group, "Step size parameter β")
    panels.axes[0, 0].set_xscale("log")
    for (label, noise), rows in group[group.noise.isin(panels.levels)].groupby(["label", "noise"]):
        for error in style.ERRORS:
            by_beta = {beta: quantile(values, _QUARTILES) for beta, values in rows.groupby("beta")[f"best_{error}"]}
            panels.draw(error, noise, label, list(by_beta), np.transpose(list(by_beta.values())), "o")
    return panels.finish(f"Best iterate on {setting}\nLines: medians.", "o")


def convergence(output_dir: Path, rows: pd.DataFrame, setting: str) -> Figure:
    """A line ends once half of its runs have; a dot marks the median final point, at the median length of a run."""
    measure = histories.measure_of(rows)
    grid, lengths = histories.grid_of(rows, measure), rows[measure.in_results]
    some_stop = bool((lengths < grid[-2]).any())
    panels = _Panels(rows, measure.name, extra_row=some_stop)
    progress_axis(panels.axes[0, 0], grid[-1])
    for (label, noise), runs in rows[rows.noise.isin(panels.levels)].groupby(["label", "noise"]):
        found, length = histories.read(output_dir, runs, measure, grid), lengths[runs.index].to_numpy()
        for error in style.ERRORS:
            if len(found.runs):
                shown = found.running.mean(axis=0) >= 0.5
                panels.draw(
                    error, noise, label, grid[shown], quantile(found.errors[error], _QUARTILES, axis=0)[:, shown]
                )
            final = quantile(runs[f"final_{error}"], _QUARTILES)[:, None]
            panels.draw(error, noise, label, [np.quantile(length, 0.5, method="higher")], final, "o")
        if some_stop:
            running = 100 * (length[:, None] >= grid[:-1]).mean(axis=0)
            look = style.line_look(label, panels.colours[label])
            panels.axes[-1, list(panels.levels).index(noise)].plot(grid[:-1], running, **look)
    if some_stop:
        panels.axes[-1, 0].set(ylabel="Running, %", ylim=(-5, 105), yticks=[0, 50, 100])
    several = rows.groupby(["label", "noise"]).size().max() > 1
    key = "Lines: median iterate, until half of the runs have ended. Dots: median final point."
    return panels.finish(f"Progress on {setting}\n{key if several else 'Lines: iterates. Dots: final points.'}", "o")
