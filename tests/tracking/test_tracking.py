"""What MLflow's runs hold, in the real embedded store and in a browser."""

import contextlib
import json
import os
import re
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import itsqp_exp
from itsqp_exp import load_results, load_traces
from itsqp_exp.files import digest
from itsqp_exp.results import schema
from itsqp_exp.results.store import Store
from itsqp_exp.tracking.sync import Tracker
from tests.helpers import (
    SMALL,
    answers,
    assert_one_finished_run_per_job,
    browser_page,
    client_and_runs,
    command,
    free_port,
    run,
    started,
    wait_for,
)

TRACKING = "itsqp_exp.tracking"
MARKUP = "</script><img src=x>"
FAILED_SOLVE = {"status": "diverged", "final_kkt": np.inf, "final_infeasibility": np.inf}


def _blank(columns):
    return {
        name: "" if kind == pa.string() else pa.scalar(0).cast(kind).as_py()
        for name, kind in columns.items()
        if name != "x"
    }


def write_job(outputs, solves=({},), metadata=None, **keys):
    """A result file with the given rows. At iteration k, problem i has KKT error 10^-i / (k + 1) and x = (k, -k)."""
    job = _blank(schema.JOB_COLUMNS) | {"study": "default", "solver": "mine", "noise": 0.1, "beta": 1.0}
    job |= {"finish": "own", "method_version": "aaaaaaaa11", "problems_version": "cccccccc33"} | keys
    job["job_id"] = digest(job)
    usual = _blank(schema.SOLVE_COLUMNS) | {"n": 2, "status": "budget", "final_kkt": 1.0, "kkt_target": 1e-3}
    rows = [usual | {"problem": f"P{i}"} | solve for i, solve in enumerate(solves)]
    k = np.arange(1000)
    trace = {name: np.zeros(k.size) for name in schema.TRACE_COLUMNS} | {"iteration": k, "x": np.c_[k, -k] * 1.0}
    traces = {
        row["problem"]: trace | {"kkt": 10.0**-i / (k + 1)} for i, row in enumerate(rows) if row["status"] != "error"
    }
    name = "{solver} noise={noise:g} beta={beta:g} seed={seed}".format(**job)
    config = {key: job[key] for key in ("study", "solver", "noise", "beta", "seed")}
    described = {"name": name, "config": config, "versions": {}, "started": 1.0} | (metadata or {})
    return Store(outputs).write(job, rows, traces, described)


def run_of(tracker, path):
    (found,) = tracker.runs(path.stem)[path.stem]
    return found


def over_seeds(tracker):
    return {run.info.run_name: run.data for run in tracker.client.search_runs([tracker.summaries().experiment.id])}


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("swept")
    keys = {"problems": ["HS6", "HS28", "BT11"], "iterations": 200, "beta": [1e-3, 100], "study": "it's <b>"}
    itsqp_exp.sweep(output_dir=folder / "outputs", n_jobs=1, **keys)
    return folder


@pytest.fixture
def moved(swept, tmp_path):
    return shutil.copytree(swept / "outputs", tmp_path / "new place é" / "outputs")


def test_run_holds_the_jobs_parameters_metrics_curves_and_files(swept, tmp_path):
    client, runs = client_and_runs(swept / "outputs")
    calm, wild = sorted(runs, key=lambda found: found.data.metrics["beta"])
    assert calm.info.run_name.startswith("itsqp noise=0.01 beta=0.001 seed=0 BT11+HS28+HS6")
    assert {"solver": "itsqp", "solver.omega": "10000.0", "study": "it's <b>"}.items() <= calm.data.params.items()
    assert calm.data.tags["version.numpy"] == np.__version__
    rows = load_results(swept / "outputs").query("beta < 1")
    assert calm.data.metrics["best_kkt_median"] == rows.best_kkt.median()
    assert calm.data.metrics["log10_best_kkt_median"] == pytest.approx(np.log10(rows.best_kkt.median()), abs=1e-3)
    curve = client.get_metric_history(calm.info.run_id, "curve/log10_median_kkt")
    assert (curve[-1].step, 10 ** curve[-1].value) == (200, pytest.approx(rows.final_kkt.median()))
    assert calm.data.metrics["curve/log10_median_kkt"] == curve[-1].value
    assert wild.data.metrics["share_diverged"] > 0
    assert max(map(abs, wild.data.metrics.values())) < 1e300
    folder = Path(client.download_artifacts(calm.info.run_id, "", str(tmp_path)))
    assert list(pd.read_csv(folder / "problems.csv").problem) == ["HS6", "HS28", "BT11"]
    assert len(pd.read_parquet(folder / "traces.parquet")) == len(load_traces(swept / "outputs", rows.job_id.iloc[0]))


