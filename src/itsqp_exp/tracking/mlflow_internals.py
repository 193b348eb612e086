"""The two bulk operations on the embedded store, in plain SQL: MLflow makes an object of every row, which is slow."""

import contextlib
import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from itsqp_exp.tracking.content import Point

BUSY_SECONDS = 20  # As long as MLflow waits.
_METRIC_COLUMNS = ("run_uuid", "key", "value", "timestamp", "step", "is_nan")
_COLUMNS = {
    "metrics": _METRIC_COLUMNS,
    "latest_metrics": _METRIC_COLUMNS,
    "params": ("run_uuid", "key", "value"),
    "tags": ("run_uuid", "key", "value"),
}


def keep_journal(connection: Any, _: Any = None) -> None:
    """Much of a commit's time goes on making and deleting the journal. Keeping it is as safe."""
    if connection.execute("PRAGMA journal_mode").fetchone() == ("delete",):
        connection.execute("PRAGMA journal_mode = PERSIST")


class Shortcuts:
    def __init__(self, path: Path) -> None:
        self.path = path

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with contextlib.closing(sqlite3.connect(self.path, BUSY_SECONDS)) as store, store:
            keep_journal(store)
            yield store

    def fit(self) -> bool:
        """Whether the tables are as this module knows them. If a later MLflow changes one, its client does the work."""
        with self._transaction() as store:
            return all(
                {name for (name,) in store.execute("SELECT name FROM pragma_table_info(?)", (table,))} == set(columns)
                for table, columns in _COLUMNS.items()
            )

    def log(self, run_id: str, points: Sequence[Point], parameters: Mapping[str, str], time: int) -> None:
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

    def outlines(self, experiment_id: str) -> list[Any]:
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
