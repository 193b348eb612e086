"""Serves the MLflow UI on loopback."""

import contextlib
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterable
from pathlib import Path

import psutil

from itsqp_exp.errors import InputError
from itsqp_exp.passwords import hide_passwords
from itsqp_exp.tracking.address import without_credentials
from itsqp_exp.tracking.sync import Tracker
from itsqp_exp.tracking.views import SEEDS, runs_link

HOST = "127.0.0.1"
START_SECONDS, STOP_SECONDS = 120, 5


def _links(server: str, tracker: Tracker) -> str:
    seeds = runs_link(server, tracker.summaries().experiment.id, SEEDS)
    return f"Runs: {runs_link(server, tracker.experiment_id)}\nOver seeds: {seeds}"


def _copy_log(lines: Iterable[str], path: Path) -> None:
    with path.open("w", encoding="utf-8", buffering=1) as log:
        for line in lines:
            log.write(hide_passwords(line))


def _is_free(port: int) -> bool:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError:
            return False
    return True


def _answers(port: int) -> bool:
    with contextlib.suppress(OSError), socket.create_connection((HOST, port), 1):
        return True
    return False


def serve(tracker: Tracker, port: int | None) -> int:
    """Print the links to the saved views, and serve until interrupted. By default the first free port from 5000."""
    if tracker.uri.startswith(("http:", "https:")):
        print("The runs are on the tracking server.", _links(without_credentials(tracker.uri), tracker), sep="\n")
        return 0
    chosen = next((candidate for candidate in ([port] if port else range(5000, 5100)) if _is_free(candidate)), None)
    if chosen is None:
        raise InputError(f"port={port or 5000} is in use; give another, such as port=5123.")
    log_path = tracker.store.output_dir / "mlflow-ui.log"
    command = [sys.executable, "-m", "mlflow", "server", "--host", HOST, "--port", str(chosen), "--workers", "1"]
    # Background jobs serve MLflow's GenAI features only, and take several processes.
    environment = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", **os.environ}
    environment.pop("MLFLOW_TRACKING_URI", None)  # A relative path in it would name another file there.
    environment["MLFLOW_BACKEND_STORE_URI"] = tracker.uri  # Every user of the machine can read a command line.
    server = psutil.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
        env=environment,
        cwd=tracker.store.output_dir,
    )
    copier = threading.Thread(target=_copy_log, args=(server.stdout, log_path), daemon=True)
    copier.start()
    try:
        print("Starting the MLflow UI ...", flush=True)
        deadline = time.monotonic() + START_SECONDS
        while not _answers(chosen):
            if server.poll() is not None or time.monotonic() > deadline:
                raise InputError(f"The MLflow UI did not start; see {log_path}.")
            time.sleep(0.2)
        print(_links(f"http://{HOST}:{chosen}", tracker), "Ctrl-C stops it.", sep="\n", flush=True)
        return int(server.wait())
    except KeyboardInterrupt:
        return 0
    finally:
        with contextlib.suppress(psutil.Error):
            for process in [*server.children(recursive=True), server]:
                process.terminate()
        copier.join(STOP_SECONDS)