def test_sync_repairs_a_moved_and_merged_folder(moved, tmp_path):
    write_job(tmp_path / "other")
    shutil.copytree(tmp_path / "other" / "results", moved / "results", dirs_exist_ok=True)
    shutil.rmtree(moved / "artifacts")
    with contextlib.closing(sqlite3.connect(moved / "mlflow.db")) as connection, connection:
        connection.execute("UPDATE runs SET status = 'RUNNING' WHERE name LIKE '%beta=100%'")  # As a kill leaves it.
    assert Tracker(moved).sync() == 2
    assert_one_finished_run_per_job(moved)
    for name in ("traces.parquet", "curves.html"):
        assert len(list((moved / "artifacts").rglob(name))) == 3
    assert Tracker(moved).sync() == 0


def test_rerun_replaces_its_run_and_keeps_its_note(moved):
    tracker, path = Tracker(moved), write_job(moved)
    tracker.sync([path])
    tracker.client.set_tag(run_of(tracker, path).info.run_id, "mlflow.note.content", "odd")
    assert tracker.sync([write_job(moved, [{"solved": True}])]) == 1
    assert_one_finished_run_per_job(moved)
    found = run_of(tracker, path).data
    assert (found.metrics["share_solved"], found.tags["mlflow.note.content"]) == (1, "odd")


def test_failures_rank_last_and_count_over_seeds(moved):
    tracker = Tracker(moved)
    lucky = write_job(moved, [{"solved": True, "final_kkt": 1e-9}] * 3, seed=0)
    tracker.sync()
    assert over_seeds(tracker)["mine noise=0.1 beta=1"].metrics["log10_final_kkt_median"] == -9
    sweep = Tracker(moved)
    for seed in (1, 2):
        sweep.sync([failed := write_job(moved, [FAILED_SOLVE] * 3, seed=seed)])
    pooled = over_seeds(tracker)["mine noise=0.1 beta=1"].metrics
    assert {"seeds": 3, "share_solved": 1 / 3, "log10_final_kkt_median": 20}.items() <= pooled.items()
    condition, order = "metrics.noise > 0.01 and metrics.log10_final_kkt_median > -99", "metrics.log10_final_kkt_median"
    ranked = tracker.client.search_runs([tracker.experiment_id], condition, order_by=[order])
    assert [found.data.metrics["share_failed"] for found in ranked] == [0, 1, 1]
    for path in (lucky, failed):
        tracker.client.delete_run(run_of(tracker, path).info.run_id)
        path.unlink()
    tracker.sync()
    assert over_seeds(tracker)["mine noise=0.1 beta=1"].metrics["seeds"] == 1


def test_only_a_raise_or_a_refusal_of_everything_fails_a_run(moved):
    refusal = {"status": "error", "refused": True, "message": "m > n"}
    error = {"status": "error", "message": "IndexError: 3", "traceback": 'File "mine.py", line 7\n'}
    paths = [write_job(moved, solves, seed=i) for i, solves in enumerate([[{}, refusal], [refusal], [{}, error]])]
    tracker = Tracker(moved)
    tracker.sync(paths)
    runs = [run_of(tracker, path) for path in paths]
    assert [found.info.status for found in runs] == ["FINISHED", "FAILED", "FAILED"]
    assert [found.data.metrics["share_failed"] for found in runs] == [0, 0, 0.5]
    text = Path(tracker.client.download_artifacts(runs[2].info.run_id, "errors.txt")).read_text()
    assert text == 'P1: IndexError: 3\nFile "mine.py", line 7\n'


