"""The examples hold their own independent checks, so running one tests it."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("name", ["logistic", "power_flow", "control", "portfolio"])
def test_application_passes_its_check_and_draws_its_picture(name, tmp_path):
    small_cases = {"power_flow": ["14", "30"], "control": ["16", "5"]}.get(name, [])
    subprocess.run([sys.executable, ROOT / "examples" / f"{name}.py", tmp_path, *small_cases], check=True)
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000


def test_pinn_methods_all_learn_and_only_hard_constraints_hold(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    import pinn

    ours = pinn.train(pinn.no_setting, 0, 300)
    rivals = [
        pinn.train(pinn.penalty, 0, 300, 1e-2, 10.0),
        pinn.train(pinn.augmented_lagrangian, 0, 300, 1e-2, 10.0, 0.03),
    ]
    assert all(run.error < 0.1 for run in (ours, *rivals))
    assert all(1000 * ours.violation < run.violation for run in rivals)


def benchmark(folder, name, *arguments):
    """What it printed, and the table that it wrote."""
    command = [sys.executable, ROOT / "benchmarks" / f"{name}.py", *arguments, "--output", folder / "table.csv"]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout, pd.read_csv(folder / "table.csv")


def test_speed_benchmark_sets_a_compiled_iteration_beside_s2mpjs(tmp_path):
    printed, table = benchmark(tmp_path, "speed", "HS6")
    assert "geometric mean" in printed
    (row,) = table.itertuples()
    assert (row.problem, row.n, row.m) == ("HS6", 2, 1)
    assert row.speedup == pytest.approx(row.s2mpj_us / row.us)
    assert row.speedup > 1


def test_scaling_benchmark_measures_each_kind_of_solve(tmp_path):
    printed, table = benchmark(tmp_path, "scaling", "--meshes", "4")
    assert "peak_mb" in printed
    assert table[["variables", "capped_solves"]].to_numpy().tolist() == [[32, 0]] * 4
    assert list(table.exact_over_this) == pytest.approx(list(table.ms[0] / table.ms))


def test_million_benchmark_ends_feasible_beside_ipopt(tmp_path):
    printed, table = benchmark(tmp_path, "million", "--sizes", "400", "--steps", "50")
    assert "Solve_Succeeded" in printed
    assert list(table.case) == ["chain", "ipopt", "control"]
    assert table.violation.max() < 1e-9
    assert table.objective[1] <= table.objective[2]
