"""Line plots: errors against beta and against iterations, and profiles."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from itsqp_exp.analysis import style
from itsqp_exp.results.reading import load_traces
from itsqp_exp.results.statistics import on_grid, quantile

_ERRORS = {"kkt": style.KKT, "infeasibility": style.INFEASIBILITY}
_QUARTILES = [0.25, 0.5, 0.75]
MAX_NOISE_PANELS = 6


def _band(axes: Any, x: Any, quartiles: Any, label: str, colour: str, marker: str = "") -> None:
    low, median, high = np.clip(quartiles, 1e-17, 1e8)
    axes.plot(x, median, marker=marker, color=colour, label=label)
    axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)


def _noise_panels(rows: pd.DataFrame, x_label: str) -> tuple[Figure, list[tuple[Any, str, float]]]:
    """A row of panels for each error and a column for each noise level, or for six of them."""
    levels = np.unique(rows.noise)
    levels = levels[np.unique(np.linspace(0, levels.size - 1, MAX_NOISE_PANELS).round().astype(int))]
    figure, axes = style.panels(2, levels.size, width=2.7, height=2.6, sharex=True, sharey="row")
    for column, noise in enumerate(levels):
        axes[0, column].set_title(f"noise {noise:g}")
        axes[1, column].set_xlabel(x_label)
    cells = []
    for row, (error, name) in enumerate(_ERRORS.items()):
        axes[row, 0].set(ylabel=name, xscale="log", yscale="log")
        cells += [(axes[row, column], error, float(noise)) for column, noise in enumerate(levels)]
    return figure, cells


def _lines(colours: dict[str, str]) -> list[Any]:
    return [Line2D([], [], color=colour, label=label) for label, colour in colours.items()]


def against_beta(group: pd.DataFrame, setting: str) -> Figure:
    colours, (figure, cells) = style.palette(group.label), _noise_panels(group, "β")
    for axes, error, noise in cells:
        for label, rows in group[group.noise == noise].groupby("label"):
            by_beta = {beta: quantile(values, _QUARTILES) for beta, values in rows.groupby("beta")[f"best_{error}"]}
            _band(axes, list(by_beta), np.transpose(list(by_beta.values())), label, colours[label], "o")
    return style.finish(figure, f"Best iterate on {setting}. Medians and quartiles.", _lines(colours))


def convergence(output_dir: Path, rows: pd.DataFrame, setting: str) -> Figure:
    colours, (figure, cells) = style.palette(rows.label), _noise_panels(rows, "Gradient samples")
    grid = np.unique(np.geomspace(1, max(2, rows.gradient_samples.max()), 60).round())
    for (label, noise), runs in rows.groupby(["label", "noise"]):
        traces = load_traces(output_dir, runs.job_id.unique(), ["problem", "gradient_samples", *_ERRORS])
        runs = runs[runs.job_id.isin(traces.job_id.unique())]  # A damaged file has been named in a warning.
        traces = traces.merge(runs[["job_id", "problem"]].assign(run=np.arange(len(runs))))
        failed = runs.status.isin(["diverged", "error"]).to_numpy()
        for axes, error, level in cells:
            if level == noise and len(runs):
                matrix = on_grid(traces.run.to_numpy(), traces.gradient_samples, traces[error], failed, grid)
                _band(axes, grid, quantile(matrix, _QUARTILES, axis=0), label, colours[label])
    return style.finish(figure, f"Iterates on {setting}. Medians and quartiles.", _lines(colours))


def profiles(rows: pd.DataFrame, setting: str) -> Figure:
    """The performance profile (Dolan and Moré) and the data profile (Moré and Wild), in gradient samples."""
    costs = rows.pivot(index=["problem", "noise", "seed"], columns="label", values="samples_to_solve").clip(lower=1)
    shared = costs.dropna()  # Only runs that one solver never made are missing; a failure is inf.
    ratios = shared.div(shared.min(axis=1), axis=0).fillna(np.inf)
    figure, axes = style.panels(1, 2, sharey=True)
    names = "Samples over those of the quickest solver", "Gradient samples"
    for panel, table, name in zip(axes[0], (ratios, costs), names, strict=True):
        end = 1.3 * np.max(table.to_numpy(), where=np.isfinite(table.to_numpy()), initial=10.0)
        for index, (label, colour) in enumerate(style.palette(rows.label).items()):
            values, grid = np.sort(table[label].dropna()), np.geomspace(1, end, 400)
            share = 100 * np.searchsorted(values, grid, side="right") / max(1, len(values))
            panel.step(grid, share, where="post", color=colour, label=label, linestyle="-" if index < 7 else "--")
        panel.set(xscale="log", xlabel=name, ylim=(-2, 102))
    axes[0, 0].set_ylabel("Runs that reached a solved point, %")
    return style.finish(figure, f"All noise levels on {setting}")
