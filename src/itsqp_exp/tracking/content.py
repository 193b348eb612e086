"""What a job's MLflow run holds, besides its name and files: parameters, tags, metrics and a status."""

import json
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from itsqp_exp.criteria import FAILURES, Status
from itsqp_exp.files import digest
from itsqp_exp.results.statistics import ERRORS, on_grid, quantile, summarize
from itsqp_exp.results.store import JobFile

JOB_TAG, DIGEST_TAG, SETTING_TAG = "itsqp.job_id", "itsqp.digest", "itsqp.setting"
# Raise the number when runs gain something, and a sync adds it to the runs that exist.
CONTENT_TAG, CONTENT = "itsqp.content", "2"
COMMIT_TAG = "mlflow.source.git.commit"
# MLflow shows one commit for a run: the first of these that is in a checkout.
COMMIT_ORDER = ("method", "itsqp_exp", "problems")
# Parameters are text to MLflow, so these are metrics too, which filter and sort as numbers.
NUMERIC_KEYS = ("noise", "constraint_noise", "beta", "seed", "budget")
OUTCOME_COLUMNS = (*ERRORS, "status", "solved", "refused", "feasibility_target")
CURVES = ("infeasibility", "kkt")
CURVE_POINTS = 25
# An iteration that fewer of the problems share is only where one of them happened to stop.
SHARED_STEP = 0.1
# MLflow has no log axes and mangles infinities. A failure must still have a value, or a mean would skip it.
LOG_LIMIT = 20.0
LOG_DECIMALS = 3
# A view sorts by one key, so the error breaks ties in the share solved from within it.
RANKING, TIE_BREAK = "ranking", 1e-8
MAX_KEY_LENGTH, MAX_PARAMETER_LENGTH = 250, 6000


class MetricValue(NamedTuple):
    name: str
    value: float
    step: int = 0


def storable(text: str) -> str:
    """Without NUL, which PostgreSQL refuses, and lone surrogates, which no database takes."""
    return re.sub("[\0\ud800-\udfff]", "\ufffd", text)


def _parameter_key(key: str) -> str:
    """The key if MLflow takes it; else a likeness, with a digest that keeps two such keys apart."""
    plain = re.sub(r"[^\w. -]", "_", key)
    if plain == key and len(key) <= MAX_KEY_LENGTH:
        return key
    ending = "_" + digest(key)
    return plain[: MAX_KEY_LENGTH - len(ending)] + ending


def parameters(job: JobFile) -> dict[str, str]:
    """The config with dotted keys."""
    flat: dict[str, str] = {}

    def add(key: str, value: Any) -> None:
        if isinstance(value, dict) and key.count(".") == 0:
            for name, inner in value.items():
                add(key if name == "name" else f"{key}.{name}", inner)
        elif value not in (None, [], {}):
            text = value if isinstance(value, str) else json.dumps(value)
            flat[_parameter_key(key)] = storable(text)[:MAX_PARAMETER_LENGTH]

    for key, value in ({"finish": job.table["finish"][0].as_py()} | job.metadata["config"]).items():
        add(key, value)
    return flat


def tags(job: JobFile) -> dict[str, str]:
    """The versions and commits that produced the job."""
    versions = job.metadata["versions"] | {
        key: job.table[f"{key}_version"][0].as_py() for key in ("method", "problems")
    }
    found = {f"version.{name}": str(version) for name, version in versions.items()}
    checkouts = {part: state for part, state in job.metadata["git"].items() if state}
    for part, state in checkouts.items():
        found |= {f"git.{part}.commit": state["commit"], f"git.{part}.dirty": json.dumps(state["dirty"])}
    if part := next((part for part in COMMIT_ORDER if part in checkouts), None):
        found[COMMIT_TAG] = checkouts[part]["commit"]
    return found


def outcomes(table: pa.Table) -> dict[str, Any]:
    """The columns that `scores` reads."""
    return {name: table[name].to_numpy() for name in OUTCOME_COLUMNS}


def has_failed(job: JobFile) -> bool:
    """Whether something raised, or the method took none of the problems."""
    refused = job.table["refused"].to_numpy()
    return bool(refused.all() or np.any((job.table["status"].to_numpy() == Status.ERROR.value) & ~refused))


def _log10(errors: Any) -> Any:
    with np.errstate(divide="ignore"):
        return np.clip(np.log10(errors), -LOG_LIMIT, LOG_LIMIT)


def scores(columns: Mapping[str, Any]) -> dict[str, float]:
    """Quartiles of the errors, their logarithms, and shares. Only a plain quartile can be infinite."""
    summary, refused = summarize(columns), columns["refused"]
    logarithms = {
        f"log10_{name}": round(float(_log10(value)), LOG_DECIMALS)
        for name, value in summary.items()
        if name.startswith(ERRORS)
    }
    failed = np.isin(columns["status"], FAILURES) & ~refused
    shares = {"share_failed": float(np.mean(failed)), "share_refused": float(np.mean(refused))}
    ranking = summary["share_solved"] - TIE_BREAK * logarithms["log10_final_kkt_median"]
    return summary | logarithms | shares | {RANKING: ranking}


def _median_curves(job: JobFile, traces: pa.Table) -> list[MetricValue]:
    if not traces.num_rows:
        return []
    run = pc.index_in(traces["problem"], job.table["problem"]).to_numpy().astype(np.int64)
    iteration, failed = traces["iteration"].to_numpy(), np.isin(job.table["status"].to_numpy(), FAILURES)
    steps, counts = np.unique(iteration, return_counts=True)
    steps = steps[(counts > SHARED_STEP * counts.max()) | (steps == steps[-1])]
    wanted = np.append(0, np.geomspace(1, max(1, steps[-1]), CURVE_POINTS))
    steps = np.unique(steps[np.searchsorted(steps, np.rint(wanted)).clip(max=steps.size - 1)])
    points = []
    for name in CURVES:
        medians = _log10(quantile(on_grid(run, iteration, traces[name].to_numpy(), failed, steps), 0.5, axis=0))
        points += [
            MetricValue(f"curve/log10_median_{name}", float(y), int(k)) for y, k in zip(medians, steps, strict=True)
        ]
    return points


def metrics(job: JobFile, traces: pa.Table) -> list[MetricValue]:
    """Only finite values, since MLflow mangles the others."""
    columns = outcomes(job.table)
    values = scores(columns) | {key: job.table[key][0].as_py() for key in NUMERIC_KEYS}
    values |= {name: job.table[name].to_numpy().sum() for name in ("capped_solves", "seconds")}
    values |= {"problems": job.table.num_rows, "diverged": np.sum(columns["status"] == Status.DIVERGED.value)}
    points = [MetricValue(name, float(value)) for name, value in values.items() if value is not None]
    return [point for point in points + _median_curves(job, traces) if np.isfinite(point.value)]
