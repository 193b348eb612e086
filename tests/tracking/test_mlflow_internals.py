"""The private parts of MLflow that the package uses are as it expects."""

import contextlib
import sqlite3

import pytest
from mlflow import MlflowClient
from mlflow.entities import Metric, Param

from itsqp_exp.tracking import database, mlflow_internals
from itsqp_exp.tracking.content import MetricValue
from itsqp_exp.tracking.mlflow_internals import DirectSql
from tests.helpers import private_parts_of


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "mlflow.db"
    with private_parts():
        database.create(path)
    return path


def private_parts():
    return private_parts_of("mlflow", "tracking/mlflow_internals.py")


def test_new_store_has_the_latest_schema_and_its_client_an_engine(path):
    with private_parts(), contextlib.closing(sqlite3.connect(path)) as store:
        mlflow_internals.migrate(store, is_empty=False)
        revisions = store.execute(f"SELECT version_num FROM {mlflow_internals.REVISIONS}").fetchall()
        assert revisions == [(mlflow_internals.known_revisions()[0],)]
        assert mlflow_internals.engine_of(MlflowClient(f"sqlite:///{path}")).url.database == str(path)


def test_direct_sql_writes_and_reads_what_the_client_does(path):
    with private_parts():
        client, direct = MlflowClient(f"sqlite:///{path}"), DirectSql(path)
        assert direct.matches_schema()
        experiment = client.create_experiment("both", "file:///old/artifacts")
        ours, theirs = (client.create_run(experiment, run_name="same").info.run_id for _ in range(2))
        values = [MetricValue("error", 2.0, 5), MetricValue("error", 3.0, 1)]
        direct.log(ours, values, {"beta": "1"}, 7)
        client.log_batch(theirs, [Metric(name, value, 7, step) for name, value, step in values], [Param("beta", "1")])
        assert client.get_run(ours).data.to_dictionary() == client.get_run(theirs).data.to_dictionary()
        histories = [{(m.step, m.value) for m in client.get_metric_history(run, "error")} for run in (ours, theirs)]
        assert histories == [{(5, 2.0), (1, 3.0)}] * 2

        mlflow_internals.relocate(path, "file:///new/artifacts")
        assert client.get_experiment(experiment).artifact_location == "file:///new/artifacts"
        assert client.get_run(ours).info.artifact_uri == f"file:///new/artifacts/{ours}/artifacts"
        quick, full = (
            {run.info.run_id: (run.info.status, run.info.artifact_uri, run.data.tags) for run in runs}
            for runs in (direct.runs_without_metrics(experiment), client.search_runs([experiment]))
        )
        assert quick == full
