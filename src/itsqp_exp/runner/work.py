"""What a worker does. It imports neither tracking nor analysis."""

import logging
import os
import sys
from dataclasses import dataclass

from omegaconf import DictConfig
from threadpoolctl import threadpool_limits

from itsqp_exp.cli_support import collect_garbage_less, show_messages
from itsqp_exp.criteria import Status
from itsqp_exp.errors import InputError
from itsqp_exp.results.store import DamagedFile, JobFile, Store, read_job
from itsqp_exp.runner.config import SweepOptions
from itsqp_exp.runner.interrupts import follow_parent
from itsqp_exp.runner.job import Job
from itsqp_exp.runner.solving import run_job
from itsqp_exp.runner.targets import unpack_given

log = logging.getLogger(__name__)


def errors_of(job: JobFile) -> list[dict[str, str]]:
    """The solves that raised. A refusal is a result, unless the method has refused every problem."""
    rows = job.table.select(["status", "refused", "problem", "message"]).to_pylist()
    errors = [row for row in rows if row["status"] == Status.ERROR]
    return errors if len(errors) == len(rows) else [row for row in errors if not row["refused"]]


def is_done(store: Store, job: Job, notify: bool = False) -> bool:
    """Whether the job has whole files and no solve that raised, which a rerun tries again."""
    if not store.path(job.id).exists():
        return False
    try:
        found = read_job(store.path(job.id))
        found.check_traces()
    except DamagedFile as error:
        if notify:
            log.warning("%s; recomputing %s.", error, job.name)
        return False
    return not errors_of(found)


@dataclass(frozen=True)
class Work:
    """What a worker needs. `parent` is the launching process if the worker is its child."""

    options: SweepOptions
    import_path: list[str]
    parent: int | None
    given: bytes = b""

    def run(self, jobs: list[Job]) -> None:
        show_messages()
        if self.parent != os.getpid():
            collect_garbage_less()
        if self.parent:
            follow_parent(self.parent)
        sys.path += [folder for folder in self.import_path if folder not in sys.path]
        unpack_given(self.given)
        store = Store(self.options.output_dir)
        with threadpool_limits(1):  # BLAS rounds differently with each number of threads.
            for job in jobs:
                # Another sweep, or this task before it was pre-empted, may have got there first.
                if self.options.force or not is_done(store, job):
                    run_job(job, store, progress=self.parent == os.getpid())


def run_task(work: Work, tasks: list[list[Job]], config: DictConfig) -> Exception | None:
    """Returns an error that has a plain message, so that Hydra adds none of its own."""
    try:
        work.run(tasks[config.task])
    except (InputError, OSError) as error:
        return error
    return None
