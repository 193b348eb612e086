"""Sweeps as real processes: resuming, interruptions, failures and edits."""

import os
import resource
import shutil
import signal
import subprocess

import numpy as np
import pandas as pd
import psutil
import pytest

from itsqp_exp import load_results, load_traces
from itsqp_exp.native.cache import cache_folder
from itsqp_exp.results.store import read_job
from tests.helpers import (
    ROOT,
    SMALL,
    UNTRACKED,
    assert_one_finished_run_per_job,
    assert_same_numbers,
    command,
    finishing_times,
    free_port,
    run,
    started,
    wait_for,
)

pytestmark = pytest.mark.slow
SWEEP = ("-m", "problems.names=[HS46,BT11]", "iterations=700000", "early_stop=false", "seed=range(12)")


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uninterrupted")
    run(folder, *SWEEP[:-1], "seed=" + ",".join(map(str, range(11, -1, -1))), "hydra.launcher.n_jobs=1", UNTRACKED)
    return folder / "outputs"


def test_sweep_survives_each_signal_with_the_same_numbers(tmp_path, uninterrupted):
    outputs, log = tmp_path / "outputs", tmp_path / "log"

    def finished():
        return len(list(outputs.glob("results/*.parquet")))

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
        before = finished()
        with started(command(*SWEEP, "hydra.launcher.n_jobs=2"), tmp_path, log) as process:
            wait_for(lambda before=before: finished() > before)
            family = process.children(recursive=True)
            (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)  # Ctrl-C reaches the whole group.
            assert process.wait(60) in (128 + number, -number)
            wait_for(
                lambda family=family: all(not p.is_running() or p.status() == psutil.STATUS_ZOMBIE for p in family), 60
            )
        assert "Traceback" not in log.read_text()
    done, times = finished(), finishing_times(outputs)
    assert done < 12
    assert f"{done} already done" in run(tmp_path, *SWEEP)
    assert times.items() < finishing_times(outputs).items()
    assert_same_numbers(outputs, uninterrupted)
    assert_one_finished_run_per_job(outputs)
    assert not list(outputs.rglob("*.partial"))
    assert not list(outputs.glob(".mlflow-draft*"))


def test_ctrl_c_ends_a_solve_that_would_run_for_minutes(tmp_path):
    arguments = command("problems.names=[ELEC]", "iterations=1000000000", "early_stop=false", UNTRACKED)
    with started(arguments, tmp_path, tmp_path / "log") as process:
        wait_for(lambda: "1 to run" in (tmp_path / "log").read_text())
        spent = process.cpu_times().user
        wait_for(lambda: process.cpu_times().user > spent + 2)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130


def test_two_sweeps_start_together_on_an_empty_folder(tmp_path, uninterrupted):
    with (
        started(command(*SWEEP), tmp_path, tmp_path / "a") as a,
        started(command(*SWEEP), tmp_path, tmp_path / "b") as b,
    ):
        assert (a.wait(600), b.wait(600)) == (0, 0)
    assert "not up to date" not in (tmp_path / "a").read_text() + (tmp_path / "b").read_text()
    assert_same_numbers(tmp_path / "outputs", uninterrupted)
    assert_one_finished_run_per_job(tmp_path / "outputs")


def test_submitit_runs_the_same_sweep(tmp_path, uninterrupted):
    run(tmp_path, *SWEEP, "hydra/launcher=submitit_local", "hydra.sweeper.jobs_per_task=6")
    assert_same_numbers(tmp_path / "outputs", uninterrupted)
    assert_one_finished_run_per_job(tmp_path / "outputs")


def test_damaged_results_are_named_and_recomputed(tmp_path, uninterrupted):
    outputs = shutil.copytree(uninterrupted, tmp_path / "outputs")
    tables, traces = sorted(outputs.glob("results/*.parquet")), sorted(outputs.glob("results/traces/*.parquet"))
    tables[0].write_bytes(tables[0].read_bytes()[:100])
    flipped = bytearray(traces[1].read_bytes())
    flipped[900] ^= 1
    traces[1].write_bytes(flipped)
    traces[2].unlink()
    assert len(load_results(outputs)) == 22
    text = run(tmp_path, *SWEEP, UNTRACKED)
    assert all(str(path) in text for path in (tables[0], traces[1], traces[2]))
    assert "9 already done" in text
    assert_same_numbers(outputs, uninterrupted)
    times = finishing_times(outputs)
    assert {job for job, _ in times.items() - finishing_times(uninterrupted).items()} == {p.stem for p in tables[:3]}
    assert "12 to run" in run(tmp_path, *SWEEP, UNTRACKED, "force=true")
    assert min(finishing_times(outputs).values()) > max(times.values())
    assert_same_numbers(outputs, uninterrupted)


