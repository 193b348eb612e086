"""`auto` as a whole, on problems whose answers are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from itsqp_exp import Problem, load_problem, solve

EXACT = {"noise": 0.0, "early_stop": False}


def circle(x0, gradient, radius=1.0, slip=1.0):
    return Problem(
        "circle", np.array(x0), lambda x: [x @ x - radius**2], lambda x: 2 * slip * x[None], gradient=gradient
    )


def quadratic(seed, n=8, decades=4):
    """Its Hessian is rotated, and it has a repeated row. Returns it with its solution."""
    rng = np.random.default_rng(seed)
    Q, A = np.linalg.qr(rng.standard_normal((n, n)))[0], rng.standard_normal((2, n))[[0, 1, 1]]
    H, target, Z = Q * np.logspace(0, decades, n) @ Q.T, rng.standard_normal(n), linalg.null_space(A)
    problem = Problem(
        "quadratic", rng.standard_normal(n), lambda x: A @ x, lambda x: A, gradient=lambda x: H @ (x - target)
    )
    return problem, Z @ np.linalg.solve(Z.T @ H @ Z, Z.T @ H @ target)


@pytest.mark.parametrize("name", ["HS46", "BT11", "HS71", "HS106", "PALMER1"])
@pytest.mark.parametrize("noise", [0.0, 1e-2])
def test_variables_may_be_in_any_units(name, noise):
    outcome = solve(name, "auto", noise=noise, early_stop=False, variable_factor=1e3)
    assert outcome.compiled
    assert outcome.solved
    assert outcome.iterations < 1_000 if noise == 0.0 else outcome.iterations == 10_000


@pytest.mark.parametrize("seed", range(3))
def test_without_noise_it_stops_at_the_solution(seed):
    problem, solution = quadratic(seed)
    outcome = solve(problem, "auto", **EXACT)
    np.testing.assert_allclose(outcome.x, solution, atol=1e-9)
    assert outcome.gradient_samples < 40


@pytest.mark.slow
def test_tol_stops_a_noisy_run_once_it_is_that_certain():
    misses, spent = 0, {}
    for seed in range(6):
        problem, solution = quadratic(seed, n=5, decades=2)
        for tol in (3e-2, 5e-3):
            outcome = solve(problem, "auto", noise=0.1, seed=seed, early_stop=False, tol=tol, iterations=100_000)
            misses += np.sum(abs(outcome.x - solution) > tol * np.maximum(1.0, abs(solution)))
            spent[tol] = spent.get(tol, 0) + outcome.gradient_samples / 6
    assert misses <= 3
    assert spent[3e-2] < 0.2 * spent[5e-3] < 6_000


def test_tol_does_not_stop_where_the_curvature_is_unknown():
    flat = Problem("flat", np.ones(2), gradient=lambda x: np.array([x[0], 1e-6 * (x[1] - 50.0)]))
    assert solve(flat, "auto", noise=1e-2, early_stop=False, tol=0.1, iterations=3_000).iterations == 3_000


@pytest.mark.parametrize("noise", [0.0, 1e-6])
def test_it_leaves_a_maximum_and_a_saddle(noise):
    maximum = circle([1.0, 0.0], lambda x: np.array([98.0, 32.0]) * x)
    saddle = Problem("saddle", np.zeros(2), gradient=lambda x: np.array([x[0], x[1] ** 3 - x[1]]))
    for problem in (maximum, saddle):
        outcome = solve(problem, "auto", noise=noise, early_stop=False, iterations=1_000)
        np.testing.assert_allclose(abs(outcome.x), [0.0, 1.0], atol=1e-3)


@pytest.mark.parametrize("noise", [0.0, 1e-4])
@pytest.mark.parametrize("mean", [5.0, 5.9])
def test_it_reaches_constraints_whose_nearest_point_is_outside_the_domain(noise, mean):
    """The die of greatest entropy has a geometric distribution."""
    A = np.array([np.ones(6), np.arange(1.0, 7.0)])
    die = Problem(
        "die", np.full(6, 1 / 6), lambda p: A @ p - [1.0, mean], lambda p: A, gradient=lambda p: np.log(p) + 1
    )
    outcome = solve(die, "auto", noise=noise, early_stop=False, iterations=2_000)
    assert outcome.final_infeasibility < 1e-12
    np.testing.assert_allclose(np.diff(np.log(outcome.x), 2), 0.0, atol=1e-7 + 0.3 * np.sqrt(noise))


def test_it_backs_away_from_a_step_outside_the_domain():
    barrier = Problem("barrier", np.array([50.0]), gradient=lambda x: np.where(x > 7.0, 1.0 - 0.01 / (x - 7.0), np.nan))
    assert solve(barrier, "auto", **EXACT).x[0] == pytest.approx(7.01)


@pytest.mark.parametrize("noise", [0.0, 1e-4])
def test_a_solution_without_multipliers_is_approached_within_a_margin(noise):
    """Two circles touch at the origin, where their gradients cannot balance the objective's."""
    centres = np.array([[0.0, 1.0], [0.0, -1.0]])
    touching = Problem(
        "touching", np.array([1.0, 0.5]), lambda x: ((x - centres) ** 2).sum(axis=1) - 1.0, lambda x: 2 * (x - centres),
        gradient=lambda x: np.array([1.0, 0.3]), c_upper=0.0, c_lower=-np.inf,
    )  # fmt: skip
    outcome = solve(touching, "auto", noise=noise, early_stop=False, iterations=1_000)
    assert outcome.solved
    assert outcome.final_infeasibility < 1e-8
    assert abs(outcome.x).max() < 1e-4


