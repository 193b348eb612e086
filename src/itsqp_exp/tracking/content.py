"""What one job's MLflow run holds: parameters, tags, summary metrics and curves."""

import json
from typing import Any

import numpy as np

from itsqp_exp.results.statistics import on_grid, quantile, summarize
from itsqp_exp.results.store import JobFile

JOB_TAG, DIGEST_TAG = "itsqp.job_id", "itsqp.digest"
CURVES = ("infeasibility", "kkt")
CURVE_POINTS = 25
MAX_PARAMETER_LENGTH = 6000


def parameters(job: JobFile) -> dict[str, str]:
    """The config with dotted keys."""
    flat: dict[str, str] = {}

    def add(key: str, value: Any) -> None:
        if isinstance(value, dict) and key.count(".") == 0:
            for name, inner in value.items():
                add(key if name == "name" else f"{key}.{name}", inner)
        elif value not in (None, [], {}):
            flat[key] = (value if isinstance(value, str) else json.dumps(value))[:MAX_PARAMETER_LENGTH]

    for key, value in job.metadata["config"].items():
        add(key, value)
    return flat


def tags(job: JobFile) -> dict[str, str]:
    versions = {f"version.{name}": version for name, version in job.metadata["versions"].items()}
    first = job.table.slice(0, 1).to_pylist()[0]
    versions |= {"version.method": first["method_version"], "version.problems": first["problems_version"]}
    return {JOB_TAG: first["job_id"], DIGEST_TAG: job.metadata["digest"], **versions}


def metrics(job: JobFile) -> list[tuple[str, float, int]]:
    """(name, value, step). Only finite values, since MLflow mangles the others; the shares count the failures."""
    columns = {
        name: job.table[name].to_numpy() for name in job.table.column_names[job.table.column_names.index("problem") :]
    }
    failed = np.isin(columns["status"], ("diverged", "error"))
    summary = summarize(columns) | {
        "problems": job.table.num_rows,
        "diverged": np.sum(columns["status"] == "diverged"),
        "capped_solves": columns["capped_solves"].sum(),
        "seconds": columns["seconds"].sum(),
    }
    points = [(name, float(value), 0) for name, value in summary.items()]

    traces = job.traces(["problem", "iteration", *CURVES])
    if traces.num_rows:
        index = {name: i for i, name in enumerate(columns["problem"])}
        run = np.array([index[name] for name in traces["problem"].to_pylist()])
        iteration = traces["iteration"].to_numpy()
        steps, counts = np.unique(iteration, return_counts=True)
        steps = steps[(counts > 0.1 * counts.max()) | (steps == steps[-1])]  # Not where single runs happen to stop.
        wanted = np.append(0, np.geomspace(1, max(1, steps[-1]), CURVE_POINTS))
        steps = np.unique(steps[np.searchsorted(steps, np.rint(wanted)).clip(max=steps.size - 1)])
        for name in CURVES:
            medians = quantile(on_grid(run, iteration, traces[name].to_numpy(), failed, steps), 0.5, axis=0)
            # As logarithms, since MLflow's charts start out linear; an exact zero shows as -20.
            logarithms = np.log10(np.maximum(medians, 1e-20))
            points += [(f"curve/log10_median_{name}", float(y), int(k)) for y, k in zip(logarithms, steps, strict=True)]
    return [point for point in points if np.isfinite(point[1])]
