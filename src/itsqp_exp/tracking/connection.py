"""Opens an MLflow client that fails quickly and prints nothing."""

from __future__ import annotations

import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING

from itsqp_exp.tracking import address, database, mlflow_internals
from itsqp_exp.tracking.mlflow_internals import keep_journal

if TYPE_CHECKING:
    from mlflow import MlflowClient

CONNECT_SECONDS = 30


def _configure_mlflow() -> None:
    # MLflow's defaults would spend minutes on a server that is down.
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "1")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", str(CONNECT_SECONDS))
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    # It would print a link to every run, with the server's password in it.
    os.environ["MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT"] = "true"
    import mlflow  # noqa: F401  # Sets up its loggers, which would undo the levels below.

    logging.getLogger("mlflow").setLevel(logging.ERROR)
    logging.getLogger(mlflow_internals.MIGRATION_LOGGER).setLevel(logging.CRITICAL)  # It logs what it raises.


def _try_once(uri: str) -> None:
    """MLflow would try a database that is down, or a wrong password, for nearly two minutes."""
    from sqlalchemy import NullPool, create_engine

    options = {"connect_timeout": CONNECT_SECONDS} if "psycopg" in uri.partition(":")[0] else {}
    create_engine(uri, poolclass=NullPool, connect_args=options).connect().close()


def connect(output_dir: Path, uri: str) -> MlflowClient:
    """A client for a resolved URI. Only the embedded store is upgraded: another may be shared with an older MLflow."""
    address.check_uri(uri)
    _configure_mlflow()
    from mlflow import MlflowClient
    from sqlalchemy import event

    path, embedded = address.sqlite_file(uri), uri == address.embedded_uri(output_dir)
    if path is None:
        if address.is_database(uri):
            _try_once(uri)
        return MlflowClient(uri)
    if not database.create(path) and embedded:
        database.upgrade(path)
    client = MlflowClient(uri)
    engine = mlflow_internals.engine_of(client)
    # MLflow keeps its connections for the life of the process, in which a notebook may delete and remake the file.
    engine.dispose()
    if embedded:
        mlflow_internals.relocate(path, artifact_root(output_dir))
        if not event.contains(engine, "connect", keep_journal):
            event.listen(engine, "connect", keep_journal)
    return client


def artifact_root(output_dir: Path) -> str:
    return (output_dir / "artifacts").absolute().as_uri()