@pytest.mark.parametrize("radius", [1e-7, 1e7])
def test_a_regular_constraint_is_met_exactly_at_any_size(radius):
    outcome = solve(circle([radius, 0.0], lambda x: np.array([3.0, 4.0]), radius), "auto", **EXACT)
    np.testing.assert_allclose(outcome.x / radius, [-0.6, -0.8], rtol=1e-9)


def test_a_jacobian_that_is_off_by_a_factor_only_slows_it():
    outcome = solve(circle([1.0, 0.0], lambda x: np.array([3.0, 4.0]), slip=2.0), "auto", **EXACT)
    np.testing.assert_allclose(outcome.x, [-0.6, -0.8], atol=1e-6)


def test_minibatch_noise_on_collinear_features_in_wild_units():
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((500, 1)) + 0.1 * rng.standard_normal((500, 6))) * (units := np.logspace(-3, 3, 6))
    y = X @ (1.0 / units) + 0.3 * rng.standard_normal(500)

    def gradient(x, rows=slice(None)):
        return (X[rows] @ x - y[rows]) @ X[rows] / len(y[rows])

    problem = Problem(
        "fit", np.zeros(6), gradient=gradient, sample=lambda x, rng: gradient(x, rng.integers(500, size=4))
    )
    errors = X @ (solve(problem, "auto", **EXACT).x - np.linalg.lstsq(X, y)[0])
    assert np.mean(errors**2) < 5.0 * 0.3**2 * 6 / 40_000  # Five times the mean of an efficient estimate.


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_it_solves_from_other_starts(seed):
    for name in ("HS6", "HS39", "HS77", "HS100"):
        problem = load_problem(name)
        moved = replace(problem, x0=problem.x0 + 2.0 * np.random.default_rng(seed).standard_normal(problem.n))
        assert solve(moved, "auto", seed=seed, early_stop=False).solved, name


def test_a_given_hessian_saves_gradients_and_a_wrong_one_is_corrected():
    H, target = np.diag(np.logspace(0, 4, 12)), np.arange(1.0, 13.0)
    problem = Problem("bowl", np.full(12, 5.0), gradient=lambda x: H @ (x - target))
    hessians = {"none": None, "right": lambda x: H, "wrong": lambda x: H[::-1, ::-1]}
    outcomes = {name: solve(replace(problem, hessian=hessian), "auto", **EXACT) for name, hessian in hessians.items()}
    for outcome in outcomes.values():
        np.testing.assert_allclose(outcome.x, target, atol=1e-8)
    assert outcomes["right"].gradient_samples < outcomes["none"].gradient_samples
