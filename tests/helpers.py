"""Real processes, stores and a browser, for the tests of the pipeline."""

import contextlib
import importlib.metadata
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest

from itsqp_exp import load_results
from itsqp_exp.results.store import Store, read_job

ROOT = Path(__file__).parents[1]
SMALL = ("problems.names=[HS6,HS28,BT11]", "iterations=200")
UNTRACKED = "tracking.enabled=false"


def command(*arguments, module="itsqp_exp"):
    return [sys.executable, "-m", module, *map(str, arguments)]


def run(folder, *arguments, module="itsqp_exp", code=0, traceback=False, **options):
    """Runs in `folder`, and returns all that was printed."""
    done = subprocess.run(
        command(*arguments, module=module), cwd=folder, text=True, capture_output=True, timeout=600, **options
    )
    output = done.stdout + done.stderr
    assert done.returncode == code, output
    assert ("Traceback" in output) == traceback, output
    return output


@contextlib.contextmanager
def started(arguments, folder, log, **options):
    """A process in a group of its own, which is ended, with its children, on leaving."""
    with open(log, "w") as file:
        process = psutil.Popen(arguments, cwd=folder, stdout=file, stderr=file, start_new_session=True, **options)
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, 9)
        process.wait()


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def answers(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def finishing_times(outputs):
    """Of each job, which tell whether it has run again."""
    return {path.stem: read_job(path).metadata["finished"] for path in Store(outputs).paths()}


def assert_same_numbers(first, second):
    tables = [load_results(folder).drop(columns="seconds") for folder in (first, second)]
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def client_and_runs(uri):
    from mlflow import MlflowClient

    client = MlflowClient(uri if isinstance(uri, str) else f"sqlite:///{uri}/mlflow.db")
    return client, client.search_runs([client.get_experiment_by_name("itsqp_exp").experiment_id])


def assert_one_finished_run_per_job(outputs, uri=None):
    runs = client_and_runs(uri or outputs)[1]
    assert sorted(run.data.tags["itsqp.job_id"] for run in runs) == sorted(load_results(outputs, True).job_id.unique())
    assert {run.info.status for run in runs} == {"FINISHED"}


@contextlib.contextmanager
def private_parts_of(library, adapter):
    """Any failure inside is put down to a change in the library."""
    try:
        yield
    except Exception as error:
        pytest.fail(
            f"The private parts of {library} {importlib.metadata.version(library)} are not as {adapter} expects "
            f"({error!r}). Adapt that module, or lower the cap on {library} in pyproject.toml."
        )


def require(program, what):
    """The program's path. Without it a test is skipped, except in CI, which installs it."""
    if not program:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")
    return program


@contextlib.contextmanager
def browser_page():
    from playwright.sync_api import sync_playwright

    path = require(
        shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome"), "Chromium"
    )
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=path, args=["--disable-quic", "--disable-background-networking"]
        )
        page = browser.new_page(viewport={"width": 1500, "height": 950})
        page.set_default_timeout(90_000)
        page.route(
            lambda url: url.startswith("http") and not url.startswith("http://127.0.0.1"), lambda route: route.abort()
        )
        yield page
        browser.close()
