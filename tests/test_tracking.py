"""Real MLflow: the embedded store, the UI in a browser, and a server on PostgreSQL."""

import contextlib
import io
import os
import re
import shutil
import sqlite3
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import requests
from helpers import (
    SMALL,
    UNTRACKED,
    answers,
    assert_one_finished_run_per_job,
    browser_page,
    client_and_runs,
    command,
    free_port,
    require,
    run,
    started,
    wait_for,
)

from itsqp_exp import load_results, load_traces
from itsqp_exp.tracking.sync import Tracker

TRACKING = "itsqp_exp.tracking"


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("swept")
    run(folder, "-m", *SMALL, "beta=1e-3,100", "hydra.launcher.n_jobs=1", 'study="it\'s <b>"')
    return folder


@pytest.fixture
def moved(swept, tmp_path):
    return shutil.copytree(swept / "outputs", tmp_path / "new place é" / "outputs")


def test_run_holds_the_jobs_parameters_metrics_curves_and_files(swept, tmp_path):
    client, runs = client_and_runs(swept / "outputs")
    calm, wild = sorted(runs, key=lambda found: found.info.run_name)
    assert calm.info.run_name == "itsqp noise=0.01 beta=0.001 seed=0 BT11+HS28+HS6 iterations=200"
    assert {"solver": "itsqp", "solver.omega": "10000.0", "study": "it's <b>"}.items() <= calm.data.params.items()
    assert calm.data.tags["version.numpy"] == np.__version__
    rows = load_results(swept / "outputs").query("beta < 1")
    assert calm.data.metrics["best_kkt_median"] == rows.best_kkt.median()
    curve = client.get_metric_history(calm.info.run_id, "curve/log10_median_kkt")
    assert (curve[-1].step, 10 ** curve[-1].value) == (200, pytest.approx(rows.final_kkt.median()))
    assert wild.data.metrics["share_diverged"] > 0
    assert max(map(abs, wild.data.metrics.values())) < 1e300
    folder = Path(client.download_artifacts(calm.info.run_id, "", str(tmp_path)))
    assert list(pd.read_csv(folder / "problems.csv").problem) == ["HS6", "HS28", "BT11"]
    assert len(pd.read_parquet(folder / "traces.parquet")) == len(load_traces(swept / "outputs", rows.job_id.iloc[0]))


def test_sync_repairs_a_moved_and_merged_folder(moved, tmp_path):
    run(tmp_path, *SMALL, "seed=7", UNTRACKED)
    shutil.copytree(tmp_path / "outputs" / "results", moved / "results", dirs_exist_ok=True)
    shutil.rmtree(moved / "artifacts")
    with contextlib.closing(sqlite3.connect(moved / "mlflow.db")) as connection, connection:
        connection.execute("UPDATE runs SET status = 'RUNNING' WHERE name LIKE '%beta=100%'")  # As a kill leaves it.
    assert "3 jobs, 2 of them newly logged" in run(moved.parent, "sync", module=TRACKING)
    assert_one_finished_run_per_job(moved)
    client, runs = client_and_runs(moved)
    assert all(len(client.list_artifacts(found.info.run_id)) == 3 for found in runs)
    assert len(list((moved / "artifacts").rglob("traces.parquet"))) == 3
    assert Tracker(moved).sync() == 0


def test_forced_rerun_replaces_its_run(moved):
    run(moved.parent, *SMALL, 'study="it\'s <b>"', "force=true")
    assert_one_finished_run_per_job(moved)


def test_results_are_written_while_mlflow_is_locked_down_or_broken(moved):
    with contextlib.closing(sqlite3.connect(moved / "mlflow.db")) as connection:
        connection.execute("BEGIN EXCLUSIVE")
        assert "make sync" in run(moved.parent, *SMALL, "seed=1")
    down = {**os.environ, "MLFLOW_TRACKING_URI": f"http://me:secret@127.0.0.1:{free_port()}"}
    text = run(moved.parent, *SMALL, "seed=2", env=down)
    assert "make sync" in text
    assert "secret" not in text
    (moved / "mlflow.db").write_bytes(b"broken" * 1000)
    assert "Delete" in run(moved.parent, "sync", module=TRACKING, code=2)
    (moved / "mlflow.db").unlink()
    assert "4 of them newly logged" in run(moved.parent, "sync", module=TRACKING)


def test_ui_link_lands_on_the_table_of_runs(moved, tmp_path):
    log, port = tmp_path / "log", free_port()
    with browser_page() as page, started(command("ui", f"port={port}", module=TRACKING), moved.parent, log) as process:
        page.goto(wait_for(lambda: re.search(r"Runs: (\S+)\n", log.read_text()))[1])
        page.get_by_text("itsqp noise=0.01 beta=100 ").first.wait_for()
        page.get_by_text("itsqp noise=0.01 beta=0.001").first.click()
        page.get_by_text("share_solved").first.wait_for()
        page.get_by_role("tab", name="Artifacts").click()
        page.get_by_text("problems.csv").first.click()
        page.get_by_text("BT11", exact=True).first.wait_for()
        process.terminate()
        assert process.wait(60) == 0
        wait_for(lambda: not answers(port), 60)


@pytest.fixture
def postgres(tmp_path):
    initdb = Path(
        require(
            shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None), "PostgreSQL"
        )
    )
    as_user, port = {"user": "postgres"} if os.geteuid() == 0 else {}, free_port()
    with tempfile.TemporaryDirectory() as folder:
        if as_user:
            shutil.chown(folder, "postgres")
        subprocess.run([initdb, "-A", "trust", "-U", "mlflow", "--no-sync", "data"], cwd=folder, check=True, **as_user)
        server = [initdb.with_name("postgres"), "-D", "data", "-h", "127.0.0.1", "-p", str(port), "-k", folder, "-F"]
        with started(server, folder, tmp_path / "postgres.log", **as_user) as process:
            wait_for(lambda: "ready to accept" in (tmp_path / "postgres.log").read_text())
            yield f"postgresql+psycopg2://mlflow@127.0.0.1:{port}/postgres"
            process.send_signal(2)
            process.wait(60)


def test_parallel_sweeps_share_a_server_on_postgresql(postgres, tmp_path):
    port = free_port()
    server = command(
        "server",
        "--backend-store-uri",
        postgres,
        "--host",
        "127.0.0.1",
        "--port",
        port,
        "--workers",
        1,
        module="mlflow",
    )
    with started(
        server, tmp_path, tmp_path / "server.log", env={**os.environ, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    ):
        wait_for(lambda: answers(port))
        uri = f"http://127.0.0.1:{port}"
        sweep = ("-m", *SMALL, f"tracking.uri={uri}", "hydra.launcher.n_jobs=2")
        with started(command(*sweep, "seed=0,1,2"), tmp_path, tmp_path / "log") as other:
            run(tmp_path, *sweep, "seed=2,3,4")
            assert other.wait(600) == 0
        assert_one_finished_run_per_job(tmp_path / "outputs", uri)
        assert not (tmp_path / "outputs" / "mlflow.db").exists()
        artifact = f"{uri}/get-artifact?path=results.parquet&run_uuid={client_and_runs(uri)[1][0].info.run_id}"
        assert len(pd.read_parquet(io.BytesIO(requests.get(artifact, timeout=60).content))) == 3
