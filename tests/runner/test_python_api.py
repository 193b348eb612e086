"""`sweep`, `solve` and the listings, as a script or a notebook calls them."""

import csv
import importlib
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import itsqp_exp
from itsqp_exp import InputError, Problem, list_methods, list_problems, load_problem, load_results, solve, sweep
from itsqp_exp.solvers.itsqp import Itsqp
from itsqp_exp.solvers.registry import METHODS
from tests.helpers import ROOT, SMALL, UNTRACKED, assert_one_finished_run_per_job, client_and_runs, finishing_times, run

QUIET = {"tracking": {"enabled": False}, "n_jobs": 1}


@pytest.mark.slow
def test_sweep_is_the_command_lines_and_returns_only_its_own_rows(tmp_path, capsys):
    folder = tmp_path / "it's (here), é"
    run(
        tmp_path,
        "-m",
        *SMALL,
        UNTRACKED,
        "solver=itsqp,ssqp",
        "solver.omega=100.0",
        "noise=1e-4,0.1",
        "hydra.launcher.n_jobs=1",
    )
    keys = {"problems": ["HS6", "HS28", "BT11"], "iterations": 200, "output_dir": folder, **QUIET}
    sweep(seed=9, **keys)
    table = sweep(solver=[Itsqp, "ssqp"], noise=np.array([1e-4, 0.1]), **{"solver.omega": 100}, **keys)
    pd.testing.assert_frame_equal(
        *(rows.drop(columns="seconds") for rows in (table, load_results(tmp_path / "outputs")))
    )
    assert len(load_results(folder)) == len(table) + 3
    times = finishing_times(folder)
    assert len(sweep(solver=Itsqp(omega=100), noise=0.1, **keys)) == 3
    assert "1 already done" in capsys.readouterr().out
    assert finishing_times(folder) == times
    lines = itsqp_exp.plot(table, "convergence").axes[0].lines
    *_, dot = (line for line in lines if line.get_label() == "SSQP (omega=100)")
    assert dot.get_ydata() == pytest.approx([table.query("solver == 'ssqp' and noise == 1e-4").final_kkt.median()])


NOTEBOOK = """
import linecache
import numpy as np
from itsqp_exp import sweep, load_results

def cell(number, text):
    name = f"/nowhere/ipykernel_1/{number}.py"
    linecache.cache[name] = len(text), None, text.splitlines(True), name
    exec(compile(text, name, "exec"), globals())

cell(1, '''
from dataclasses import dataclass
from itsqp_exp import Method
RATE = np.full(1, 0.5)
def damped(u):
    return RATE[0] * u
@dataclass
class Plain(Method):
    beta: float = 0.01
    def step(self, it):
        u = it.J.project(it.sample(self.u), self.u)
        it.x = it.x - it.J.least_squares(it.c, self.v) - self.beta * damped(u)
''')
keys = dict(problems=["HS28"], seed=range(2), iterations=100, n_jobs=2)
first = sweep(solver=["itsqp", Plain], **keys)
assert first.compiled.all() and set(first.solver) == {"itsqp", "Plain"}, first.message
RATE[0] = 1.0
second = sweep(solver=["itsqp", Plain], **keys)
halved = sweep(solver=Plain(beta=0.005), **keys | {"n_jobs": 1})
old, new = (table[table.solver == "Plain"] for table in (first, second))
assert set(first.job_id) - set(second.job_id) == set(old.job_id)
assert np.allclose(old.final_kkt, halved.final_kkt) and not np.allclose(old.final_kkt, new.final_kkt)
assert len(load_results()) == 6
"""


@pytest.mark.slow
def test_method_from_a_notebooks_cell_runs_on_workers_and_keeps_its_source(tmp_path):
    subprocess.run([sys.executable, "-c", NOTEBOOK], cwd=tmp_path, check=True)
    assert_one_finished_run_per_job(tmp_path / "outputs")
    runs = client_and_runs(tmp_path / "outputs")[1]
    assert sum(found.data.tags["superseded"] == "true" for found in runs) == 2
    assert len({found.info.run_name for found in runs}) == len(runs)
    sources = [path.read_text() for path in (tmp_path / "outputs" / "artifacts").rglob("cell_*.py")]
    assert len(sources) == 6
    assert all("class Plain" in text for text in sources)


