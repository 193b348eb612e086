"""Creates and upgrades a SQLite store, whole or not at all.

MLflow's migrations are not transactional. So they run on a draft, which SQLite then copies over the store in one
transaction.
"""

import contextlib
import logging
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from itsqp_exp.tracking.mlflow_internals import REVISIONS, known_revisions, migrate

log = logging.getLogger(__name__)


def _connect(path: Path | str) -> contextlib.closing[sqlite3.Connection]:
    return contextlib.closing(sqlite3.connect(path))


def _draft() -> contextlib.closing[sqlite3.Connection]:
    # A database without a name never waits for the disk, and vanishes with its process.
    return _connect("")


def _tables(connection: sqlite3.Connection) -> set[str]:
    query = "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%'"
    return {name for (name,) in connection.execute(query)}


def _revision(connection: sqlite3.Connection) -> str | None:
    if REVISIONS not in _tables(connection):
        return None
    return next((revision for (revision,) in connection.execute(f"SELECT version_num FROM {REVISIONS}")), None)


@contextlib.contextmanager
def _alone_with(path: Path) -> Iterator[sqlite3.Connection]:
    """A connection that keeps all others out, so that no note is written between reading and replacing the store."""
    with _connect(path) as store:
        store.execute("BEGIN EXCLUSIVE")  # Waits for writers; in the mode below, two waiters would deadlock.
        store.execute("PRAGMA locking_mode = EXCLUSIVE")
        store.commit()
        yield store


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _copy_rows(source: sqlite3.Connection, target: sqlite3.Connection) -> None:
    """Copy the columns that both schemas have."""
    for table in (_tables(source) & _tables(target)) - {REVISIONS}:
        old, new = (
            {name for (name,) in side.execute("SELECT name FROM pragma_table_info(?)", (table,))}
            for side in (source, target)
        )
        if shared := [_quoted(name) for name in old & new]:
            columns, slots = ", ".join(shared), ", ".join("?" * len(shared))
            rows = source.execute(f"SELECT {columns} FROM {_quoted(table)}")
            target.executemany(f"INSERT OR IGNORE INTO {_quoted(table)} ({columns}) VALUES ({slots})", rows)
    target.commit()


def _rebuild(store: sqlite3.Connection, path: Path) -> None:
    """For a store that MLflow cannot migrate, such as one whose upgrade by `mlflow db upgrade` was killed."""
    spare = path.with_name(f"{path.name}.{_revision(store)}.bak")
    with _connect(spare) as copy:
        store.backup(copy)
    with _draft() as draft:
        migrate(draft, is_empty=True)
        _copy_rows(store, draft)
        draft.backup(store)
    log.warning("MLflow could not upgrade %s, so its rows were copied to a new store. The old one is %s.", path, spare)


def create(path: Path) -> bool:
    """Give a missing or empty file MLflow's schema. Returns whether it did."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with _connect(path) as store:
        if _tables(store):
            return False
    with _draft() as draft:
        migrate(draft, is_empty=True)
        with _alone_with(path) as store:
            if not _tables(store):  # Another output folder may share the file.
                draft.backup(store)
    return True


def upgrade(path: Path) -> None:
    """Bring the store of an older MLflow up to the installed one. That of a newer MLflow is left as it is."""
    with _connect(path) as store:
        if _revision(store) not in known_revisions()[1:]:
            return
    log.info("Upgrading %s for this version of MLflow.", path)
    with _alone_with(path) as store, _draft() as draft:
        store.backup(draft)
        try:
            migrate(draft, is_empty=False)
        except Exception:  # A migration can raise anything.
            _rebuild(store, path)
        else:
            draft.backup(store)
