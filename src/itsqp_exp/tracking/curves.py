"""A small page that draws each problem's curves in MLflow's artifact viewer.

Every run has one, so it holds no plotting library, and its numbers are rounded to what a screen shows. They are
packed as curves.html unpacks them: JSON, a zero byte, then the low and the high bytes of each series' differences.
"""

import base64
import json
import zlib
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from itsqp_exp.results.export import format_cell
from itsqp_exp.results.store import JobFile

LOGARITHMIC = ("kkt", "infeasibility", "alpha")
TRACE_COLUMNS = ("problem", "iteration", "objective", "x", *LOGARITHMIC)
FACTS = (
    "problem",
    "n",
    "m",
    "inequalities",
    "bounds",
    "status",
    "solved",
    "iterations",
    "kkt_estimated",
    "refused",
    "message",
)
FINAL_VALUES = ("final_kkt", "final_infeasibility", "final_objective")
COORDINATES = 5
MAX_POINTS = 200
# A value is a 16-bit level. The first two stand for no value, and for a zero on a log axis.
MISSING, ZERO, LOWEST = 0, 1, 2
LEVELS_PER_DECADE, LEVEL_OF_ONE = 100, 2**15
LINEAR_LEVELS = 500
HUGE = 1e300  # The difference of two such numbers is still finite.
PLACEHOLDER = "PACKED_DATA"


@cache
def _template() -> str:
    return files(__package__).joinpath("curves.html").read_text(encoding="utf-8")


def _thinned(runs: NDArray[np.int64]) -> NDArray[np.int64]:
    """At most MAX_POINTS rows of each run, evenly spread on a log axis, with the first and the last."""
    order, counts = np.argsort(runs, kind="stable"), np.bincount(runs)
    kept = [
        np.arange(count) if count <= MAX_POINTS else np.unique(np.rint(np.geomspace(1, count, MAX_POINTS))) - 1
        for count in counts
    ]
    starts = np.cumsum(counts) - counts
    return order[np.concatenate([start + rows for start, rows in zip(starts, kept, strict=True)]).astype(np.int64)]


def _coordinates(points: pa.ChunkedArray, rows: NDArray[np.int64]) -> NDArray[np.float64]:
    """(COORDINATES, rows), with NaN where x has no such entry."""
    lists = points.combine_chunks()
    offsets, values = lists.offsets.to_numpy(), lists.values.to_numpy(zero_copy_only=False)
    positions = offsets[rows] + np.arange(COORDINATES)[:, None]
    present = positions < offsets[rows + 1]
    coordinates = np.full(positions.shape, np.nan)
    coordinates[present] = values[positions[present]]
    return coordinates


def _log_levels(values: NDArray[np.float64]) -> NDArray[np.float64]:
    with np.errstate(divide="ignore", invalid="ignore"):
        levels = LEVEL_OF_ONE + np.rint(LEVELS_PER_DECADE * np.log10(values))
    return np.where(np.isfinite(levels), levels, np.where(values == 0, ZERO, MISSING))


def _linear_levels(values: NDArray[np.float64], runs: NDArray[np.int64], count: int) -> tuple[Any, list[list[float]]]:
    """Levels for (series, rows) that share an axis, and each run's lowest value and span."""
    values = np.where(np.abs(values) <= HUGE, values, np.nan)
    low, high = np.full(count, np.nan), np.full(count, np.nan)
    np.fmin.at(low, runs, np.fmin.reduce(values))
    np.fmax.at(high, runs, np.fmax.reduce(values))
    span = high - low
    levels = LOWEST + np.rint((values - low[runs]) / np.where(span > 0, span, 1)[runs] * LINEAR_LEVELS)
    return np.nan_to_num(levels, nan=MISSING), np.nan_to_num(np.column_stack([low, span])).tolist()


def page(job: JobFile, traces: pa.Table) -> str:
    """`traces` has the TRACE_COLUMNS. Names and messages are inside the packed data, so none is read as HTML."""
    count = job.table.num_rows
    runs = pc.index_in(traces["problem"], job.table["problem"]).to_numpy().astype(np.int64)
    rows = _thinned(runs) if runs.size else runs
    runs = runs[rows]
    objective, objective_ranges = _linear_levels(traces["objective"].to_numpy()[None, rows], runs, count)
    x, x_ranges = _linear_levels(_coordinates(traces["x"], rows), runs, count)
    levels = np.vstack([*(_log_levels(traces[name].to_numpy()[rows]) for name in LOGARITHMIC), objective, x])
    differences = np.diff(levels.astype(np.int64).ravel(), prepend=0).astype("<u2")
    header = {
        "name": job.metadata["name"],
        "facts": job.table.select(FACTS).to_pydict(),
        "final": {name: [format_cell(value) for value in job.table[name].to_pylist()] for name in FINAL_VALUES},
        "targets": np.nan_to_num(job.table["kkt_target"].to_numpy(), posinf=0).tolist(),
        "feasible": job.table["feasibility_target"].to_pylist(),
        "series": [*LOGARITHMIC, "objective", *(f"x{i + 1}" for i in range(COORDINATES))],
        "points": np.bincount(runs, minlength=count).tolist(),
        "iteration": traces["iteration"].to_numpy()[rows].tolist(),
        "ranges": {"objective": objective_ranges, "x": x_ranges},
        "levels": {
            "missing": MISSING,
            "zero": ZERO,
            "lowest": LOWEST,
            "one": LEVEL_OF_ONE,
            "decade": LEVELS_PER_DECADE,
            "linear": LINEAR_LEVELS,
        },
    }
    planes = differences.view(np.uint8).reshape(-1, 2).T.tobytes()
    packed = zlib.compress(json.dumps(header, separators=(",", ":")).encode() + b"\0" + planes, zlib.Z_BEST_SPEED)
    return _template().replace(PLACEHOLDER, base64.b64encode(packed).decode())