def test_sources_stay_in_their_folder_and_commits_are_tags(moved, tmp_path):
    names = ["mine.py", "pkg/util.py", "../../mine.py", str(tmp_path / "out.py"), "pkg", "page.html", "é" * 300, ".."]
    git = {"itsqp_exp": {"commit": "a" * 40, "dirty": False}, "method": {"commit": "b" * 40, "dirty": True}}
    path = write_job(moved, metadata={"sources": {name: f"# {name}" for name in names}, "git": git})
    tracker = Tracker(moved)
    tracker.sync([path])
    found = run_of(tracker, path)
    folder = moved / "artifacts" / found.info.run_id / "artifacts" / "source"
    files = {file: file.read_text() for file in folder.rglob("*") if file.is_file()}
    assert sorted(files.values()) == sorted(f"# {name}" for name in names)
    assert {file.suffix for file in files} == {".py", ".txt"}
    assert files[folder / "pkg" / "util.py"] == "# pkg/util.py"
    commits = {"mlflow.source.git.commit": "b" * 40, "git.itsqp_exp.commit": "a" * 40, "git.method.dirty": "true"}
    assert commits.items() <= found.data.tags.items()


def test_a_sweeps_own_syncs_mark_superseded_runs_and_unmark_them(moved):
    store, tracker = Store(moved), Tracker(moved)
    before = [write_job(moved, seed=seed) for seed in (0, 1)]
    tracker.sync()

    def assert_marked(expected):
        current = load_results(moved, all_versions=True).groupby("job_id").current.all()
        runs = {job_id: found for job_id, (found,) in tracker.runs().items()}
        assert {job_id for job_id in runs if runs[job_id].data.tags["superseded"] == "true"} == set(expected)
        assert set(current.index[~current]) == set(expected)
        names = {job_id: found.info.run_name for job_id, found in runs.items()}
        assert {job_id: name for job_id, name in names.items() if "superseded" in name} == expected
        assert len(set(names.values())) == len(names)

    store.mark_current("solver:mine", "bbbbbbbb22")
    sweep = Tracker(moved)
    sweep.sync([])
    sweep.sync([edited := write_job(moved, method_version="bbbbbbbb22")])
    old = "[superseded method aaaaaaaa] mine noise=0.1 beta=1"
    assert_marked({path.stem: f"{old} seed={seed}" for seed, path in enumerate(before)})
    assert over_seeds(tracker)[old].metrics["seeds"] == 2
    store.mark_current("solver:mine", "aaaaaaaa11")
    Tracker(moved).sync(before[:1])
    assert_marked({edited.stem: "[superseded method bbbbbbbb] mine noise=0.1 beta=1 seed=0"})
    assert over_seeds(tracker)["mine noise=0.1 beta=1"].metrics["seeds"] == 2
    Tracker(moved).sync([write_job(moved, study="another")])  # Has the name of one that is logged already.
    assert_marked({edited.stem: "[superseded method bbbbbbbb] mine noise=0.1 beta=1 seed=0"})


def test_a_view_that_a_person_changed_is_kept(moved):
    tracker, key = Tracker(moved), "mlflow.sharedViewState.itsqp"
    saved = json.loads(tracker.client.get_experiment(tracker.experiment_id).tags[key])
    for later, expected in ((0, saved["state"]), (1, "{}")):
        changed = saved | {"state": "{}", "updatedAt": saved["createdAt"] + later}
        tracker.client.set_experiment_tag(tracker.experiment_id, key, json.dumps(changed))
        Tracker(moved)
        assert json.loads(tracker.client.get_experiment(tracker.experiment_id).tags[key])["state"] == expected


@pytest.mark.slow
def test_results_are_written_while_mlflow_is_locked_or_down(moved):
    with contextlib.closing(sqlite3.connect(moved / "mlflow.db")) as connection:
        connection.execute("BEGIN EXCLUSIVE")
        assert "make sync" in run(moved.parent, *SMALL, "seed=1")
    down = {**os.environ, "MLFLOW_TRACKING_URI": f"http://me:sec/r@et@127.0.0.1:{free_port()}"}
    text = run(moved.parent, *SMALL, "seed=2", env=down)
    assert "make sync" in text
    assert not re.search("sec(/|%2F)|r(@|%40)et", text)
    assert Tracker(moved).sync() == 2