def test_sweep_takes_problems_and_returns_failures_as_rows(tmp_path):
    def line(name, target):
        return Problem(name, [1, 1], lambda x: x[1:] - target, lambda x: np.eye(2)[1:], gradient)

    def gradient(x):
        return x if x[0] > 0.9 else x[5]

    keys = {"output_dir": tmp_path, "noise": 0, **QUIET}
    first, second = (sweep(problems=line("p", target), iterations=5, **keys) for target in (2, 3))
    assert (first.problem_set[0], first.job_id[0] != second.job_id[0]) == ("p", True)
    failed = sweep(problems=lambda: [line("p", 2), load_problem("HS6")], iterations=500, **keys)
    assert list(failed.status) == ["error", "budget"]
    assert re.search(r"IndexError.*test_python_api.py, line \d+", failed.message[0])
    assert "else x[5]" in failed.traceback[0]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"nosie": 1}, "Did you mean noise"),
        ({"solver": "itspq"}, "Did you mean itsqp"),
        ({"solver": dict}, "subclass of itsqp_exp.Method"),
        ({"noise": []}, "noise is empty"),
        ({"noise": [1, -1]}, "at least 0"),
        ({"seed": object()}, "seed must be"),
        ({"problems": 3}, "problems must be"),
        ({"config_dir": "absent"}, "not a folder"),
    ],
)
def test_sweep_refuses_bad_input(keys, words, tmp_path):
    with pytest.raises(InputError, match=words):
        sweep(**{"problems": "smoke", "output_dir": tmp_path} | keys)
    assert not list(tmp_path.rglob("*.parquet"))


def test_solve_takes_names_classes_and_keywords_and_gives_a_table_and_a_figure():
    expected = solve(load_problem("HS46"), Itsqp(beta=0.01), itsqp_exp.Settings(noise=0.1, iterations=50))
    for method in ("ITSQP", Itsqp, Itsqp(beta=0.5)):
        np.testing.assert_array_equal(solve("hs46", method, beta=0.01, noise=0.1, iterations=50).x, expected.x)
    table = expected.trace_table()
    assert (table.iteration.iloc[-1], table.kkt.iloc[-1]) == (50, expected.final_kkt)
    np.testing.assert_array_equal(table.x.iloc[-1], expected.x)
    drawn = np.vstack([line.get_xydata() for line in expected.plot().axes[0].lines])
    np.testing.assert_array_equal(drawn, table[["iteration", "kkt"]])
    with pytest.raises(InputError, match="no parameter 'nosie'"):
        solve("HS46", "itsqp", nosie=1)


@pytest.mark.slow
def test_problems_are_listed_and_selected_by_size_and_kind(tmp_path):
    table = list_problems()
    assert (table.sets.str.split(", ").map(lambda sets: "cutest" in sets).sum(), table.name.is_unique) == (94, True)
    small = list_problems("cutest", max_n=5, min_m=2, kind="linear")
    assert {"HS48", "HS52"} <= set(small.name) <= set(table.query("n <= 5 and m >= 2").name)
    for problem in map(load_problem, small.name):
        np.testing.assert_array_equal(problem.jacobian(problem.x0), problem.jacobian(problem.x0 + 1))
    keys = {"iterations": 1, "output_dir": tmp_path, **QUIET}
    by_keys = sweep(problems={"max_n": 5, "min_m": 2, "kind": "linear"}, **keys)
    for rows in (by_keys, sweep(problems=small, **keys)):
        assert rows[["problem", "n", "m"]].to_numpy().tolist() == small[["name", "n", "m"]].to_numpy().tolist()
    assert by_keys.problem_set[0] == "cutest max_n=5 min_m=2 kind=linear"


def test_listed_sizes_are_the_reference_ones(reference_data):
    with (reference_data / "cutest_set.csv").open() as file:
        rows = [
            (r["problem"], int(r["variables"]) - int(r["fixed_variables"]), int(r["constraints"]))
            for r in csv.DictReader(file)
        ]
    assert list(list_problems("cutest")[["name", "n", "m"]].itertuples(index=False, name=None)) == sorted(rows)


def test_methods_are_listed():
    table = list_methods().set_index("name")
    assert list(table.index) == list(METHODS)
    assert table.parameters["itsqp"]["beta"] == 1e-3
    refusing = [name for name in METHODS if solve("HS61", name, iterations=2, compiled=False).refused]
    assert refusing == list(table.index[table.takes.str.contains("full rank")])


def test_public_names_are_documented_and_keep_their_released_paths():
    manual = (ROOT / "docs" / "python.md").read_text()
    for name in itsqp_exp.__all__:
        assert getattr(itsqp_exp, name).__doc__
        assert re.search(rf"`{name}\b", manual), name
    for path in ("settings.Settings", "solve.solve", "outcome.Outcome", "method.Method", "registry.make_method"):
        module, name = path.split(".")
        assert getattr(importlib.import_module(f"itsqp_exp.solvers.{module}"), name) is getattr(itsqp_exp, name)
