"""Problems with bounds, inequalities or no constraints: loading, selecting, and their way through a sweep."""

from dataclasses import dataclass, replace

import casadi
import numpy as np
import pandas as pd
import pytest

from itsqp_exp import InputError, Problem, from_casadi, list_methods, list_problems, load_problem, sweep
from itsqp_exp.analysis import labels, leaderboard
from itsqp_exp.analysis.build import build_report
from itsqp_exp.problems import catalogue, fortran, s2mpj, tracing
from itsqp_exp.problems.sets import select
from itsqp_exp.runner import problem_sets
from itsqp_exp.solvers.itsqp import Itsqp
from itsqp_exp.sources.fingerprint import fingerprint
from tests.made_up_results import solve as made_up_solve
from tests.made_up_results import write_job
from tests.problems.test_problems import assert_close, kernel_values, values

QUIET = {"tracking": {"enabled": False}, "n_jobs": 1, "iterations": 3, "compiled": False}
INF = np.inf


def points_within_bounds(problem):
    rng, limits = np.random.default_rng(0), problem.limits
    moves = [reach * (0.1 + abs(problem.x0)) * rng.standard_normal(problem.n) for reach in (0.0, 0.01, 0.3)]
    return [np.clip(problem.x0 + move, limits.x_lower, limits.x_upper) for move in moves]


def assert_matches_s2mpj(name, points=None):
    problem, parsed = load_problem(name), catalogue.parse_name(name)
    original = s2mpj.uncompiled(parsed, s2mpj.instantiate(parsed))
    np.testing.assert_equal(problem.limits, original.limits)
    for x in points or points_within_bounds(problem):
        for found in (values(problem, x), kernel_values(problem, x)):
            assert_close(found, values(original, x), name)


@pytest.mark.slow
def test_traced_values_match_s2mpj_on_a_seeded_slice():
    for rule in ("inequalities", "bounds"):
        small = [name for name in select(rule) if catalogue.source_file(name).stat().st_size < 12_000]
        for name in np.random.default_rng(0).choice(small, 8, replace=False):
            assert_matches_s2mpj(str(name))


def test_tests_without_else_and_kinks_of_smooth_functions_are_traced():
    assert_matches_s2mpj("HS87", [np.array([x, x / 2, 380.0, 380.0, 0.0, 0.1]) for x in (100.0, 300.0, 400.0)])
    assert_matches_s2mpj("HS68", [np.array([1.0, 0.0, 1.0, 1.0])])
    assert_matches_s2mpj("DALLASS")
    assert_matches_s2mpj("ROSENBR")


class Babylonian:
    """As S2MPJ writes an element that calls a fixed-point iteration."""

    @staticmethod
    def root(self, a):
        y = np.zeros(2)
        y[0] = 1.0
        for _ in range(1000):
            better = 0.5 * (y[0] + a / y[0])
            if np.abs(better - y[0]) > 1e-3:
                y[0] = better
            else:
                break
        return y

    @staticmethod
    def element(self, a):
        return self.root(self, a)[0]


def test_loop_that_ends_on_a_variable_is_traced_through_a_helper():
    a, symbolic = casadi.SX.sym("a"), tracing._Traceable(Babylonian())
    traced = casadi.Function("f", [a], [tracing._all_branches(symbolic.element, (symbolic, tracing.Symbol(a)), [])])
    for value in (1.0, 2.0, 1e4, 1e40):
        assert float(traced(value)) == Babylonian.element(Babylonian, value)
    assert np.isnan(float(traced(1e100)))  # It needs 166 rounds.


@pytest.mark.parametrize(
    ("name", "x0", "limits"),
    [
        ("HS21", [2, -1], ([2, -50], [50, 50], [0], [INF])),  # Its SIF file starts at (-1, -1).
        ("HS1", [-2, 1], ([-INF, -1.5], [INF, INF], [], [])),
        ("HS71", [1, 5, 5, 1], ([1] * 4, [5] * 4, [0, 0], [0, INF])),
    ],
)
def test_limits_are_those_of_hock_and_schittkowski(name, x0, limits):
    problem, repeated = load_problem(name), load_problem(name, redundant=True)
    np.testing.assert_equal((problem.x0, *problem.limits), (x0, *limits))
    np.testing.assert_equal(tuple(repeated.limits), (*limits[:2], *(side + side[-1:] for side in limits[2:])))
    assert repeated.kernels