def test_disk_that_takes_no_more_gives_a_message_and_spoils_nothing(tmp_path):
    run(tmp_path, *SMALL, UNTRACKED)
    long = (*SMALL, UNTRACKED, "trace=all", "iterations=5000")
    text = run(
        tmp_path, *long, code=1, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
    )
    assert "The disk is full" in text
    assert len(load_results(tmp_path / "outputs")) == 3
    assert not list(tmp_path.rglob("*.partial"))
    run(tmp_path, *long)
    table = load_results(tmp_path / "outputs").query("trace == 'all'")
    assert len(load_traces(tmp_path / "outputs", table.job_id.iloc[0])) == (table.iterations + 1).sum()


PROBLEMS = """
import numpy as np
from itsqp_exp import Problem

def gradient(x):
    if x[0] < 0.9:
        raise RuntimeError("the simulator crashed")
    return x

def make():
    line = lambda x: x[1:] - {target}, lambda x: np.array([[0.0, 1.0]])
    return [Problem("good", [1, 1], *line, lambda x: x), Problem("=bad", [1, 1], *line, gradient)]
"""


def test_problem_that_raises_costs_one_row_and_an_edit_is_a_new_job(tmp_path):
    arguments = (
        "-m",
        "problems._target_=mine.make",
        "seed=0,1",
        "iterations=300",
        "hydra.launcher.n_jobs=1",
        UNTRACKED,
    )
    (tmp_path / "mine.py").write_text(PROBLEMS.format(target=2))
    text = run(tmp_path, *arguments, code=1, traceback=True)
    assert text.count(f"RuntimeError: the simulator crashed ({tmp_path / 'mine.py'}, line 7)") == 4  # Then, and last.
    assert text.count('raise RuntimeError("the simulator crashed")') == 1
    assert list(load_results(tmp_path / "outputs").status) == ["budget", "error"] * 2
    (tmp_path / "mine.py").write_text(PROBLEMS.format(target=3).replace("< 0.9", "< -9"))
    run(tmp_path, *arguments)
    assert set(load_results(tmp_path / "outputs").status) == {"budget"}
    assert len(load_results(tmp_path / "outputs", all_versions=True)) == 8


def test_own_method_runs_compiled_and_an_edit_never_gets_old_code_or_results(tmp_path):
    own = shutil.copytree(ROOT / "examples" / "own", tmp_path / "own")
    source = (own / "heavy_ball.py").read_text().replace("self.beta *", "FACTOR * self.beta *")
    source = source.replace("import numpy as np", "import numpy as np\nfrom factor import FACTOR")
    (own / "heavy_ball.py").write_text(source)
    arguments, outputs = ("--config-dir", own, "solver=heavy_ball", *SMALL, UNTRACKED), tmp_path / "outputs"

    def errors(*more, factor=1.0):
        (own / "factor.py").write_text(f"FACTOR = {factor}\n")
        shutil.rmtree(own / "__pycache__", ignore_errors=True)
        text = run(tmp_path, *arguments, *more)
        return text, load_results(outputs)

    first = errors()[1]
    assert first.compiled.all()
    text, second = errors(factor=2.0)
    assert "1 to run" in text
    assert len(second) == 3
    assert (second.final_kkt != first.final_kkt).all()
    assert len(load_results(outputs, all_versions=True)) == 6

    (own / "heavy_ball.py").write_text(source + "# Only a comment.\n")
    text, reverted = errors()
    assert "1 already done" in text
    assert list(reverted.job_id) == list(first.job_id)

    (own / "heavy_ball.py").write_text(
        source.replace("g = it.sample(self.g)", "g = np.array(object() and it.sample(self.g))")
    )
    text, plain = errors("beta=2e-3")
    assert "HeavyBall runs uncompiled" in text
    assert "'object'" in text
    assert not plain.compiled.any()
    np.testing.assert_allclose(plain.final_kkt, second.final_kkt, rtol=1e-6)


def test_failure_is_shown_while_its_job_still_runs(tmp_path):
    (tmp_path / "mine.py").write_text(PROBLEMS.format(target=2).replace("gradient)]", "gradient)][::-1]"))
    arguments = command("problems._target_=mine.make", "iterations=1000000000", "early_stop=false", UNTRACKED)
    with started(arguments, tmp_path, tmp_path / "log") as process:
        wait_for(lambda: "line 7, in gradient" in (tmp_path / "log").read_text())
        assert process.poll() is None


