"""`minimize` with bounds and inequalities."""

import casadi
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.special import xlogy

from itsqp_exp import minimize

TARGET = np.array([2.0, -1.0, 0.25, 3.0])


def distance(x):
    return 0.5 * (x - TARGET) @ (x - TARGET)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("deviation", [0.0, 0.01])
def test_the_active_set_and_its_multipliers(form, deviation):
    rng = np.random.default_rng(0)
    rows = LinearConstraint(form(np.eye(4)[[3, 2, 0]]), [-5, -np.inf, -9], [1, np.inf, 9])
    result = minimize(
        distance,
        np.zeros(4),
        jac=lambda x: x - TARGET + deviation * rng.standard_normal(4),
        bounds=[(None, 1.5), (0, None), (-1, 1), (None, None)],
        constraints=[rows, {"type": "ineq", "fun": lambda x: 2 * x[2] - 1}],
        options={"maxiter": 500},
    )
    assert result.success
    assert list(result.x[:2]) == [1.5, 0]
    np.testing.assert_allclose(result.x[2:], [0.5, 1], atol=1e-9)
    assert (list(result.active_bounds), list(result.active_constraints)) == ([1, -1, 0, 0], [1, 0, 0, -1])
    np.testing.assert_allclose(result.bound_multipliers, [0.5, -1, 0, 0], atol=1e-8 + deviation)
    np.testing.assert_allclose(result.multipliers, [2, 0, 0, -0.125], atol=1e-8 + deviation)


@pytest.mark.parametrize("method", ["auto", "itsqp", "ssqp", "spd"])
@pytest.mark.parametrize("has_jac", [False, True])
def test_no_function_is_called_outside_the_bounds(method, has_jac):
    bounds = Bounds([0, 0, 0.1, 1], [1, 1e-7, 0.1, np.inf])

    def guarded(function):
        def call(x):
            assert (bounds.lb <= x).all()
            assert (x <= bounds.ub).all()
            return function(x)

        return call

    result = minimize(
        guarded(distance),
        [5, -5, 5, -5],
        method=method,
        jac=guarded(lambda x: x - TARGET) if has_jac else None,
        bounds=bounds,
        constraints={"type": "ineq", "fun": guarded(lambda x: 5.01 - x @ x)},
        options={"maxiter": 100} | ({} if method == "auto" else {"beta": 0.01 if method == "spd" else 0.3}),
    )
    if method == "auto":  # x0^2 + x3^2 = 5 would put x0 above 1.
        assert result.success
        np.testing.assert_allclose(result.x, [1, 0, 0.1, 2], atol=1e-7)


@pytest.mark.parametrize("start", [np.full(6, 1 / 6), np.eye(6)[4]])
def test_entropy_of_a_die_even_from_where_its_gradient_is_infinite(start):
    moments = LinearConstraint([np.ones(6), np.arange(1, 7)], [1, 5], [1, 5])
    bounds = None if start.all() else Bounds(0, 1)
    result = minimize(
        lambda p: xlogy(p, p).sum(), start, jac=lambda p: np.log(p) + 1, bounds=bounds, constraints=moments
    )
    assert result.success
    assert result.fun == pytest.approx(-1.3675, abs=1e-4)


def test_long_only_portfolio_has_exact_zeros():
    rng = np.random.default_rng(1)
    returns = 0.01 * rng.standard_normal((60, 12)) + 0.02 * rng.standard_normal((60, 1)) * rng.uniform(0, 2, 12)
    covariance, means = np.cov(returns.T), returns.mean(axis=0)
    A, b = np.array([np.ones(12), means]), [1, np.quantile(means, 0.7)]
    w = casadi.SX.sym("w", 12)
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-12}}
    ipopt = casadi.nlpsol("ipopt", "ipopt", {"x": w, "f": 1e4 * casadi.bilin(covariance, w, w), "g": A @ w}, quiet)
    expected = ipopt(lbx=0, ubx=1, lbg=b, ubg=b)["x"].full().ravel()
    result = minimize(
        lambda w: w @ covariance @ w, np.full(12, 1 / 12), bounds=[(0, 1)] * 12, constraints=LinearConstraint(A, b, b)
    )
    assert result.success
    np.testing.assert_allclose(result.x, expected, atol=1e-6)
    assert 0 < np.sum(result.x == 0) == np.sum(expected < 1e-6)


@pytest.mark.parametrize(
    "feasible_set",
    [
        {"bounds": Bounds(0, 1), "constraints": LinearConstraint(np.ones(4), 5, np.inf)},
        {"constraints": [NonlinearConstraint(lambda x: x @ x, 0, 1), {"type": "ineq", "fun": lambda x: x[0] - 2}]},
    ],
)
def test_empty_feasible_set(feasible_set):
    result = minimize(distance, np.zeros(4), jac=lambda x: x - TARGET, options={"maxiter": 300}, **feasible_set)
    assert (result.success, result.status) == (False, "infeasible_stationary")


def test_rows_without_bounds_suit_a_method_for_equalities():
    rows = NonlinearConstraint(lambda x: [np.nan, x[0]], [-np.inf, 1], [np.inf, 1])
    result = minimize(distance, np.zeros(4), method="tssqp", constraints=rows, options={"maxiter": 60, "beta": 0.5})
    assert result.success
    np.testing.assert_allclose(result.multipliers, [0, 1], atol=1e-6)
