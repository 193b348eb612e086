"""Real MLflow stores: those of earlier versions, those named by a URI, and a server on PostgreSQL.

data/tracked holds two jobs and their embedded store, written by itsqp_exp 0.1.0 under two versions of MLflow. Both
runs then got a note and a tag, and one a new name. data/format_3 holds two jobs of that format and their store, in
which each run has a note.
"""

import base64
import contextlib
import gzip
import http.server
import io
import os
import re
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import pandas as pd
import pytest
import requests

from itsqp_exp import load_results, sweep
from itsqp_exp.errors import InputError
from itsqp_exp.tracking.__main__ import main
from itsqp_exp.tracking.sync import Tracker, describe_failure, resolve_uri
from tests.helpers import (
    ROOT,
    SMALL,
    assert_one_finished_run_per_job,
    client_and_runs,
    command,
    free_port,
    require,
    run,
    started,
    wait_for,
)
from tests.tracking.test_tracking import TRACKING, over_seeds, run_of, write_job

TRACKED = ROOT / "tests" / "data" / "tracked"
PASSWORD, ANY_PART_OF_IT = "hunt/er@two #x?", "hunt|er(@|%40)two"


def sql(outputs, statement):
    with contextlib.closing(sqlite3.connect(outputs / "mlflow.db")) as store, store:
        return store.execute(statement).fetchall()


def released(tmp_path, mlflow, folder=TRACKED):
    outputs = tmp_path / "outputs"
    shutil.copytree(folder / "results", outputs / "results")
    with contextlib.closing(sqlite3.connect(outputs / "mlflow.db")) as store:
        store.execute("PRAGMA synchronous = OFF")
        store.executescript(gzip.decompress((folder / f"mlflow-{mlflow}.sql.gz").read_bytes()).decode())
    return outputs


def assert_opens_whole(outputs):
    ids = {run_id for (run_id,) in sql(outputs, "SELECT run_uuid FROM runs")}
    history = set(sql(outputs, "SELECT run_uuid, key, value, step FROM metrics"))
    tracker = Tracker(outputs)
    assert (tracker.sync(), tracker.rejected) == (0, set())
    client, runs = client_and_runs(outputs)
    assert {found.info.run_id for found in runs} == ids
    assert history < set(sql(outputs, "SELECT run_uuid, key, value, step FROM metrics"))
    name = "itsqp noise=0.01 beta=0.001 seed=0 HS28+HS6 iterations=10 study=one"
    assert {found.info.run_name for found in runs} == {name, "my favourite"}
    for found in runs:
        kept = {"mlflow.note.content": "Seen by me", "verdict": "keep", "superseded": "false"}
        assert kept.items() <= found.data.tags.items()
        assert (found.data.metrics["noise"], found.data.params["finish"]) == (0.01, "own")
        assert "curves.html" in [file.path for file in client.list_artifacts(found.info.run_id)]
    assert "mlflow.sharedViewState.itsqp" in client.get_experiment(tracker.experiment_id).tags
    assert len(over_seeds(tracker)) == 2


def test_store_of_the_first_release_gains_everything_in_place(tmp_path):
    assert_opens_whole(released(tmp_path, "3.18.2"))


@pytest.mark.slow
def test_folder_of_the_first_release_takes_jobs_with_limits_beside_its_own(tmp_path):
    outputs = released(tmp_path, "3.18.2")
    files = {path: path.read_bytes() for path in outputs.rglob("*.parquet")}
    old = load_results(outputs)
    sweep(problems=["HS21", "HS71"], iterations=10, compiled=False, n_jobs=1, report=True, output_dir=outputs)
    table = load_results(outputs)
    assert table[table.study != "default"].reset_index(drop=True).equals(old)
    assert sorted(table.bounds) == [0] * len(old) + [2, 4]
    assert all(path.read_bytes() == content for path, content in files.items())
    assert_one_finished_run_per_job(outputs)
    assert all(name in (outputs / "figures" / "report.html").read_text() for name in ("HS28", "HS71"))
    listed = [pd.read_csv(path).problem for path in (outputs / "figures").glob("problems*.csv")]
    assert set(pd.concat(listed)) == {"HS6", "HS21", "HS28", "HS71"}


