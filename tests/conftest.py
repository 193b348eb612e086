import compileall
import os
from dataclasses import astuple
from pathlib import Path

import pytest

from itsqp_exp.cli_support import collect_garbage_less

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ.pop("MLFLOW_TRACKING_URI", None)
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"  # Each core has a worker already.


def pytest_addoption(parser):
    parser.addoption("--without", help="heuristics of auto to switch off in this process, joined by +, for an ablation")


def pytest_configure(config):
    if config.option.without:
        from itsqp_exp.solvers.auto.heuristics import Heuristics, heuristics_without

        Heuristics.__init__.__defaults__ = astuple(heuristics_without(config.option.without))
    collect_garbage_less()
    # Under PYTHONDONTWRITEBYTECODE, each process that a test starts would compile the source again.
    compileall.compile_dir(Path(__file__).parents[1] / "src", quiet=2)


@pytest.fixture(scope="session")
def reference_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference values from Fortran CUTEst are not beside this checkout")
    return folder