SOLVED_BY_BETA = (2, 5, 1, 4, 3)


def column(page, name):
    """The cells of a column of the table of runs, from the top."""
    cells = page.locator(f'.ag-cell[col-id="{name}"]').evaluate_all(
        "cells => cells.map(cell => [Number(cell.parentElement.getAttribute('row-index')), cell.innerText.trim()])"
    )
    return [text for _, text in sorted(cells)]


@pytest.mark.slow
def test_ui_links_answer_which_did_best_what_the_iterates_did_and_what_ran(tmp_path):
    outputs, log, port = tmp_path / "outputs", tmp_path / "log", free_port()
    solved, described = {"solved": True, "final_kkt": 1e-7}, {"sources": {"mine.py": "def step(): return 'my step'"}}
    write_job(outputs, [solved] * 4, method_version="superseded")
    for seed in (0, 1):
        write_job(outputs, [solved] * 3 + [{"problem": MARKUP}], described, seed=seed)
        write_job(outputs, [FAILED_SOLVE if seed else solved] * 4, solver="lucky", seed=seed)
    for beta, count in enumerate(SOLVED_BY_BETA, 1):  # In an order that neither names nor times share.
        write_job(outputs, [solved] * count + [{}] * (8 - count), noise=1e-5, beta=float(beta))
    low_noise = [f"{count / 8:g}" for count in sorted(SOLVED_BY_BETA, reverse=True)]
    shares = "metrics.`share_solved`"
    ui = command("ui", f"port={port}", "tracking.uri=sqlite:///mine.db", module=TRACKING)
    with browser_page() as page, started(ui, tmp_path, log) as process:
        links = wait_for(lambda: re.search(r"Runs: (\S+)\nOver seeds: (\S+)\n", log.read_text()))
        page.goto(links[1])
        wait_for(lambda: column(page, shares) == ["1", "0.75", "0.75", *low_noise, "0"], 90)
        assert column(page, "metrics.`log10_final_kkt_median`")[::8] == ["-7", "20"]
        name = page.get_by_text("lucky noise=0.1 beta=1 seed=0")
        assert name.evaluate("link => link.closest('.ag-cell').clientWidth") > 400
        page.get_by_test_id("search-box").fill("metrics.noise < 0.01")
        page.keyboard.press("Enter")
        wait_for(lambda: column(page, shares) == low_noise, 90)

        page.goto(links[2])
        for shown, view, expected in (
            ("Over seeds, best first", "Noise 1e-05", low_noise),
            ("Noise 1e-05", "Noise 0.1", ["0.75", "0.5"]),
        ):
            page.get_by_role("button", name=shown).click()
            page.get_by_text(view, exact=True).click()
            wait_for(lambda expected=expected: column(page, shares) == expected, 90)
        page.get_by_text("mine noise=0.1 beta=1").click()
        page.goto(links[2].partition("#")[0] + page.get_by_text("The run of each seed").get_attribute("href"))

        page.get_by_text("mine noise=0.1 beta=1 seed=1").click()
        page.get_by_role("tab", name="Artifacts").click()
        page.get_by_text("curves.html").first.click()
        frame = page.frame_locator("iframe")
        frame.get_by_label("Problem").select_option(label=f"{MARKUP} (budget, not solved)")
        for panel, first, last in (("KKT error", "1.0e-3", "1.0e-6"), ("Variables", "about 0.00", "about -999")):
            points = frame.get_by_role("img", name=panel).locator("circle").all_text_contents()
            assert (points[0], points[-1]) == (f"iteration 0: {first}", f"iteration 999: {last}")
            assert len(points) < 1000
        page.get_by_text("problems.csv").first.click()
        page.get_by_text(MARKUP, exact=True).first.wait_for()
        page.get_by_text("source", exact=True).click()
        page.get_by_text("mine.py").first.click()
        page.get_by_text("my step").wait_for()
        process.terminate()
        assert process.wait(60) == 0
        wait_for(lambda: not answers(port), 60)
    assert list(tmp_path.rglob("*.db")) == [tmp_path / "mine.db"]
