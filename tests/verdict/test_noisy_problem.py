"""The verdict on a `Problem`, with a sweep's noise and units, and with no call of `minimize`."""

from dataclasses import replace

import numpy as np
import pytest

from itsqp_exp import InputError, Problem, Settings
from itsqp_exp.verdict.judge import FinishedRun, VerdictOptions, judge
from itsqp_exp.verdict.noisy_problem import as_black_box

# The nearest point to TARGET on the sphere with x[2] >= 0. The second row has no bound, and so is no constraint.
TARGET, SOLUTION = np.array([3.0, -4, -1]), np.array([0.6, -0.8, 0])
PROBLEM = Problem(
    "sphere",
    np.array([1.0, -0.5, 0.5]),
    constraints=lambda x: np.array([x @ x, x[0]]),
    jacobian=lambda x: np.array([2 * x, [1, 0, 0]]),
    gradient=lambda x: x - TARGET,
    objective=lambda x: 0.5 * (x - TARGET) @ (x - TARGET),
    x_lower=[None, None, 0],
    c_lower=[1, None],
    c_upper=[1, None],
)


def verdict_at(x, **settings):
    with np.errstate(all="ignore"):
        black_box, factors = as_black_box(PROBLEM, Settings(**settings))
        x = np.array(x, float) * factors
        return judge(black_box, FinishedRun(x, x[None], samples=2000, steps=2000), VerdictOptions()), factors


@pytest.mark.parametrize(
    "settings", [{"noise": 0.0}, {"noise": 1e-4}, {"noise": 1e-4, "variable_factor": 1e3}, {"constraint_noise": 1e-4}]
)
def test_the_solution_passes_with_its_multipliers(settings):
    verdict, factors = verdict_at(SOLUTION, **settings)
    assert (verdict.diagnosis.status, list(verdict.active_signs)) == ("converged", [1, 0, 0, -1])
    np.testing.assert_allclose(verdict.multipliers * [1, *factors], [2, 0, 0, -1], atol=0.03)
    low, high = verdict.error_bars.interval(0.999) / factors
    assert ((low <= SOLUTION) & (high >= SOLUTION) & (high - low < 0.02)).all()


@pytest.mark.parametrize(
    ("x", "words"), [([0.8, -0.6, 0], "not stationary"), (1.1 * SOLUTION, "violation of constraint 0 is 0.21")]
)
def test_other_points_fail(x, words):
    diagnosis = verdict_at(x, noise=1e-4)[0].diagnosis
    assert (diagnosis.status, words in diagnosis.message) == ("budget", True)


def test_the_noise_has_the_settings_variance_and_depends_on_the_seed_alone():
    def draws(seed):
        objective = as_black_box(PROBLEM, Settings(noise=0.04, seed=seed, objective_factor=10.0))[0].objective
        return np.array([objective.gradient(SOLUTION) for _ in range(1000)])

    np.testing.assert_array_equal(draws(0), draws(0))
    np.testing.assert_allclose(draws(0).mean(axis=0), 10 * (SOLUTION - TARGET), atol=0.25)
    np.testing.assert_allclose((draws(0) - draws(1)).std(axis=0), 10 * np.sqrt(2 * 0.04), rtol=0.1)


def test_a_start_where_the_gradient_is_undefined_moves_off_its_bound_or_is_refused():
    on_bound = replace(PROBLEM, x0=SOLUTION, gradient=lambda x: x if x[2] > 0 else x * np.nan)
    x0 = as_black_box(on_bound, Settings())[0].x0
    assert (list(x0[:2]), 0 < x0[2] < 0.1) == ([0.6, -0.8], True)
    with pytest.raises(InputError, match="not finite at x0"):
        as_black_box(replace(PROBLEM, gradient=lambda x: x * np.nan), Settings())
