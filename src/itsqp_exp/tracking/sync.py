"""Brings an MLflow store up to date with the result files: one finished run for each job."""

import contextlib
import logging
import os
import re
import shutil
import sqlite3
import tempfile
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from filelock import FileLock

from itsqp_exp.results.export import to_csv
from itsqp_exp.results.schema import SOLVE_COLUMNS
from itsqp_exp.results.store import DamagedFile, JobFile, Store, read_job
from itsqp_exp.tracking import content

log = logging.getLogger(__name__)
EXPERIMENT = "itsqp_exp"
LOCK_SECONDS = 120
DATABASE = "mlflow.db"


def _embedded_uri(folder: Path) -> str:
    return "sqlite:///" + (folder / DATABASE).absolute().as_posix().replace("%", "%25").replace("?", "%3F")


def resolve_uri(output_dir: Path, uri: str | None = None) -> str:
    """`tracking.uri`, else MLFLOW_TRACKING_URI, else SQLite in the output folder."""
    return uri or os.environ.get("MLFLOW_TRACKING_URI") or _embedded_uri(output_dir)


def describe_failure(error: Exception, output_dir: Path, uri: str | None) -> str:
    """One line on a store that cannot be written, with any password hidden."""
    uri, cause = resolve_uri(output_dir, uri), " ".join(str(error).split())
    broken = "not a database" in cause or "malformed" in cause
    fix = f"Delete {output_dir / DATABASE}, then" if broken else "When it is back,"
    text = f"MLflow at {uri} is not up to date ({cause[:160]}). The results are safe. {fix} run `make sync`."
    return re.sub(r"(://[^/:@\s]*):[^/@\s]*@", r"\1:***@", text)


def _own_database(output_dir: Path) -> None:
    """Create the embedded store whole or not at all, and point it at the folder's present place."""
    from mlflow import MlflowClient

    database, artifacts = output_dir / DATABASE, (output_dir / "artifacts").absolute().as_uri()
    if not database.exists():
        for leftover in output_dir.glob(".mlflow-draft-*"):
            shutil.rmtree(leftover, ignore_errors=True)
        # A kill during MLflow's migrations would leave a broken schema.
        draft = Path(tempfile.mkdtemp(prefix=".mlflow-draft-", dir=output_dir))
        _create_experiment(MlflowClient(_embedded_uri(draft)), EXPERIMENT, artifacts)
        os.replace(draft / DATABASE, database)
        shutil.rmtree(draft)
    # MLflow stores absolute artifact locations and has no call to change them.
    with contextlib.closing(sqlite3.connect(database)) as connection, connection:
        stale = (
            "SELECT experiment_id, artifact_location FROM experiments WHERE artifact_location LIKE 'file:%/artifacts'"
        )
        for experiment, old in connection.execute(stale).fetchall():
            if old != artifacts:
                connection.execute(
                    "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?", (artifacts, experiment)
                )
                connection.execute(
                    "UPDATE runs SET artifact_uri = ? || substr(artifact_uri, ?) WHERE experiment_id = ?",
                    (artifacts, len(old) + 1, experiment),
                )


def _create_experiment(client: Any, name: str, artifacts: str | None) -> None:
    # Without this tag the UI opens on a view that hides the runs.
    client.create_experiment(name, artifacts, {"mlflow.experimentKind": "custom_model_development"})


