"""`confidence_interval`, against closed forms; and the verdict and error bars in sweeps."""

import copy
import importlib.util
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint

from itsqp_exp import InputError, load_problem, minimize, sweep
from itsqp_exp.analysis.build import build_report
from itsqp_exp.runner.judging import efficient_errors
from tests.helpers import ROOT

SPHERE = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}
# The nearest point to TARGET on the sphere with x[3] >= 0 is SOLUTION, where the Lagrangian's Hessian is 3 I.
TARGET, SOLUTION = np.array([2.0, -2, 1, -1]), np.array([2.0, -2, 1, 0]) / 3
MIXING = 0.1 * np.array([[1, 0, 0, 0], [1, 2, 0, 0], [0, 1, 0.5, 0], [0, 0, 1, 1]])


def run(seed=0, maxiter=1000, deviation=1.0, method="auto", options=None):
    rng = np.random.default_rng(seed)
    return minimize(
        None,
        [1, 0, 0, 1],
        method=method,
        jac=lambda x: x - TARGET + deviation * MIXING @ rng.standard_normal(4),
        bounds=Bounds([-np.inf] * 3 + [0], np.inf),
        constraints=[SPHERE, SPHERE],
        options={"maxiter": maxiter} | (options or {}),
    )


def test_coverage_and_width_with_a_repeated_constraint_and_an_active_bound():
    inverse = (np.diag([1.0, 1, 1, 0]) - np.outer(SOLUTION, SOLUTION)) / 3
    efficient = 2 * 1.96 * np.linalg.norm(inverse @ MIXING, axis=1)[:3] / np.sqrt(600)
    results = [result for result in (run(seed, 600) for seed in range(50)) if result.success]
    assert len(results) >= 48
    low, high = np.swapaxes([result.confidence_interval(0.95) for result in results], 0, 1)
    assert 0.88 <= np.mean(((low <= SOLUTION) & (high >= SOLUTION))[:, :3]) <= 0.995
    ratios = (high - low)[:, :3] / efficient
    assert 0.9 < np.median(ratios) < 1.4
    assert np.quantile(ratios, 0.9) < 2
    assert not low[:, 3].any()
    assert not high[:, 3].any()


def test_levels_nest_and_the_result_can_be_copied():
    result = run()
    (low, high), (lower, higher) = result.confidence_interval(0.5), result.confidence_interval()
    assert ((lower < low) & (low < result.x) & (result.x < high) & (high < higher))[:3].all()
    for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        np.testing.assert_array_equal(twin.confidence_interval(), (lower, higher))
    for level in (95, 0.0, 1.0, np.nan, "high", None):
        with pytest.raises(InputError, match="level"):
            result.confidence_interval(level)


def test_without_noise_the_interval_is_tight_and_holds_the_solution():
    low, high = run(deviation=0).confidence_interval()
    assert ((low <= SOLUTION) & (high >= SOLUTION) & (high - low < 1e-7)).all()


def test_another_method_gets_the_wider_interval_of_the_fresh_samples():
    result = run(method="itsqp", options={"beta": 0.02, "finish": "average"})
    low, high = result.confidence_interval(0.999)
    assert ((low <= SOLUTION) & (high >= SOLUTION) & (high - low < 0.1)).all()


def test_a_run_that_has_not_settled_gives_only_the_bounds():
    with pytest.warns(RuntimeWarning, match="not settled"):
        low, high = run(maxiter=3).confidence_interval()
    assert (list(low), list(high)) == ([-np.inf] * 3 + [0], [np.inf] * 4)


@pytest.mark.parametrize("deviation", [0, 0.01])
@pytest.mark.parametrize("gradient", [lambda x: np.full(2, x.sum() - 1), lambda x: x * (x @ x - 1)])
def test_a_line_or_a_circle_of_solutions_succeeds_without_an_interval(gradient, deviation):
    rng = np.random.default_rng(0)
    result = minimize(None, [2, 1], jac=lambda x: gradient(x) + rng.normal(0, deviation, 2), options={"maxiter": 2000})
    assert result.success
    with pytest.warns(RuntimeWarning, match="not isolated"):
        assert np.isinf(result.confidence_interval()).all()


@pytest.mark.filterwarnings("ignore:The interval")
@pytest.mark.parametrize("seed", range(4))
def test_a_minimum_without_curvature_gets_no_interval_that_misses_it(seed):
    rng = np.random.default_rng(seed)
    result = minimize(None, [2, 2], jac=lambda x: (x - 1) ** [1, 3] + rng.normal(0, 0.01, 2), options={"maxiter": 2000})
    low, high = result.confidence_interval()
    assert low[1] < 1 < high[1]


def test_many_free_directions_name_the_samples_that_they_need():
    rng = np.random.default_rng(0)
    arguments = {
        "jac": lambda x: x - 1 + rng.normal(0, 0.01, 400),
        "constraints": LinearConstraint(np.ones(400), 400, 400),
    }
    with pytest.warns(RuntimeWarning, match="399 free directions.*1596"):
        minimize(None, np.zeros(400), options={"maxiter": 500}, **arguments).confidence_interval()
    low, high = minimize(
        None, np.zeros(400), options={"maxiter": 500, "check_samples": 1596}, **arguments
    ).confidence_interval()
    assert np.mean((low < 1) & (high > 1)) > 0.9
    assert np.median(high - low) < 2 * 2 * 1.96 * 0.01 / np.sqrt(500)


def test_efficient_errors_match_a_closed_form():
    # HS28 is (x1 + x2)^2 + (x2 + x3)^2 on the plane x1 + 2 x2 + 3 x3 = 1.
    H, a = np.array([[2.0, 2, 0], [2, 4, 2], [0, 2, 2]]), np.array([[1.0, 2, 3]])
    inverse = np.linalg.inv(np.block([[H, a.T], [a, np.zeros((1, 1))]]))[:3, :3]
    found = efficient_errors(load_problem("HS28"), np.array([0.5, -0.5, 0.5]), np.eye(3))
    np.testing.assert_allclose(found, np.linalg.norm(inverse, axis=1), rtol=1e-6)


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


def test_the_edge_of_a_flat_region_is_not_isolated():
    result = minimize(lambda x: np.sum(np.maximum(0, 1 - x) ** 2), [0, 0])
    assert result.success
    with pytest.warns(RuntimeWarning, match="not isolated"):
        result.confidence_interval()
