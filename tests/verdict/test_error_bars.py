"""`confidence_interval`, against closed forms."""

import copy
import pickle

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, rosen

from itsqp_exp import InputError, minimize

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


@pytest.mark.slow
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


@pytest.mark.slow
def test_many_free_directions_name_the_samples_that_they_need():
    rng = np.random.default_rng(0)
    arguments = {
        "jac": lambda x: x - 1 + rng.normal(0, 0.01, 400),
        "constraints": LinearConstraint(np.ones(400), 400, 400),
    }
    with pytest.warns(RuntimeWarning, match="399 free directions.*1596"):
        interval = minimize(None, np.zeros(400), options={"maxiter": 500}, **arguments).confidence_interval()
    assert np.isinf(interval).all()
    low, high = minimize(
        None, np.zeros(400), options={"maxiter": 500, "check_samples": 1596}, **arguments
    ).confidence_interval()
    assert np.mean((low < 1) & (high > 1)) > 0.9
    assert np.median(high - low) < 2 * 2 * 1.96 * 0.01 / np.sqrt(500)


def test_the_edge_of_a_flat_region_is_not_isolated():
    result = minimize(lambda x: np.sum(np.maximum(0, 1 - x) ** 2), [0, 0])
    assert result.success
    with pytest.warns(RuntimeWarning, match="not isolated"):
        assert np.isinf(result.confidence_interval()).all()


def test_without_jac_or_noise_the_interval_is_tight():
    low, high = minimize(rosen, [-1.2, 1]).confidence_interval(0.95)
    assert ((low <= 1) & (high >= 1) & (high - low < 1e-5)).all()