class Tracker:
    """A connection to a store. Trackers on one output folder take turns through a lock file."""

    def __init__(self, output_dir: str | Path, uri: str | None = None, experiment: str = EXPERIMENT) -> None:
        # MLflow's defaults would spend minutes on a server that is down.
        os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "1")
        os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "30")
        from mlflow import MlflowClient
        from mlflow.exceptions import MlflowException

        logging.getLogger("mlflow").setLevel(logging.ERROR)
        self.store = Store(output_dir)
        folder = self.store.output_dir
        self.uri = resolve_uri(folder, uri)
        self.lock = FileLock(folder / ".mlflow.lock", timeout=LOCK_SECONDS)
        with self.lock:
            if self.uri == _embedded_uri(folder):
                _own_database(folder)
            self.client = MlflowClient(self.uri)
            if self.client.get_experiment_by_name(experiment) is None:
                is_server = self.uri.startswith(("http:", "https:", "databricks"))
                with contextlib.suppress(MlflowException):  # Another machine may have got there first.
                    _create_experiment(
                        self.client, experiment, None if is_server else (folder / "artifacts").absolute().as_uri()
                    )
            found = self.client.get_experiment_by_name(experiment)
            if found is None:
                raise RuntimeError(f"the experiment {experiment!r} cannot be created")
            if found.lifecycle_stage != "active":
                self.client.restore_experiment(found.experiment_id)
            self.experiment_id: str = found.experiment_id

    def runs(self, job_id: str | None = None) -> dict[str, list[Any]]:
        """The runs of one job, or of all, by job."""
        from mlflow.entities import ViewType

        by_job: dict[str, list[Any]] = defaultdict(list)
        # A job's id is hex digits, so it is safe in a filter.
        condition = f"tags.`{content.JOB_TAG}` = '{job_id}'" if job_id and job_id.isalnum() else ""
        token = None
        while True:
            page = self.client.search_runs([self.experiment_id], condition, ViewType.ACTIVE_ONLY, 1000, None, token)
            for run in page:
                by_job[run.data.tags.get(content.JOB_TAG, "")].append(run)
            if not (token := page.token):
                return by_job

    def sync(self, paths: Iterable[Path] | None = None) -> int:
        """Log the given result files, or all of them, where the store lacks them. Returns how many were logged."""
        paths = self.store.paths() if paths is None else paths
        known, logged = None, 0
        for count, path in enumerate(paths):
            try:
                job = read_job(path)
                if known is None and count > 0 and logged == 0:  # Mostly up to date: one search serves for all.
                    known = self.runs()
                if known is None or not self._is_logged(job, known[path.stem]):
                    with self.lock:
                        logged += self._log(job)
            except DamagedFile as error:
                log.warning("%s, and is not tracked. Run its sweep again to recompute it.", error)
        return logged

    def _is_logged(self, job: JobFile, runs: list[Any]) -> bool:
        if len(runs) != 1 or not self._matches(job, runs[0]):
            return False
        folder = _local_folder(runs[0])
        return folder is None or all((folder / name).exists() for name in _artifacts(job))

    def _matches(self, job: JobFile, run: Any) -> bool:
        return (
            run.info.status in ("FINISHED", "FAILED")
            and run.data.tags.get(content.DIGEST_TAG) == job.metadata["digest"]
        )

    def _log(self, job: JobFile) -> bool:
        from mlflow.entities import Metric, Param

        runs = self.runs(job.path.stem)[job.path.stem]
        keep = next((run for run in runs if self._matches(job, run)), None)
        for run in runs:
            if run is not keep:  # Left by a kill, or replaced by a rerun.
                if run.info.status == "RUNNING":
                    self.client.set_terminated(run.info.run_id, "KILLED")
                self.client.delete_run(run.info.run_id)
                if folder := _local_folder(run):
                    for name in _artifacts(job):
                        (folder / name).unlink(missing_ok=True)
        if keep:
            if not self._is_logged(job, [keep]):
                self._log_artifacts(job, keep)
            return False
        started, finished = (int(1000 * job.metadata[key]) for key in ("started", "finished"))
        metrics = [Metric(name, value, finished, step) for name, value, step in content.metrics(job)]
        run = self.client.create_run(self.experiment_id, started, content.tags(job), job.metadata["name"])
        self.client.log_batch(run.info.run_id, metrics, [Param(*pair) for pair in content.parameters(job).items()])
        self._log_artifacts(job, run)
        failed = "error" in job.table["status"].to_pylist()
        self.client.set_terminated(run.info.run_id, "FAILED" if failed else "FINISHED", finished)
        return True

    def _log_artifacts(self, job: JobFile, run: Any) -> None:
        local = _local_folder(run)
        with contextlib.nullcontext(local) if local else tempfile.TemporaryDirectory() as place:
            folder = Path(place)
            folder.mkdir(parents=True, exist_ok=True)
            for name, source in _artifacts(job).items():
                (folder / name).unlink(missing_ok=True)
                try:
                    os.link(source, folder / name)  # The same bytes on disk, not a second copy.
                except OSError:
                    shutil.copyfile(source, folder / name)
            table = job.table.select(list(SOLVE_COLUMNS)).to_pandas()
            (folder / "problems.csv").write_text(to_csv(table), encoding="utf-8")  # The UI previews CSV.
            if not local:
                self.client.log_artifacts(run.info.run_id, str(folder))


def _artifacts(job: JobFile) -> dict[str, Path]:
    return {"results.parquet": job.path, "traces.parquet": job.traces_path}


def _local_folder(run: Any) -> Path | None:
    location = urlsplit(run.info.artifact_uri)
    return Path(url2pathname(location.path)) if location.scheme == "file" else None
