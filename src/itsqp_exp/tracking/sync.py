"""Brings an MLflow store up to date with the result files."""

from __future__ import annotations

import contextlib
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock
from tqdm import tqdm

from itsqp_exp.results.store import DamagedFile, Store
from itsqp_exp.tracking import address, connection, content, jobs, labels, seeds, views
from itsqp_exp.tracking.address import DATABASE, resolve_uri
from itsqp_exp.tracking.experiment import Experiment
from itsqp_exp.tracking.failures import cause, describe_failure, is_store_failure
from itsqp_exp.tracking.index import Index, IndexedJob
from itsqp_exp.tracking.labels import Label
from itsqp_exp.tracking.mlflow_internals import DirectSql

if TYPE_CHECKING:
    from mlflow.entities import Run

__all__ = ["DATABASE", "EXPERIMENT", "Tracker", "describe_failure", "resolve_uri"]

log = logging.getLogger(__name__)
EXPERIMENT = "itsqp_exp"
LOCK_SECONDS = 120
# For more runs than this, one search for all is quicker than a search for each.
FEW = 20
MAX_WARNINGS = 5


class Tracker:
    """A connection to a store. Trackers on one output folder take turns through a lock file.

    `rejected` names what the store would not take. That blocks nothing else, and is tried again when next given.
    """

    def __init__(self, output_dir: str | Path, uri: str | None = None, experiment: str = EXPERIMENT) -> None:
        self.store = Store(output_dir)
        folder = self.store.output_dir
        self.uri = resolve_uri(folder, uri)
        self.lock = FileLock(folder / ".mlflow.lock", timeout=LOCK_SECONDS)
        self.rejected: set[str] = set()
        self._is_embedded = self.uri == address.embedded_uri(folder)
        self._artifacts = None if address.is_server(self.uri) else connection.artifact_root(folder)
        with self.lock:
            self.client = connection.connect(folder, self.uri)
            direct_sql = DirectSql(folder / DATABASE)
            self._direct_sql = direct_sql if self._is_embedded and direct_sql.matches_schema() else None
            self._jobs = self._open(experiment, content.JOB_TAG)
            views.save(self._jobs, [views.RUNS])
        self.experiment_id = self._jobs.id
        self._seeds_name = experiment + seeds.SUFFIX
        self._summaries: seeds.Summaries | None = None
        self._index = Index(self.store)
        self._labels: dict[str, Label] | None = None

    def _open(self, name: str, key: str) -> Experiment:
        return Experiment(self.client, name, self._artifacts, key, self._direct_sql)

    def summaries(self) -> seeds.Summaries:
        """The experiment over seeds, which this creates if need be."""
        if self._summaries is None:
            with self.lock:
                settings = self._open(self._seeds_name, content.SETTING_TAG)
                self._summaries = seeds.Summaries(settings, self._jobs, shared=not self._is_embedded)
        return self._summaries

    def _has_summaries(self) -> bool:
        if self._summaries:
            return True
        found = self.client.get_experiment_by_name(self._seeds_name)
        return found is not None and found.lifecycle_stage == "active"

    def runs(self, job_id: str | None = None) -> dict[str, list[Run]]:
        """The runs of one job, or of all, by job."""
        return self._jobs.runs(content.JOB_TAG, job_id) if job_id else self._jobs.runs()

    def sync(self, paths: Iterable[Path] | None = None, progress: bool = False) -> int:
        """Log the given result files, or all of them, where the store lacks them. Returns how many were logged.

        Runs that these supersede, or that are current again, are marked too. The experiment over seeds is made by a
        sync of all files and kept current by any, so a sweep that nobody looks at does not pay for it.
        Raises if the store itself fails.
        """
        given = self.store.paths() if paths is None else list(paths)
        for error in self._index.refresh(given):
            _warn_of_damage(error)
        entries, marks = self._index.entries, labels.superseded_marks(self._index)
        names = labels.of_jobs(self._index, marks)
        due = sorted(({path.stem for path in given} | self._relabelled(names)) & entries.keys())
        known = self._jobs.runs_without_metrics() if paths is None or len(due) > FEW else defaultdict(list)
        logged = 0
        for job_id in tqdm(due, unit="job", leave=False, disable=None) if progress else due:
            if not jobs.is_up_to_date(known[job_id], entries[job_id], names[job_id]):
                with self._attempt(names[job_id].name):
                    logged += jobs.update(self._jobs, entries[job_id], names[job_id])
        if paths is None or (due and self._has_summaries()):
            self._summarize({entries[job_id].setting for job_id in due}, labels.of_settings(self._index, marks))
        if paths is None:
            elsewhere = (run for job_id, runs in known.items() if job_id not in entries for run in runs)
            in_use = {run.data.tags.get(content.SETTING_TAG, "") for run in elsewhere}
            with self._attempt("the list of settings"):
                self.summaries().keep_only(in_use | {entry.setting for entry in entries.values()})
        self._labels = names
        return logged

    def _relabelled(self, names: Mapping[str, Label]) -> set[str]:
        """The jobs whose name or mark in the store may be out of date."""
        if self._labels is None:
            marked = self._jobs.runs(labels.SUPERSEDED_TAG, "true")
            special = {job_id for job_id, label in names.items() if not label.plain}
            return {
                job_id
                for job_id in special | (marked.keys() & names.keys())
                if not jobs.is_up_to_date(marked[job_id], self._index.entries[job_id], names[job_id])
            }
        return {job_id for job_id, label in names.items() if label != self._labels.get(job_id, label)}

    def _summarize(self, settings: set[str], names: Mapping[str, Label]) -> None:
        members: dict[str, list[IndexedJob]] = defaultdict(list)
        for entry in self._index.entries.values():
            members[entry.setting].append(entry)
        summaries = self.summaries()
        known = summaries.experiment.runs() if len(settings) > FEW else defaultdict(list)
        for setting in sorted(settings):
            if not summaries.is_up_to_date(known[setting], members[setting], names[setting]):
                with self._attempt(names[setting].name + seeds.SUFFIX):
                    summaries.update(members[setting], names[setting])
        with self._attempt("the views by noise"):
            levels = {members[setting][0].columns["noise"] for setting in settings}
            views.save(summaries.experiment, views.at_noise(levels, summaries.experiment))

    @contextlib.contextmanager
    def _attempt(self, name: str) -> Iterator[None]:
        """Holds the lock, and goes on after an error that concerns only the thing with this name."""
        with self.lock:
            try:
                yield
                self.rejected.discard(name)
            except DamagedFile as error:
                _warn_of_damage(error)
            except Exception as error:  # MLflow, SQLAlchemy, SQLite and requests each raise their own.
                if is_store_failure(error):
                    raise
                self.client.get_experiment(self.experiment_id)  # Raises if the whole store has gone.
                self.rejected.add(name)
                if len(self.rejected) <= MAX_WARNINGS:
                    log.warning("MLflow did not take %s (%s). `make sync` tries again.", name, cause(error))


def _warn_of_damage(error: DamagedFile) -> None:
    log.warning("%s, and is not tracked. Run its sweep again to recompute it.", error)