def test_store_of_format_3_keeps_its_runs_and_takes_a_job_with_an_algorithm(tmp_path):
    outputs = released(tmp_path, "3.18.2", TRACKED.with_name("format_3"))
    queries = [
        "SELECT run_uuid, name, status FROM runs",
        *(f"SELECT * FROM {t}" for t in ("metrics", "params", "tags")),
    ]
    before = [set(sql(outputs, query)) for query in queries]
    tracker = Tracker(outputs)
    assert (tracker.sync(), tracker.rejected) == (0, set())
    assert [set(sql(outputs, query)) for query in queries] == before
    assert [found.data.tags["mlflow.note.content"] for found in client_and_runs(outputs)[1]] == ["Seen by me"] * 2

    assert tracker.sync([write_job(outputs, [{"algorithm": "mine"}])]) == 1
    assert_one_finished_run_per_job(outputs)
    tables = [pd.read_csv(path, keep_default_na=False) for path in (outputs / "artifacts").rglob("problems.csv")]
    assert sorted(list(table.algorithm) for table in tables) == [["", ""], ["", ""], ["mine"]]


KILLED_IN_A_MIGRATION = """
import os, signal, sqlalchemy
from itsqp_exp.tracking.sync import Tracker

@sqlalchemy.event.listens_for(sqlalchemy.Engine, "after_cursor_execute")
def kill(connection, cursor, statement, *_, seen=[]):
    seen += [statement] * statement.startswith("UPDATE alembic_version")
    if len(seen) == 5:
        os.kill(os.getpid(), signal.SIGKILL)

Tracker("outputs")
"""


@pytest.mark.slow
def test_store_of_an_older_mlflow_is_upgraded_and_survives_a_kill(tmp_path):
    outputs = released(tmp_path, "3.1.4")
    before = (outputs / "mlflow.db").read_bytes()
    assert subprocess.run([sys.executable, "-c", KILLED_IN_A_MIGRATION], cwd=tmp_path).returncode == -signal.SIGKILL
    assert (outputs / "mlflow.db").read_bytes() == before
    assert_opens_whole(outputs)
    assert not list(outputs.glob("*.bak"))


def test_store_that_mlflow_cannot_migrate_is_rebuilt(tmp_path):
    outputs = released(tmp_path, "3.1.4")
    sql(outputs, "CREATE TABLE webhooks (half_made TEXT)")  # As a kill in MLflow's own upgrade leaves it.
    assert_opens_whole(outputs)
    assert len(list(outputs.glob("mlflow.db.*.bak"))) == 1


def test_store_of_a_newer_mlflow_is_untouched_and_gets_true_advice(tmp_path):
    outputs = released(tmp_path, "3.18.2")
    sql(outputs, "UPDATE alembic_version SET version_num = 'f00f00f00f00'")
    before = (outputs / "mlflow.db").read_bytes()
    with pytest.raises(InputError, match=r"newer MLflow.*pip install --upgrade mlflow"):
        main(["sync", f"output_dir={outputs}"])
    assert (outputs / "mlflow.db").read_bytes() == before


@pytest.mark.slow
def test_broken_store_can_be_deleted_and_remade_in_one_process(tmp_path):
    outputs = released(tmp_path, "3.18.2")
    Tracker(outputs).sync()
    (outputs / "mlflow.db").write_bytes(b"broken" * 1000)
    with pytest.raises(InputError, match="Delete"):
        main(["sync", f"output_dir={outputs}"])
    (outputs / "mlflow.db").unlink()
    assert Tracker(outputs).sync() == 2
    assert len(sql(outputs, "SELECT * FROM tags WHERE key = 'itsqp.job_id'")) == 2


