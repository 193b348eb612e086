"""`minimize` at its defaults on what users bring: offsets, far starts, lumpy noise, raw data and limited domains."""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.optimize import NonlinearConstraint, rosen

from itsqp_exp import InputError, minimize


@pytest.mark.parametrize("offset", [1e3, 1e5])
def test_differences_suit_a_variable_with_a_large_offset(offset):
    result = minimize(lambda x: rosen(x - offset), offset + np.array([-1.2, 1.0]))
    assert result.success
    np.testing.assert_allclose(result.x - offset, 1.0, atol=1e-5)


def test_differences_of_a_constraint_suit_a_large_offset():
    curve = {"type": "eq", "fun": lambda x: np.exp(x[0] - 1e5) - x[1]}
    result = minimize(None, [1e5 + 1, 1.0], jac=lambda x: np.array([-2.0, 1.0]), constraints=curve)
    np.testing.assert_allclose(result.x - [1e5, 0], [np.log(2), 2], atol=1e-4)


def test_a_narrow_feature_is_not_taken_for_noise():
    wavelengths, truth = np.linspace(1549.9, 1550.3, 81), [1.0, 1550.12, 0.02]

    def line(x):
        return x[0] / (1 + ((wavelengths - x[1]) / x[2]) ** 2)

    result = minimize(lambda x: np.sum((line(x) - line(truth)) ** 2), [0.8, 1550.1, 0.03])
    np.testing.assert_allclose(result.x, truth, atol=1e-5, rtol=0)


@pytest.mark.parametrize("start", [0, 100])
@pytest.mark.parametrize("seed", range(3))
def test_newsvendor_whose_samples_are_often_equal(start, seed):
    rng = np.random.default_rng(seed)
    result = minimize(None, [start], jac=lambda x: (x > rng.normal(100, 20)) - 0.75, options={"maxiter": 4000})
    assert result.x[0] == pytest.approx(stats.norm.ppf(0.75, 100, 20), abs=2.0)


@pytest.mark.parametrize("seed", range(3))
def test_rare_events_show_with_the_advised_confirmations(seed):
    rng = np.random.default_rng(seed)
    result = minimize(None, [0.0], jac=lambda x: x - 1 - 100 * (rng.random() < 0.02), options={"confirmations": 500})
    assert result.x[0] == pytest.approx(3.0, abs=0.6)


def excess_over_efficient(X, y, solution, seed, **arguments):
    rng, batch, steps = np.random.default_rng(seed), 16, 10_000

    def jac(x):
        rows = rng.integers(len(y), size=batch)
        return (X[rows] @ x - y[rows]) @ X[rows] / batch

    x = minimize(None, np.zeros(X.shape[1]), jac=jac, **arguments).x
    return x, np.mean((X @ (x - solution)) ** 2) / (np.mean((X @ solution - y) ** 2) * X.shape[1] / (batch * steps))


@pytest.mark.parametrize("seed", range(2))
def test_minibatches_fit_a_polynomial_in_raw_powers(seed):
    X = np.vander(np.linspace(0, 1, 300), 5)
    y = X @ [3, -8, 5, 1, 2] + 0.1 * np.random.default_rng(0).standard_normal(300)
    assert excess_over_efficient(X, y, np.linalg.lstsq(X, y)[0], seed)[1] < 10


@pytest.mark.parametrize("seed", range(2))
def test_minibatches_find_an_active_bound_far_from_a_start_at_zero(seed):
    rng = np.random.default_rng(1)
    X = np.c_[np.ones(500), rng.uniform(50, 250, 500), rng.integers(1, 6, 500), rng.uniform(0, 80, 500)]
    y = X @ [5e4, 2e3, 1e4, -500] + 3e4 * rng.standard_normal(500)
    x, excess = excess_over_efficient(X, y, optimize.nnls(X, y)[0], seed, bounds=[(0, None)] * 4)
    assert x[3] == 0.0
    assert excess < 10


def test_it_stays_where_fun_is_defined_though_jac_holds_further():
    arguments = {"fun": lambda x: x[0] - np.log(x[0]), "x0": [3.0], "jac": lambda x: 1 - 1 / x}
    result = minimize(**arguments)
    assert result.success
    assert result.x[0] == pytest.approx(1.0)


def test_an_infinite_slope_may_press_on_a_bound():
    def jac(x):
        return np.array([0.5 / np.sqrt(x[0]) if x[0] else np.inf, 2 * (x[1] - 1)])

    result = minimize(None, [1.0, 0.0], jac=jac, bounds=[(0, None), (None, None)])
    assert result.success
    np.testing.assert_allclose(result.x, [0, 1])


@pytest.mark.slow
def test_feasibility_is_reached_from_zero_in_mixed_units():
    rng = np.random.default_rng(0)
    units, centres = np.array([1e-3, 1e3, 1.0, 1e-2]), 2.0 + 0.3 * rng.standard_normal((3, 4))
    balls = NonlinearConstraint(
        lambda x: np.sum((x / units - centres) ** 2, axis=1), -np.inf, 1.0, lambda x: 2 * (x / units - centres) / units
    )
    result = minimize(None, np.zeros(4), jac=lambda x: (x / units - centres.mean(axis=0)) / units, constraints=balls)
    assert result.success
    np.testing.assert_allclose(result.x / units, centres.mean(axis=0), atol=1e-6)


def test_a_constraint_that_returns_a_truth_value_is_refused():
    with pytest.raises(InputError, match="True or False"):
        minimize(lambda x: (x[0] - 2) ** 2, [0.0], constraints={"type": "ineq", "fun": lambda x: x[0] <= 1})


@pytest.mark.parametrize("is_constrained", [False, True])
def test_differences_stop_on_a_set_of_minima(is_constrained):
    """Two charges repel each other on a sphere, or are held apart by a spring."""

    def energy(x):
        distance = np.linalg.norm(x[:3] - x[3:])
        return 1 / distance + (0 if is_constrained else distance**2 / 16)

    spheres = NonlinearConstraint(lambda x: np.sum(x.reshape(2, 3) ** 2, axis=1), -np.inf, 1)
    result = minimize(energy, np.random.default_rng(0).normal(size=6), constraints=[spheres] * is_constrained)
    assert (result.success, result.nit < 1000) == (True, True)
    assert np.linalg.norm(result.x[:3] - result.x[3:]) == pytest.approx(2.0)


@pytest.mark.slow
def test_noisy_values_get_long_differences():
    rng = np.random.default_rng(0)
    result = minimize(lambda x: rosen(x) + 0.1 * rng.standard_normal(), [-1.2, 1], options={"maxiter": 2000})
    assert rosen(result.x) < 0.05


@pytest.mark.parametrize("coarse", [lambda f: round(f, 3), np.float32, lambda f: f + 1e11])
def test_coarse_values_get_long_differences(coarse):
    result = minimize(lambda x: coarse(np.cosh(x - [1, 2]).sum()), [0, 0], options={"maxiter": 200})
    assert result.success
    np.testing.assert_allclose(result.x, [1, 2], atol=0.01)
