"""Keeps one finished run for each job."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pyarrow as pa

from itsqp_exp.results.store import JobFile, read_job
from itsqp_exp.tracking import artifacts, content, curves
from itsqp_exp.tracking.experiment import FAILED, FINISHED, RUN_NAME_TAG, Experiment
from itsqp_exp.tracking.index import IndexedJob
from itsqp_exp.tracking.labels import Label

if TYPE_CHECKING:
    from mlflow.entities import Run

# Tags that describe one execution of a job. The others are a person's.
_OWN_TAGS = ("itsqp.", "version.", "git.", content.COMMIT_TAG, RUN_NAME_TAG)


def _tags(entry: IndexedJob, label: Label) -> dict[str, str]:
    return label.tags | {
        content.JOB_TAG: entry.path.stem,
        content.DIGEST_TAG: entry.digest,
        content.SETTING_TAG: entry.setting,
        content.CONTENT_TAG: content.CONTENT,
    }


def _has_ended(run: Run) -> bool:
    return run.info.status in (FINISHED, FAILED)


def _is_complete(run: Run, entry: IndexedJob) -> bool:
    has_content = run.data.tags.get(content.CONTENT_TAG) == content.CONTENT
    return has_content and _has_ended(run) and artifacts.are_present(run, entry.artifacts)


def is_up_to_date(runs: list[Run], entry: IndexedJob, label: Label) -> bool:
    return len(runs) == 1 and _tags(entry, label).items() <= runs[0].data.tags.items() and _is_complete(runs[0], entry)


def _fill(experiment: Experiment, run: Run, job: JobFile, traces: pa.Table) -> None:
    """Add what the run lacks. Its status comes last, so that a run cut short is seen to be."""
    finished, status = int(1000 * job.metadata["finished"]), FAILED if content.has_failed(job) else FINISHED
    # An earlier release ended a curve where most problems had failed, so points at the limit may be missing.
    points = [
        point
        for point in content.metrics(job, traces)
        if point.name not in run.data.metrics or (point.step and point.value == content.LOG_LIMIT)
    ]
    try:
        experiment.log(run, points, content.parameters(job), finished)
        artifacts.log(experiment.client, run, job, traces)
    except Exception:
        experiment.abandon(run)
        raise
    if run.info.status != status:
        experiment.client.set_terminated(run.info.run_id, status, finished)


def update(experiment: Experiment, entry: IndexedJob, label: Label) -> bool:
    """Returns whether the job was new to the store. Raises DamagedFile."""
    runs = experiment.runs_of(entry.path.stem)
    if is_up_to_date(runs, entry, label):
        return False
    job = read_job(entry.path)
    if job.metadata["digest"] != entry.digest:  # Rewritten since it was listed, by a sweep that will log it.
        return False
    tags, traces = content.tags(job) | _tags(entry, label), job.traces(curves.TRACE_COLUMNS)
    same = [run for run in runs if run.data.tags.get(content.DIGEST_TAG) == entry.digest]
    # The others were replaced by a rerun, or logged twice by two machines. A person's notes outlive them.
    notes = {key: value for run in runs for key, value in run.data.tags.items() if not key.startswith(_OWN_TAGS)}
    run = (
        max(same, key=_has_ended) if same else experiment.create_run(int(1000 * job.metadata["started"]), notes | tags)
    )
    if not _is_complete(run, entry):
        _fill(experiment, run, job, traces)
    experiment.retag(run, notes | run.data.tags | tags, job.metadata["name"])
    for other in runs:
        if other is not run:
            experiment.delete(other)
            artifacts.remove(other)
    return not _has_ended(run)