def test_uris_mean_what_was_typed(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    for typed, meant in {
        "sqlite:///~/mine.db": f"sqlite:///{tmp_path}/home/mine.db",
        "sqlite:///a/../mine.db?timeout=3": f"sqlite:///{tmp_path}/mine.db?timeout=3",
        "sqlite:///outputs/mlflow.db": resolve_uri(Path("outputs")),
        "postgresql://me@lab:a/b@c@db:5432/runs": "postgresql://me%40lab:a%2Fb%40c@db:5432/runs",
        "postgresql://me:a%2Fb@db/runs?application_name=a@b": "postgresql://me:a%2Fb@db/runs?application_name=a@b",
        "postgresql://db:5432/runs?user=me@lab": "postgresql://db:5432/runs?user=me@lab",
    }.items():
        assert resolve_uri(Path("outputs"), typed) == resolve_uri(Path("outputs"), meant) == meant
    write_job("outputs")
    for slip in ("mine.db", "sqlite://mine.db"):
        with pytest.raises(InputError, match="sqlite:///relative"):
            main(["sync", f"tracking.uri={slip}"])
    with pytest.raises(InputError, match=r"me:\*\*\*@db"):
        main(["sync", "tracking.url=http://me:hunter@db"])


@pytest.fixture(scope="module")
def postgres(tmp_path_factory):
    initdb = Path(
        require(
            shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None), "PostgreSQL"
        )
    )
    as_user, port = {"user": "postgres"} if os.geteuid() == 0 else {}, free_port()
    log = tmp_path_factory.mktemp("postgres") / "log"
    with tempfile.TemporaryDirectory() as folder:
        if as_user:
            shutil.chown(folder, "postgres")
        Path(folder, "password").write_text(PASSWORD)
        options = ["-A", "scram-sha-256", "--pwfile", "password", "-U", "mlflow", "--no-sync", "data"]
        subprocess.run([initdb, *options], cwd=folder, check=True, **as_user)
        server = [initdb.with_name("postgres"), "-D", "data", "-h", "127.0.0.1", "-p", str(port), "-k", folder, "-F"]
        with started(server, folder, log, **as_user) as process:
            wait_for(lambda: "ready to accept" in log.read_text())
            yield f"postgresql+psycopg2://mlflow:{PASSWORD}@127.0.0.1:{port}/postgres"
            process.send_signal(signal.SIGINT)
            process.wait(60)


