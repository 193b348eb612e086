"""Follows a sweep from the launching process: reports each result file as it appears, and logs it to MLflow.

Workers only write files. So no node writes to SQLite, and a tracking failure cannot cost a result.
"""

import logging
import queue
import sys
import threading
import time
from pathlib import Path

from tqdm import tqdm

from itsqp_exp.results.statistics import summarize
from itsqp_exp.results.store import DamagedFile, JobFile, Store, read_job
from itsqp_exp.runner.config import SweepOptions
from itsqp_exp.tracking.sync import Tracker, describe_failure

log = logging.getLogger(__name__)
POLL_SECONDS = 0.5


def stamp(path: Path) -> tuple[int, int] | None:
    """Changes whenever the file is written."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def job_summary(job: JobFile) -> str:
    summary = summarize({name: job.table[name].to_numpy() for name in job.table.column_names})
    capped = sum(job.table["capped_solves"].to_pylist())
    estimated = " (estimated)" if any(job.table["kkt_estimated"].to_pylist()) else ""
    return (
        f"{job.metadata['name']}: median best KKT {summary['best_kkt_median']:.1e}{estimated}, "
        f"infeasibility {summary['best_infeasibility_median']:.1e}; of {job.table.num_rows}, "
        f"{summary['share_feasible']:.0%} feasible, {summary['share_solved']:.0%} solved, "
        f"{summary['share_diverged']:.0%} diverged" + (f"; MINRES missed its test {capped} times" if capped else "")
    )


class Follower:
    """A context in which `pending` files are awaited; `done` files are only checked against MLflow."""

    def __init__(self, store: Store, pending: list[Path], done: list[Path], options: SweepOptions) -> None:
        self.store, self.options = store, options
        self.waiting = {path: stamp(path) for path in pending}
        self.total, self.began = len(pending), time.monotonic()
        self.solve_seconds = 0.0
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
        with tqdm(
            total=self.total, unit="job", smoothing=0, leave=False, disable=None if self.total > 1 else True
        ) as bar:
            last = False
            while not last:
                last = self.ended.wait(POLL_SECONDS)
                for path in [path for path, before in self.waiting.items() if stamp(path) != before]:
                    self._report(path)
                    bar.update()
        self.to_track.put(None)

    def _report(self, path: Path) -> None:
        del self.waiting[path]
        try:
            job = read_job(path)
        except DamagedFile:
            return  # The final check names it.
        self.solve_seconds += sum(job.table["seconds"].to_pylist())
        finished = self.total - len(self.waiting)
        left = tqdm.format_interval((time.monotonic() - self.began) * len(self.waiting) / finished)
        tqdm.write(f"[{finished}/{self.total}, {left} left] " * (self.total > 1) + job_summary(job))
        sys.stdout.flush()
        self.to_track.put([path])

    def _track(self) -> None:
        folder, tracking = self.store.output_dir, self.options.tracking
        if not tracking.enabled:
            return
        try:
            tracker = Tracker(folder, tracking.uri, tracking.experiment)
            while (paths := self.to_track.get()) is not None:
                tracker.sync(paths)
            self.tracked = True
        except Exception as error:  # MLflow, SQLAlchemy, SQLite and requests each raise their own.
            log.warning("%s", describe_failure(error, folder, tracking.uri))
