"""The one module that uses private parts of MLflow: its schema migrations, its SQL engine and its tables.

tests/tracking/test_mlflow_internals.py fails if they change, and pyproject.toml caps MLflow's version.
"""

from __future__ import annotations

import contextlib
import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from itsqp_exp.tracking.content import MetricValue

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run
    from sqlalchemy import Engine

REVISIONS = "alembic_version"  # The table that names a store's schema.
MIGRATION_LOGGER = "mlflow.store.db.utils"
BUSY_SECONDS = 20  # As long as MLflow waits.
_METRIC_COLUMNS = ("run_uuid", "key", "value", "timestamp", "step", "is_nan")
_COLUMNS = {
    "metrics": _METRIC_COLUMNS,
    "latest_metrics": _METRIC_COLUMNS,
    "params": ("run_uuid", "key", "value"),
    "tags": ("run_uuid", "key", "value"),
}


def known_revisions() -> list[str]:
    """The schemas that the installed MLflow can upgrade, its own first."""
    from alembic.script import ScriptDirectory
    from mlflow.store.db.utils import _get_alembic_config

    return [script.revision for script in ScriptDirectory.from_config(_get_alembic_config("")).walk_revisions()]


def migrate(store: sqlite3.Connection, is_empty: bool) -> None:
    """Give a database the installed MLflow's schema. This is not transactional."""
    from mlflow.store.db.utils import _initialize_tables, _upgrade_db
    from sqlalchemy import StaticPool, create_engine

    engine = create_engine("sqlite://", creator=lambda: store, poolclass=StaticPool)
    (_initialize_tables if is_empty else _upgrade_db)(engine)


def engine_of(client: MlflowClient) -> Engine:
    """Of a client that is connected to a database."""
    return client._tracking_client.store.engine


def relocate(path: Path, artifacts: str) -> None:
    """Point the runs at the folder's present place: MLflow stores absolute locations, and cannot change them."""
    stale = (
        "SELECT experiment_id, artifact_location FROM experiments "
        "WHERE artifact_location LIKE 'file:%/artifacts' AND artifact_location != ?"
    )
    with contextlib.closing(sqlite3.connect(path)) as store, store:
        for experiment, old in store.execute(stale, (artifacts,)).fetchall():
            store.execute(
                "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?", (artifacts, experiment)
            )
            store.execute(
                "UPDATE runs SET artifact_uri = ? || substr(artifact_uri, ?) WHERE experiment_id = ?",
                (artifacts, len(old) + 1, experiment),
            )


def keep_journal(connection: sqlite3.Connection, _: object = None) -> None:
    """Much of a commit's time goes on making and deleting the journal. Keeping it is as safe."""
    if connection.execute("PRAGMA journal_mode").fetchone() == ("delete",):
        connection.execute("PRAGMA journal_mode = PERSIST")


class DirectSql:
    """Two bulk operations on the embedded store. MLflow's client makes an object of every row, which is slow."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with contextlib.closing(sqlite3.connect(self.path, BUSY_SECONDS)) as store, store:
            keep_journal(store)
            yield store

    def matches_schema(self) -> bool:
        """Whether the tables are as this module knows them. If a later MLflow changes one, its client does the work."""
        with self._transaction() as store:
            return all(
                {name for (name,) in store.execute("SELECT name FROM pragma_table_info(?)", (table,))} == set(columns)
                for table, columns in _COLUMNS.items()
            )

    def log(self, run_id: str, points: Sequence[MetricValue], parameters: Mapping[str, str], time: int) -> None:
        """As MLflow's log_batch, for finite metrics and new parameters."""
        history = [(run_id, point.name, point.value, time, point.step, False) for point in points]
        columns = f"({', '.join(_METRIC_COLUMNS)}) VALUES (?, ?, ?, ?, ?, ?)"
        with self._transaction() as store:
            store.executemany(f"INSERT OR IGNORE INTO metrics {columns}", history)
            store.executemany(
                f"INSERT INTO latest_metrics {columns} ON CONFLICT (key, run_uuid) DO UPDATE "
                "SET value = excluded.value, timestamp = excluded.timestamp, step = excluded.step, is_nan = 0 "
                "WHERE (excluded.step, excluded.timestamp, excluded.value) > (step, timestamp, value)",
                history,
            )
            store.executemany(
                "INSERT OR IGNORE INTO params (run_uuid, key, value) VALUES (?, ?, ?)",
                [(run_id, *pair) for pair in parameters.items()],
            )

    def runs_without_metrics(self, experiment_id: str) -> list[Run]:
        """The active runs, without their metrics and parameters."""
        from mlflow.entities import Run, RunData, RunInfo, RunTag

        active = "experiment_id = ? AND lifecycle_stage = 'active'"
        tags = defaultdict(list)
        with self._transaction() as store:
            query = f"SELECT run_uuid, key, value FROM runs JOIN tags USING (run_uuid) WHERE {active}"
            for run_id, key, value in store.execute(query, (experiment_id,)):
                tags[run_id].append(RunTag(key, value))
            query = f"SELECT run_uuid, status, artifact_uri FROM runs WHERE {active}"
            runs = store.execute(query, (experiment_id,)).fetchall()
        return [
            Run(RunInfo(run_id, experiment_id, "", status, 0, 0, "active", artifacts), RunData(tags=tags[run_id]))
            for run_id, status, artifacts in runs
        ]