def test_from_casadi_takes_limits_and_they_are_part_of_the_definition():
    x = casadi.SX.sym("x", 2)

    def made(objective=x[0] * x[1], constraints=None, **limits):
        return from_casadi("p", x, objective, constraints, [1.0, 2.0], **limits)

    assert (made().m, made().has_limits, made(x_upper=[None, 1.5]).x0.tolist()) == (0, False, [1, 1.5])
    assert made(constraints=[x[0]]).definition == made(constraints=x[0], c_lower=0, c_upper=0).definition
    changes = [{}, {"c_lower": 0}, {"c_upper": 0}, {"c_lower": 1, "c_upper": 1}, {"x_upper": 1e9}, {"x_upper": 2e9}]
    assert len({made(constraints=x[0], **change).definition for change in changes}) == len(changes)
    box = {"x_lower": [1, 2], "x_upper": [1.001, 2.001]}
    outside, inside = casadi.fmax(0, 1 - x[0]) + casadi.fmax(0, x[1] - 2.001), 1e4 * (x[0] - 1) * (x[0] - 1.001)
    assert made(x[0] + outside, **box).definition == made(x[0], **box).definition
    assert made(x[0] + inside, **box).definition != made(x[0], **box).definition
    for wrong, words in (({"x_lower": [0, 3], "x_upper": 2}, "Entry 1 of x_lower"), ({"c_upper": [1, 2]}, "c_upper")):
        with pytest.raises(InputError, match=words):
            made(constraints=x[0], **wrong)
    with pytest.raises(InputError, match="give x0"):
        from_casadi("p", x, x[0])


def test_definition_without_limits_is_the_released_one():
    x = casadi.SX.sym("x", 2)
    assert from_casadi("p", x, x[0] * x[1], x[0] - 1, [1.0, 2.0]).definition == "39e236eae7904784"


def test_halves_alternate_before_any_filter_and_unite_across_rules():
    def names(problems, **keys):
        return list(list_problems(problems, **keys).name)

    for half, first in (("development", 0), ("unseen", 1)):
        halves = [select(rule)[first::2] for rule in ("inequalities", "bounds")]
        assert names("cutest_limits", half=half) == sorted(halves[0] + halves[1])
        assert names("cutest_bounds", half=half, max_n=3) == [
            n for n in names("cutest_bounds", max_n=3) if n in halves[1]
        ]
    assert names("smoke", half="development") == ["ARGLALE", "FLT", "HS46", "HS61"]
    with pytest.raises(InputError, match="needs a set"):
        list_problems(half="unseen")


def test_every_thins_what_the_other_keys_leave():
    keys = {"half": "development", "max_n": 4}
    assert (
        list(list_problems("cutest_bounds", every=3, **keys).name)
        == list(list_problems("cutest_bounds", **keys).name)[::3]
    )
    with pytest.raises(InputError, match=r"problems\.every"):
        list_problems("cutest_bounds", every=0)


def test_sets_are_the_reference_lists(reference_data):
    listed = pd.read_csv(reference_data / "inequality_sets.csv")
    for rule in ("inequalities", "bounds"):
        assert set(select(rule)) == set(listed.problem[listed.set == f"cutest_{rule}"])


@pytest.mark.slow
def test_leaderboard_with_limits_takes_its_settings_from_a_part_of_the_development_half(tmp_path):
    keys = {**QUIET, "solver": "itsqp", "finish": "own", "sample_budget": 20, "output_dir": tmp_path}
    keys |= {"problems": "cutest_bounds", "problems.max_n": 2}
    tuning = sweep(experiment="tuning_limits", beta=[1e-9, 2e-4], **keys)
    with pytest.raises(InputError, match="has no runs"):
        sweep(experiment="leaderboard_limits", tuned_on_part=False, **keys)
    with pytest.raises(InputError, match=r"has no runs.*tuning_limits"):
        sweep(experiment="leaderboard_limits", **keys | {"problems": "cutest_inequalities", "problems.every": 100})
    board = sweep(experiment="leaderboard_limits", report=False, **keys)
    halves = board.groupby("problem_set").problem.agg(set)
    assert set(tuning.problem) < halves["cutest_bounds half=development max_n=2"]
    assert not set(tuning.problem) & halves["cutest_bounds half=unseen max_n=2"]
    assert set(board.beta) == {2e-4}
    for _, half in labels.with_labels(board).groupby("problem_set"):
        assert list(leaderboard.settings(half, tuning)["beta at edge"]) == ["highest tried"]


