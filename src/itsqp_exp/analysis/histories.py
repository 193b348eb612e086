"""The errors of many runs along one grid, read from their traces.

A run's final point is kept out of its history. An early stop picks a lucky iterate and an averaged finish is no
iterate at all, so either would draw a cliff that the method's progress does not have.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itsqp_exp.analysis.style import ERRORS
from itsqp_exp.criteria import FAILURES
from itsqp_exp.results.reading import load_traces
from itsqp_exp.results.statistics import on_grid

GRID_POINTS = 42  # As many as a trace keeps, so that a grid of iterations meets the traced ones.
MAX_SAMPLES_AN_ITERATION = 1.25


class ProgressMeasure(NamedTuple):
    """What progress is counted in."""

    name: str
    in_traces: str
    in_results: str


ITERATIONS = ProgressMeasure("Iterations", "iteration", "iterations")
SAMPLES = ProgressMeasure("Gradient samples", "gradient_samples", "gradient_samples")


class Histories(NamedTuple):
    runs: pd.DataFrame  # Those whose traces could be read; the others have been named in a warning.
    errors: dict[str, NDArray[np.float64]]  # (runs, grid). A run keeps its last value, or is inf if it failed.
    running: NDArray[np.bool_]  # (runs, grid): whether the run has an iterate here or later.


def measure_of(rows: pd.DataFrame) -> ProgressMeasure:
    """Iterations if they are the budget and cost every method about one sample; otherwise they would mislead."""
    spent = rows.groupby("label")[["iterations", "gradient_samples"]].sum()
    alike = (spent.gradient_samples <= MAX_SAMPLES_AN_ITERATION * spent.iterations).all()
    return ITERATIONS if alike and (rows.budget_unit == "iterations").all() else SAMPLES


def grid_of(rows: pd.DataFrame, measure: ProgressMeasure) -> NDArray[np.float64]:
    end = max(rows.budget.max(), rows[measure.in_results].max())
    return np.append(0, np.unique(np.rint(end ** np.linspace(0, 1, GRID_POINTS))))


def read(output_dir: Path, runs: pd.DataFrame, measure: ProgressMeasure, grid: NDArray[np.float64]) -> Histories:
    traces = load_traces(output_dir, runs.job_id.unique(), ["problem", measure.in_traces, *ERRORS])
    # A job in which no run has a final point may have no trace rows, and must count all the same.
    has_no_final_point = runs.status.isin(FAILURES)
    runs = runs[runs.job_id.isin(traces.job_id.unique()) | has_no_final_point.groupby(runs.job_id).transform("all")]
    traces = traces.merge(runs[["job_id", "problem"]].assign(run=np.arange(len(runs))), on=["job_id", "problem"])
    run, failed = traces.run.to_numpy(), runs.status.isin(FAILURES).to_numpy()
    final = ~traces.run.duplicated(keep="last") & traces.run.duplicated() & ~failed[run]
    traces, run = traces[~final], run[~final]
    position, last = traces[measure.in_traces].to_numpy(), np.full(len(runs), -1)
    np.maximum.at(last, run, position)
    errors = {error: on_grid(run, position, traces[error].fillna(np.inf), failed, grid) for error in ERRORS}
    return Histories(runs, errors, grid <= last[:, None])
