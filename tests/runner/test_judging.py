"""The verdict and the error bars in sweeps, scored against the true solution."""

import importlib.util

import numpy as np
import pandas as pd
import pytest

from itsqp_exp import load_problem, sweep
from itsqp_exp.analysis.build import build_report
from itsqp_exp.runner.judging import efficient_errors
from tests.helpers import ROOT


def test_efficient_errors_match_a_closed_form():
    # HS28 is (x1 + x2)^2 + (x2 + x3)^2 on the plane x1 + 2 x2 + 3 x3 = 1.
    H, a = np.array([[2.0, 2, 0], [2, 4, 2], [0, 2, 2]]), np.array([[1.0, 2, 3]])
    inverse = np.linalg.inv(np.block([[H, a.T], [a, np.zeros((1, 1))]]))[:3, :3]
    found = efficient_errors(load_problem("HS28"), np.array([0.5, -0.5, 0.5]), np.eye(3))
    np.testing.assert_allclose(found, np.linalg.norm(inverse, axis=1), rtol=1e-6)


@pytest.mark.slow
def test_a_sweep_scores_the_error_bars_and_the_report_draws_them(tmp_path):
    keys = {"solver": "auto", "iterations": 1000, "early_stop": False, "compiled": False, "study": "coverage"}
    keys |= {"tracking.enabled": False, "hydra.launcher.n_jobs": 1}
    table = sweep(problems=["HS28", "HS7"], seed=[0, 1, 2], error_bars=True, output_dir=tmp_path, **keys)
    assert (set(table.verdict), table.has_interval.all()) == ({"converged"}, True)
    assert table.coverage.mean() > 0.6
    assert 0.8 < table.interval_width.median() < 2
    build_report(tmp_path)
    assert pd.read_csv(tmp_path / "figures" / "coverage.csv").runs.sum() == 6
    assert (tmp_path / "figures" / "coverage.png").exists()


@pytest.mark.slow
def test_a_slice_of_the_verdicts_benchmark():
    spec = importlib.util.spec_from_file_location("verdict", ROOT / "benchmarks" / "verdict.py")
    benchmark = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(benchmark)
    names = "HS7 HS28 HS39 HS48 BT1 HS21 HS35 HS71 HS1 HS5".split()
    rows = [
        benchmark.classify(problem, settings)
        for problem in map(load_problem, names)
        for settings in benchmark.settings_for(problem.name, draws=8, seed=0)
    ]
    shares = benchmark.shares(pd.DataFrame(rows))
    assert min(shares["right, %"], shares["wrong, %"]) > 10
    assert shares["false success, %"] < 2  # One of the 80 runs.
    assert shares["false failure, %"] < 5