def test_listing_counts_each_kind_of_constraint():
    table = list_problems("cutest_limits").set_index("name")
    columns = ["n", "m", "equalities", "inequalities", "bounds", "constraints"]
    assert table.loc[["HS1", "HS71", "HS118"], columns].to_numpy().tolist() == [
        [2, 0, 0, 0, 1, "none"],
        [4, 2, 1, 1, 4, "nonlinear"],
        [15, 17, 0, 17, 15, "linear"],  # Twelve of them have two sides.
    ]
    assert table.sets["HS1"] == "cutest_bounds, cutest_limits"
    assert {"HS1", "HS71", "HS118"} & set(list_problems("cutest_limits", kind="linear").name) == {"HS1", "HS118"}
    assert list(list_methods().set_index("name").takes_limits[["auto", "tssqp"]]) == [True, False]


@dataclass
class OwnStep(Itsqp):
    def step(self, it):
        it.x = it.x - it.J.least_squares(it.c, self.v)


def test_method_without_limits_is_refused_before_the_set_is_traced(tmp_path, monkeypatch):
    loaded = []
    monkeypatch.setattr(problem_sets, "_load_one", lambda name, *_: loaded.append(name) or load_problem(name))
    with pytest.raises(InputError, match=r"has bounds\. Pick one of .*auto.*`takes_limits = True` in OwnStep"):
        sweep(solver=OwnStep, problems="cutest_bounds", output_dir=tmp_path, **QUIET)
    assert loaded == [select("bounds")[0]]
    assert not list(tmp_path.rglob("*.parquet"))


def test_rows_count_limits_and_a_changed_limit_is_a_new_version(tmp_path):
    rows = sweep(problems=["HS1", "HS6", "HS71"], variable_factor=10, output_dir=tmp_path, **QUIET)
    assert rows[["m", "inequalities", "bounds"]].to_numpy().tolist() == [[0, 0, 1], [1, 0, 0], [2, 1, 4]]
    assert set(zip(rows.variable_factor, rows.status, strict=True)) == {(10, "budget")}

    own = Problem("own", [1.0], gradient=np.copy, x_lower=0.5)
    before = fingerprint(own).digest
    assert own.has_limits
    assert fingerprint(own).digest == before  # What a problem has cached is no part of it.
    variants = (own, replace(own, x_lower=0.25), replace(own, x_lower=None))
    assert len(set(map(problem_sets._values_at_start, variants))) == 3


@pytest.mark.slow
def test_report_draws_no_verdict_on_the_paper_from_problems_with_limits(tmp_path, capsys):
    for solver in ("itsqp", "ssqp", "ssqpl"):
        write_job(tmp_path, [made_up_solve(iterations=3, bounds=index % 2) for index in range(20)], solver=solver)
    build_report(tmp_path)
    assert "The paper" not in capsys.readouterr().out
    assert not (tmp_path / "figures" / "verdicts.csv").exists()
    assert list(pd.read_csv(tmp_path / "figures" / "problems.csv").bounds) == [0, 1] * 10


@pytest.mark.parametrize("name", ["HS1", "HS21", "HS118", "ROSENBR", "BIGGS3"])
@pytest.mark.slow
def test_pycutest_gives_the_same_limits_and_values(name):
    try:
        fortran._pycutest()
    except InputError:
        pytest.skip("Fortran CUTEst is not installed")
    ours, theirs = load_problem(name), load_problem(name, backend="pycutest")
    np.testing.assert_equal((theirs.x0, *theirs.limits), (ours.x0, *ours.limits))
    assert_close(values(theirs, ours.x0), values(ours, ours.x0), name)
