"""The little that is kept in memory of every result file, since a run's name and rank depend on the other jobs."""

import contextlib
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from itsqp_exp.errors import InputError
from itsqp_exp.files import digest
from itsqp_exp.results.schema import JOB_COLUMNS
from itsqp_exp.results.store import DamagedFile, JobFile, Store, read_job
from itsqp_exp.tracking import artifacts, content

# What a job of format 1 has in its name already, or has of every problem set.
_NAMED_PROBLEM_KEYS = ("name", "backend", "redundant", "_target_")
# With the config as written, these make a setting. Not all columns: a later format's would change every setting's id.
_SETTING_COLUMNS = ("study", "solver", "noise", "beta", "finish", "method_version", "problems_id", "problems_version")


@dataclass(frozen=True)
class IndexedJob:
    """`setting` is shared by the jobs that differ only in their seed; `columns` are the JOB_COLUMNS."""

    path: Path
    name: str
    digest: str
    finished: float
    setting: str
    columns: dict[str, Any]
    outcomes: dict[str, Any]
    artifacts: tuple[str, ...]


def _name(job: JobFile, study: str) -> str:
    name = str(job.metadata["name"])
    if job.metadata["format"] == 1:  # Its names left out what tells these jobs apart.
        problems = job.metadata["config"].get("problems", {})
        name += "".join(f" problems.{key}={value}" for key, value in problems.items() if key not in _NAMED_PROBLEM_KEYS)
        name += f" study={study}" if study != "default" else ""
    return name


def _entry(job: JobFile) -> IndexedJob:
    columns = {name: job.table[name][0].as_py() for name in JOB_COLUMNS}
    config = {key: value for key, value in job.metadata["config"].items() if key != "seed"}
    return IndexedJob(
        path=job.path,
        name=_name(job, columns["study"]),
        digest=job.metadata["digest"],
        finished=job.metadata["finished"],
        setting=digest(json.dumps(config, sort_keys=True), *(columns[name] for name in _SETTING_COLUMNS)),
        columns=columns,
        outcomes=content.outcomes(job.table),
        artifacts=artifacts.names(job),
    )


class Index:
    """`entries` by job id, for the files that can be read."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.entries: dict[str, IndexedJob] = {}
        self._inodes: dict[str, int] = {}

    def _listing(self) -> dict[str, int]:
        """A rewritten file has a new inode, which the listing gives without a call for each file."""
        if not self.store.folder.is_dir():
            return {}
        with os.scandir(self.store.folder) as files:
            return {
                file.name.removesuffix(".parquet"): file.inode()
                for file in files
                if file.name.endswith(".parquet") and not file.name.startswith(".")
            }

    def refresh(self, paths: Iterable[Path]) -> list[DamagedFile]:
        """Read these files, and whichever others have changed. Returns the damage among these."""
        listing, given, damage = self._listing(), {path.stem: path for path in paths}, []
        changed = {job_id for job_id, _ in listing.items() ^ self._inodes.items()}
        for job_id in changed | given.keys():
            self.entries.pop(job_id, None)
        for job_id, path in given.items():
            try:
                self.entries[job_id] = _entry(read_job(path))
            except DamagedFile as error:
                damage.append(error)
        for job_id in changed - given.keys():
            with contextlib.suppress(DamagedFile, InputError):  # Reported when they are asked for.
                self.entries[job_id] = _entry(read_job(self.store.path(job_id)))
        self._inodes = listing
        return damage
