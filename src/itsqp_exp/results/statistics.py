"""Summaries in which failed runs count: an error that is missing or infinite is the worst one."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from itsqp_exp.criteria import Status

ERRORS = ("best_infeasibility", "best_kkt", "final_infeasibility", "final_kkt")
QUARTILES = {"q1": 0.25, "median": 0.5, "q3": 0.75}


def quantile(values: ArrayLike, q: float | Sequence[float], axis: int | None = None) -> Any:
    """A quantile by interpolation that stays defined when some values are infinite."""
    huge = 1e300
    clean = np.minimum(np.nan_to_num(np.asarray(values, float), nan=huge, posinf=huge), huge)
    result = np.quantile(clean, q, axis=axis)
    return np.where(np.quantile(clean, q, axis=axis, method="higher") >= huge, np.inf, result)[()]


def summarize(columns: Mapping[str, Any]) -> dict[str, float]:
    """Quartiles of the errors, and shares, over rows of results. Feasible refers to the best iterate."""
    status = np.asarray(columns["status"])
    summary = {
        f"{error}_{name}": float(value)
        for error in ERRORS
        for name, value in zip(QUARTILES, quantile(columns[error], list(QUARTILES.values())), strict=True)
    }
    return summary | {
        "share_feasible": float(
            np.mean(np.asarray(columns["best_infeasibility"]) <= np.asarray(columns["feasibility_target"]))
        ),
        "share_solved": float(np.mean(columns["solved"])),
        "share_diverged": float(np.mean(status == Status.DIVERGED.value)),
        "share_error": float(np.mean(status == Status.ERROR.value)),
    }


def on_grid(
    run: NDArray[np.int64], position: ArrayLike, values: ArrayLike, failed: NDArray[np.bool_], grid: NDArray[Any]
) -> NDArray[np.float64]:
    """A (runs, grid) matrix of each run's latest value at each grid position.

    `run` numbers the trace rows' runs, and `failed` has an entry for every run. A run keeps its
    last value after it stops, unless it failed: then, as for a run with no rows, it counts as inf.
    """
    matrix = np.full((failed.size, grid.size), np.inf)
    order = np.lexsort((np.asarray(position), run))
    run, position, values = run[order], np.asarray(position)[order], np.asarray(values)[order]
    starts = np.searchsorted(run, np.arange(failed.size + 1))
    for index, (start, end) in enumerate(pairwise(starts)):
        if start < end:
            latest = np.searchsorted(position[start:end], grid, side="right") - 1
            matrix[index] = values[start + np.maximum(latest, 0)]
            if failed[index]:
                matrix[index, grid > position[end - 1]] = np.inf
    return matrix
