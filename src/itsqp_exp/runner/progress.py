"""Follows a sweep from the launching process: reports each result file as it appears, and logs it to MLflow.

Workers only write files. So no node writes to SQLite, and a tracking failure cannot cost a result.
"""

import importlib
import logging
import os
import queue
import sys
import threading
import time
from pathlib import Path

from tqdm import tqdm

from itsqp_exp.criteria import Status
from itsqp_exp.errors import notify_once
from itsqp_exp.results.statistics import summarize
from itsqp_exp.results.store import DamagedFile, JobFile, Store, read_job
from itsqp_exp.runner.arguments import reveal
from itsqp_exp.runner.config import SweepOptions
from itsqp_exp.tracking.sync import Tracker, describe_failure

log = logging.getLogger(__name__)
POLL_SECONDS, LONGEST_PAUSE = 0.25, 5.0
POLL_SHARE = 0.02  # Of the time, at most, goes on listing the folder; a large or remote one is listed less often.


def _files(folder: Path) -> dict[str, int]:
    """Each file's inode, which a new write changes. One listing, with no call for each file."""
    try:
        with os.scandir(folder) as entries:
            return {entry.name: entry.inode() for entry in entries}
    except OSError:
        return {}


def job_summary(job: JobFile) -> str:
    summary = summarize({name: job.table[name].to_numpy() for name in job.table.column_names})
    capped = sum(job.table["capped_solves"].to_pylist())
    statuses, refused = job.table["status"].to_pylist(), job.table["refused"].to_pylist()
    raised = sum(status == Status.ERROR and not flag for status, flag in zip(statuses, refused, strict=True))
    counts = {"{} raised an error": raised, "{} refused": sum(refused), "MINRES missed its test {} times": capped}
    estimated = " (estimated)" if any(job.table["kkt_estimated"].to_pylist()) else ""
    return (
        f"{job.metadata['name']}: median best KKT {summary['best_kkt_median']:.1e}{estimated}, "
        f"infeasibility {summary['best_infeasibility_median']:.1e}; of {job.table.num_rows}, "
        f"{summary['share_feasible']:.0%} feasible, {summary['share_solved']:.0%} solved, "
        f"{summary['share_diverged']:.0%} diverged"
        + "".join(f"; {text.format(count)}" for text, count in counts.items() if count)
    )


class Follower:
    """A context in which `pending` files are awaited; `done` files are only checked against MLflow."""

    def __init__(
        self, store: Store, pending: list[Path], done: list[Path], options: SweepOptions, workers: int
    ) -> None:
        self.store, self.options, self.workers = store, options, workers
        present = _files(store.folder)
        self.waiting = {path.name: present.get(path.name) for path in pending}
        self.total, self.began = len(pending), time.monotonic()
        self.solve_seconds, self.job_seconds = 0.0, 0.0
        self.tracked = False
        self.to_track: queue.SimpleQueue[list[Path] | None] = queue.SimpleQueue()
        self.to_track.put(done)
        self.ended = threading.Event()
        self.threads = [threading.Thread(target=work, daemon=True) for work in (self._watch, self._track)]

    def __enter__(self) -> "Follower":
        for thread in self.threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.ended.set()
        for thread in self.threads:
            thread.join()

    def _watch(self) -> None:
        hidden = None if self.total > 1 else True
        with tqdm(total=self.total, leave=False, disable=hidden, bar_format="{l_bar}{bar}| {n}/{total} jobs") as bar:
            last, pause = False, POLL_SECONDS
            while not last:
                last = self.ended.wait(pause)
                began = time.monotonic()
                present = _files(self.store.folder)
                pause = min(LONGEST_PAUSE, max(POLL_SECONDS, (time.monotonic() - began) / POLL_SHARE))
                for name in [name for name, before in self.waiting.items() if present.get(name, before) != before]:
                    self._report(self.store.folder / name)
                    bar.update()
        self.to_track.put(None)

    def seconds_left(self) -> float:
        """From the jobs' own times, less their compiling. On a cluster, whose workers are unknown, from the clock."""
        spent = self.job_seconds / self.workers if self.workers else time.monotonic() - self.began
        return spent * len(self.waiting) / (self.total - len(self.waiting))

    def _report(self, path: Path) -> None:
        del self.waiting[path.name]
        try:
            job = read_job(path)
        except DamagedFile:
            return  # The final check names it.
        self.solve_seconds += sum(job.table["seconds"].to_pylist())
        self.job_seconds += job.metadata["finished"] - job.metadata["started"] - job.metadata["preparing_seconds"]
        finished, left = self.total - len(self.waiting), tqdm.format_interval(self.seconds_left())
        tqdm.write(f"[{finished}/{self.total}, {left} left] " * (self.total > 1) + job_summary(job))
        if not self.workers:  # A local worker has shown these itself; a node's went to its log.
            for text in {*job.table["message"].to_pylist(), *job.table["traceback"].to_pylist()}:
                notify_once(text)
        sys.stdout.flush()
        self.to_track.put([path])

    def _track(self) -> None:
        folder, tracking = self.store.output_dir, self.options.tracking
        if not tracking.enabled:
            return
        try:
            tracker = Tracker(folder, reveal(tracking.uri), tracking.experiment)
            if self.options.report:  # While the workers are busy. In this thread, since two could deadlock.
                importlib.import_module("itsqp_exp.analysis.build")
            while (paths := self.to_track.get()) is not None:
                tracker.sync(paths)
            self.tracked = True
        except Exception as error:  # MLflow, SQLAlchemy, SQLite and requests each raise their own.
            log.warning("%s", describe_failure(error, folder, reveal(tracking.uri)))
