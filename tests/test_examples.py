"""The examples hold their own independent checks, so running one tests it."""

import subprocess
import sys
from pathlib import Path

import pytest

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


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        ("speed", ["HS6"], "geometric mean"),
        ("scaling", ["--meshes", "4"], "peak_mb"),
        ("million", ["--sizes", "400", "--steps", "50"], "Solve_Succeeded"),
    ],
)
def test_benchmarks_run(name, arguments, words, tmp_path):
    command = [sys.executable, ROOT / "benchmarks" / f"{name}.py", *arguments, "--output", tmp_path / "table.csv"]
    assert words in subprocess.run(command, check=True, capture_output=True, text=True).stdout
