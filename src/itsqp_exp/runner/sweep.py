"""Runs the jobs of a sweep that are not done yet, and reports on all of them."""

import logging
import random
import shlex
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from itsqp_exp.files import remove_abandoned_files
from itsqp_exp.results.schema import VERSIONED
from itsqp_exp.results.store import DamagedFile, Store, read_job
from itsqp_exp.runner.config import SweepOptions, Tracking
from itsqp_exp.runner.job import Job
from itsqp_exp.runner.progress import Follower, job_summary
from itsqp_exp.runner.work import errors_of, is_done

log = logging.getLogger(__name__)
FAILURES_SHOWN = 20


class SweepFailed(Exception):
    """Some solves raised, or some jobs left no result. They have been listed."""


class Finished(NamedTuple):
    output_dir: Path
    job_ids: list[str]
    failures: str

    def check(self) -> None:
        if self.failures:
            raise SweepFailed(self.failures)


def _failures(store: Store, jobs: list[Job]) -> str:
    lines = []
    for job in jobs:
        try:
            lines += [
                f"{row['problem']} in {job.name}: {row['message']}" for row in errors_of(read_job(store.path(job.id)))
            ]
        except DamagedFile:
            lines.append(f"{job.name}: no result")
    if len(lines) > FAILURES_SHOWN:
        shown = [*lines[:FAILURES_SHOWN], f"... and {len(lines) - FAILURES_SHOWN} more; see the `message` column."]
    else:
        shown = lines
    return "\n  ".join([f"{len(lines)} failed, and will be tried again by a rerun:", *shown]) if lines else ""


def _command_suffix(folder: Path) -> str:
    return "" if folder == Path("outputs").absolute() else f" output_dir={shlex.quote(str(folder))}"


def _tracking_suffix(tracking: Tracking) -> str:
    keys = {"uri": tracking.uri, "experiment": tracking.experiment if tracking.experiment != "itsqp_exp" else None}
    return "".join(f" tracking.{key}={shlex.quote(value)}" for key, value in keys.items() if value)


def run_sweep(
    jobs: list[Job], options: SweepOptions, count_workers: Callable[[int], int], launch: Callable[[list[Job]], None]
) -> Finished:
    """`launch` runs the given jobs, on as many local workers as `count_workers` says for their number, or on none."""
    began, store = time.monotonic(), Store(options.output_dir)
    jobs = list({job.id: job for job in jobs}.values())
    for key, version in {
        (f"{key}:{job.columns[key]}", job.columns[column]) for job in jobs for key, column in VERSIONED.items()
    }:
        store.mark_current(key, version)
    done = [] if options.force else [job for job in jobs if is_done(store, job, notify=True)]
    finished = {job.id for job in done}
    pending = [job for job in jobs if job.id not in finished]
    hint = " (force=true reruns them)" if done else ""
    print(f"{len(jobs)} job{'s' * (len(jobs) > 1)}: {len(done)} already done{hint}, {len(pending)} to run.", flush=True)
    if len(jobs) == len(done) == 1:
        print(job_summary(read_job(store.path(jobs[0].id))))
    # In mixed order, the estimate of the time left holds from the start, and workers compile different methods.
    random.Random(0).shuffle(pending)

    awaited, present = ([store.path(job.id) for job in group] for group in (pending, done))
    workers = count_workers(len(pending))
    with Follower(store, awaited, present, options, workers) as follower:
        if pending:
            launch(pending)
    remove_abandoned_files(store.folder)

    elapsed, suffix = time.monotonic() - began, _command_suffix(options.output_dir)
    busy = follower.solve_seconds / (max(1, workers) * elapsed)
    share = f"; {workers} worker{'s' * (workers > 1)} spent {busy:.0%} of it solving" if workers else ""
    print(f"Finished in {tqdm.format_interval(elapsed)}{share}.\nResults: {store.folder}")
    if follower.tracked:
        where = suffix + _tracking_suffix(options.tracking)
        print(f"MLflow:  python -m itsqp_exp.tracking ui{where}" + ("" if where else "   (make ui)"))
    if options.report:
        from itsqp_exp.analysis.build import build_report

        build_report(options.output_dir)
    else:
        print(f"Figures: python -m itsqp_exp.analysis{suffix}" + ("" if suffix else "      (make figures)"))
    return Finished(options.output_dir, [job.id for job in jobs], _failures(store, pending))