def test_debugger_works_in_a_step_and_source_and_commit_are_kept(tmp_path):
    own = shutil.copytree(ROOT / "examples" / "own", tmp_path / "own")
    git = ["git", "-C", own, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for words in ("init -q", "add .", "commit -qm first"):
        subprocess.run([*git, *words.split()], check=True)
    source = (own / "heavy_ball.py").read_text().replace("        newton =", "        breakpoint()\n        newton =")
    (own / "heavy_ball.py").write_text(source)
    arguments = ("solver=heavy_ball", "--config-dir", own, "problems.names=[HS6]", "iterations=1", "compiled=false")
    assert "(Pdb) [-1.2, 1.0]" in run(tmp_path, *arguments, UNTRACKED, input="p it.x.tolist()\nc\n")
    metadata = read_job(*(tmp_path / "outputs" / "results").glob("*.parquet")).metadata
    commit = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()
    assert (metadata["sources"], metadata["git"]["method"]) == (
        {"heavy_ball.py": source},
        {"commit": commit, "dirty": True},
    )


def test_home_folder_swept_options_and_refusals(tmp_path):
    home, work = tmp_path / "home", tmp_path / "work"
    work.mkdir()
    environment = {**os.environ, "HOME": str(home), "ITSQP_CACHE": str(cache_folder("code").parent)}
    common = ("output_dir='~/runs'", "problems.names=[HS6,ARGLALE]", "iterations=20", UNTRACKED)
    run(work, "-m", *common, "solver=ssqp,ssqpl", "solver.sigma=0.2", "hydra.launcher.n_jobs=1", env=environment)
    assert "slsqp refuses ARGLALE" in run(work, "output_dir=~/runs", *common[1:], "solver=slsqp", env=environment)
    assert not list(work.iterdir())
    table = load_results(home / "runs").set_index(["solver", "problem"])
    assert table.solver_options["ssqpl", "HS6"] == '{"sigma": 0.2}'
    assert table.loc[("slsqp", "ARGLALE"), ["status", "refused"]].tolist() == ["error", True]


@pytest.mark.parametrize("typed", [True, False])
def test_launcher_is_used_without_m_and_no_password_is_written(typed, tmp_path):
    uri = f"http://me:se/cr@et@127.0.0.1:{free_port()}"
    (tmp_path / "conf" / "experiment").mkdir(parents=True)
    config = f"# @package _global_\ndefaults:\n  - override /hydra/launcher: submitit_local\ntracking: {{uri: '{uri}'}}"
    (tmp_path / "conf" / "experiment" / "far.yaml").write_text(config)
    keys = ("hydra/launcher=submitit_local", f"tracking.uri={uri}") if typed else ("-cd", "conf", "+experiment=far")
    text = run(tmp_path, *keys, *SMALL)
    assert list(tmp_path.rglob("*_result.pkl"))
    assert len(load_results(tmp_path / "outputs")) == 3
    files = [path.read_bytes() for path in (tmp_path / "outputs").rglob("*") if path.is_file()]
    assert not any(part in content for content in [text.encode(), *files] for part in (b"se/cr", b"@et@"))


def test_wheel_works_from_elsewhere_with_own_configs(tmp_path):
    subprocess.run(command("--wheel", "--outdir", tmp_path, ROOT, module="build"), check=True, capture_output=True)
    site, work = tmp_path / "site", tmp_path / "work"
    subprocess.run(command("install", "--no-deps", "--target", site, *tmp_path.glob("*.whl"), module="pip"), check=True)
    work.mkdir()
    environment = {**os.environ, "PYTHONPATH": str(site), "PYTHONDONTWRITEBYTECODE": "1"}
    before = sorted(site.rglob("*"))
    assert str(site / "itsqp_exp" / "conf") in run(work, "--info", "searchpath", env=environment)
    own = (
        "--config-dir",
        ROOT / "examples" / "own",
        "+experiment=mine",
        "solver=heavy_ball",
        "problems=portfolio",
        "noise=0",
    )
    text = run(work, *own, "iterations=500", env=environment)
    assert set(pd.read_csv(work / "outputs" / "figures" / "summary.csv").solver) == {"heavy_ball"}
    assert "heavy_ball" in (work / "outputs" / "figures" / "report.html").read_text()
    assert "KKT error estimated" in text
    assert load_results(work / "outputs").compiled.all()
    assert sorted(site.rglob("*")) == before