@contextlib.contextmanager
def gateway(server, rejected):
    """A proxy as a lab would put before its server. It wants the password, and refuses bodies with certain words."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def forward(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if self.headers["Authorization"] != "Basic " + base64.b64encode(f"me:{PASSWORD}".encode()).decode():
                status, content = 401, b"Who are you?"
            elif any(word in body for word in rejected):
                status, content = 413, b"Too large"
            else:
                headers = {"Content-Type": self.headers["Content-Type"]}
                answer = requests.request(self.command, server + self.path, data=body, headers=headers, timeout=60)
                status, content = answer.status_code, answer.content
            self.send_response(status)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_POST = do_PUT = forward

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        try:
            yield f"127.0.0.1:{proxy.server_port}"
        finally:
            proxy.shutdown()


def check_awkward_text_is_stored_as_in_the_embedded_store(folder, server):
    described = {"name": "long " * 60, "config": {"problems": {"size[0]": 1, "size(0)": "a\0b"}}}
    paths = [write_job(folder, metadata=described, seed=seed) for seed in (0, 1)]
    stored = []
    for tracker in (Tracker(folder), Tracker(folder, server, "awkward")):
        assert (tracker.sync(), tracker.rejected) == (2, set())
        first, second = (run_of(tracker, path) for path in paths)
        assert first.info.run_name != second.info.run_name
        curve = tracker.client.get_metric_history(first.info.run_id, "curve/log10_median_kkt")
        stored.append((first.data.to_dictionary(), [(point.step, point.value, point.timestamp) for point in curve]))
    assert stored[0] == stored[1]


def check_a_rejected_job_blocks_no_other(folder, server, capsys):
    rejected = [b"a very large source"]
    sources = {"big.py": rejected[0].decode()}
    paths = [write_job(folder, metadata={"sources": sources}, seed=0), write_job(folder, seed=1)]
    with gateway(server, rejected) as place:
        keys = [f"output_dir={folder}", "tracking.experiment=gated", f"tracking.uri=http://me:{PASSWORD}@{place}"]
        tracker = Tracker(folder, f"http://me:{PASSWORD}@{place}", "gated")
        assert [tracker.sync([path]) for path in paths] == [0, 1]
        assert [run_of(tracker, path).info.status for path in paths] == ["KILLED", "FINISHED"]
        assert main(["sync", *keys]) == 1
        rejected.clear()
        assert main(["ui", *keys]) == 0
        assert run_of(tracker, paths[0]).info.status == "FINISHED"
        with pytest.raises(InputError, match="Check the user name and the password"):
            main(["sync", *keys, f"tracking.uri=http://me:wrong@{place}"])
    printed = "".join(capsys.readouterr())
    assert f"Runs: http://{place}/#" in printed
    assert not re.search(ANY_PART_OF_IT, printed)


def check_sweeps_and_folders_share_it(folder, server):
    sweep = ("-m", *SMALL, f"tracking.uri={server}", "hydra.launcher.n_jobs=1")
    with started(command(*sweep, "seed=0,1"), folder, folder / "other.log") as other:
        run(folder, *sweep, "seed=1,2")
        assert other.wait(600) == 0
    assert_one_finished_run_per_job(folder / "outputs", server)
    assert not (folder / "outputs" / "mlflow.db").exists()
    artifact = f"{server}/get-artifact?path=results.parquet&run_uuid={client_and_runs(server)[1][0].info.run_id}"
    assert len(pd.read_parquet(io.BytesIO(requests.get(artifact, timeout=60).content))) == 3
    for seed in (0, 1):
        write_job(folder / f"machine {seed}", [{"solved": bool(seed)}], seed=seed)
        (tracker := Tracker(folder / f"machine {seed}", server, "two machines")).sync()
    assert {"seeds": 2, "share_solved": 0.5}.items() <= over_seeds(tracker)["mine noise=0.1 beta=1"].metrics.items()


@pytest.mark.slow
def test_server_on_postgresql(postgres, tmp_path, capsys, monkeypatch):
    """One test, so that parallel workers do not each start a server."""
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # `main` would replace the handler of this process.
    wrong = postgres.replace("two", "three")
    with pytest.raises(Exception, match="authentication failed") as refusal:
        Tracker(tmp_path / "served", wrong)
    assert re.search(r"mlflow:\*\*\*@127.*Check the user name", describe_failure(refusal.value, tmp_path, wrong))

    log, environment = tmp_path / "ui.log", {**os.environ, "MLFLOW_TRACKING_URI": postgres}
    ui = command("ui", "output_dir=served", f"port={free_port()}", "tracking.experiment=direct", module=TRACKING)
    with started(ui, tmp_path, log, env=environment) as process:
        server = wait_for(lambda: re.search(r"Runs: (\S+)/#", log.read_text()))[1]
        assert not re.search(ANY_PART_OF_IT, str([child.cmdline() for child in process.children(recursive=True)]))
        check_awkward_text_is_stored_as_in_the_embedded_store(tmp_path / "awkward", server)
        check_a_rejected_job_blocks_no_other(tmp_path / "gated", server, capsys)
        check_sweeps_and_folders_share_it(tmp_path, server)
    for file in tmp_path.rglob("*.log"):
        assert not re.search(ANY_PART_OF_IT, file.read_text()), file
