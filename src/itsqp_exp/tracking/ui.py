"""Serves the MLflow UI on loopback."""

import contextlib
import os
import socket
import subprocess
import sys
import time

import psutil

from itsqp_exp.errors import InputError
from itsqp_exp.tracking.sync import Tracker

HOST = "127.0.0.1"
START_SECONDS = 120


def runs_link(server: str, experiment_id: str) -> str:
    return f"{server.rstrip('/')}/#/experiments/{experiment_id}/runs?workflowType=machine_learning"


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
    """Print the link to the table of runs, and serve until interrupted. By default the first free port from 5000."""
    if tracker.uri.startswith(("http:", "https:")):
        print(f"The runs are on the tracking server: {runs_link(tracker.uri, tracker.experiment_id)}")
        return 0
    chosen = next((candidate for candidate in ([port] if port else range(5000, 5100)) if _is_free(candidate)), None)
    if chosen is None:
        raise InputError(f"port={port or 5000} is in use; give another, such as port=5123.")
    log_path = tracker.store.output_dir / "mlflow-ui.log"
    options = ["--backend-store-uri", tracker.uri, "--host", HOST, "--port", str(chosen), "--workers", "1"]
    # Background jobs serve MLflow's GenAI features only, and take several processes.
    environment = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", **os.environ}
    with log_path.open("w") as log:
        command = [sys.executable, "-m", "mlflow", "server", *options]
        server = psutil.Popen(
            command, stdout=log, stderr=subprocess.STDOUT, env=environment, cwd=tracker.store.output_dir
        )
    try:
        print("Starting the MLflow UI ...", flush=True)
        deadline = time.monotonic() + START_SECONDS
        while not _answers(chosen):
            if server.poll() is not None or time.monotonic() > deadline:
                raise InputError(f"The MLflow UI did not start; see {log_path}.")
            time.sleep(0.2)
        print(f"Runs: {runs_link(f'http://{HOST}:{chosen}', tracker.experiment_id)}\nCtrl-C stops it.", flush=True)
        return int(server.wait())
    except KeyboardInterrupt:
        return 0
    finally:
        with contextlib.suppress(psutil.Error):
            for process in [*server.children(recursive=True), server]:
                process.terminate()
