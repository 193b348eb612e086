"""`auto`'s search for large problems, and the averaged finish with limits, on problems with known solutions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from itsqp_exp import Problem, solve

N = 320  # Large enough for `by_size`.


def planted(n=N, bounded=True, idle=False):
    """A problem and its solution: sparse equalities with a repeated row, and bounds of which half are active.

    With `idle`, f lacks every fourth variable.
    """
    rng, m = np.random.default_rng(0), n // 4
    entries = rng.uniform(0.5, 1.5, 6 * m) * rng.choice([-1, 1], 6 * m)
    A = sparse.csr_array(
        (entries, (np.repeat(np.arange(m), 6), (4 * np.arange(m)[:, None] + np.arange(6)).ravel() % n))
    )
    A = sparse.vstack([A, A[:1]]).tocsr()
    curvatures = np.where(idle & (np.arange(n) % 4 == 3), 0.0, 1.0)
    is_active = bounded & (rng.random(n) < 0.5) & (curvatures > 0.0)
    solution = np.where(is_active, 0.0, rng.uniform(0.5, 2.0, n))
    slope = is_active * rng.uniform(0.3, 1.0, n) + (0.0 if idle else rng.standard_normal(m + 1) @ A)

    def within_bounds(function):
        def checked(x):
            assert not bounded or (x >= 0.0).all()
            return function(x)

        return checked

    functions = (lambda x: A @ (x - solution), lambda x: A, lambda x: curvatures * (x - solution) + slope)
    return Problem("planted", np.ones(n), *map(within_bounds, functions), x_lower=0.0 if bounded else None), solution


def run(problem, method="auto", **keys):
    return solve(problem, method, early_stop=False, **keys)


@pytest.mark.parametrize("factor", [1.0, 1e3])
def test_noisy_run_ends_on_its_bounds_in_any_units(factor):
    problem, solution = planted()
    outcome = run(problem, iterations=400, variable_factor=factor)
    assert outcome.solved
    assert outcome.gradient_samples == 400
    assert np.abs(outcome.x - solution).max() < outcome.kkt_target
    assert np.mean((outcome.x == 0.0) == (solution == 0.0)) > 0.99


@pytest.mark.parametrize(("bounded", "idle"), [(True, False), (False, True)])
def test_without_noise_it_stops_by_itself_in_any_units(bounded, idle):
    problem, solution = planted(bounded=bounded, idle=idle)
    outcome = run(problem, noise=0.0, variable_factor=1e3)
    assert outcome.iterations < 1_000
    np.testing.assert_allclose(outcome.x, solution, atol=1e-9)


def test_units_come_from_curvature_where_the_noise_says_nothing():
    sizes = 10.0 ** np.linspace(-3, 0, N)
    problem = Problem("scaled", 2.0 * sizes, gradient=lambda x: (x / sizes - 1.0) / sizes, x_lower=0.0)
    assert run(problem, iterations=600).solved
    assert not run(problem, iterations=600, metric="none").solved


@pytest.mark.slow
def test_matrix_free_jacobian_with_bounds():
    problem, solution = planted()
    outcome = run(replace(problem, jacobian=lambda x: aslinearoperator(problem.jacobian(x))), noise=0.0, iterations=300)
    np.testing.assert_allclose(outcome.x, solution, atol=1e-8)


@pytest.mark.slow
def test_tolerance_stops_once_the_intervals_are_narrow():
    n = 2_000
    target = np.linspace(-3.0, 3.0, n)
    problem = Problem("near", np.zeros(n), gradient=lambda x: x - target, x_lower=-2.0)
    loose, tight = (run(problem, tol=tol, iterations=100_000) for tol in (0.1, 0.03))
    assert loose.iterations < tight.iterations < 5_000
    for outcome, tol in ((loose, 0.1), (tight, 0.03)):
        assert (np.abs(outcome.x - np.maximum(-2.0, target)) <= tol * np.maximum(1.0, np.abs(target))).all()


def test_tolerance_does_not_stop_a_slow_crawl():
    problem = Problem("slope", np.full(2, 1e3), gradient=lambda x: np.array([1.0, x[1] - 1e3]))
    assert run(problem, metric="diagonal", beta=1e-4, tol=0.1, iterations=600).iterations == 600


def test_noise_at_a_vertex_is_not_convergence():
    problem = Problem("corner", np.ones(3), gradient=lambda x: np.ones(3), x_lower=0.0)
    noisy, exact = (run(problem, metric="diagonal", noise=noise, iterations=300) for noise in (1e-2, 0.0))
    assert noisy.iterations == 300 > exact.iterations
    assert not noisy.x.any()
    assert not exact.x.any()


@pytest.mark.parametrize("lower", [0.0, None])
def test_it_backs_away_from_where_the_gradient_is_not_finite(lower):
    costs, seen = np.linspace(0.0, 5.0, 20), []

    def gradient(x):
        seen.append(x.min())
        return np.log(x) + costs

    problem = Problem("entropy", np.ones(20), lambda x: [x.sum() - 1.0], lambda x: np.ones((1, 20)), gradient)
    outcome = run(replace(problem, x_lower=lower), metric="diagonal", noise=0.0, iterations=2_000)
    assert min(seen) <= 0.0
    np.testing.assert_allclose(outcome.x, np.exp(-costs) / np.exp(-costs).sum(), rtol=1e-6)


def test_it_backs_away_from_where_a_constraint_is_not_finite():
    seen = []

    def constraints(x):
        seen.append(x.min())
        return [np.log(x).sum() + 8.0]

    problem = Problem("logs", [1.0, 9.0], constraints, lambda x: [1.0 / x], lambda x: np.array([1.0, 100.0]))
    outcome = run(problem, metric="diagonal", noise=0.0, iterations=2_000)
    assert min(seen) < 0.0
    np.testing.assert_allclose(outcome.x, np.exp(-4.0) * np.array([10.0, 0.1]), rtol=1e-6)


def test_a_gradient_that_is_never_finite_is_divergence():
    problem = Problem("nan", np.ones(2), sample=lambda x, rng: np.full(2, np.nan))
    assert run(problem, metric="diagonal", estimate_batch=0).status == "diverged"


def test_it_leaves_a_maximum():
    problem = Problem("cap", np.zeros(3), gradient=lambda x: x**3 - x)
    np.testing.assert_allclose(np.abs(run(problem, metric="diagonal", noise=0.0).x), 1.0)


@pytest.mark.parametrize("lower", [None, 0.0])
def test_a_given_hessian_is_used(lower):
    rng, n = np.random.default_rng(0), 12
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    H = Q * np.logspace(-5, 0, n) @ Q.T
    solution = np.where(np.arange(n) < 3, 0.0, rng.uniform(1.0, 2.0, n))
    slope = 0.0 if lower is None else 0.1 * (solution == 0.0)
    problem = Problem("valley", np.ones(n), gradient=lambda x: H @ (x - solution) + slope, x_lower=lower)
    given, plain = (
        run(replace(problem, hessian=hessian), metric="diagonal", noise=0.0, iterations=300)
        for hessian in (lambda x: H, None)
    )
    assert np.abs(given.x - solution).max() < 1e-4 < 1e-2 < np.abs(plain.x - solution).max()


def test_averaged_finish_puts_a_rival_on_its_weak_bounds_and_no_others():
    target = np.linspace(-0.3, 0.3, 200)
    problem = Problem("weak", np.ones(200), gradient=lambda x: x - target, x_lower=0.0)
    own, averaged = (run(problem, "spd", beta=0.1, iterations=1_000, finish=finish) for finish in ("own", "average"))
    assert averaged.solved
    assert not own.solved
    assert not averaged.x[target < -0.02].any()
    assert averaged.x[target > 0.02].all()


def test_compiled_and_uncompiled_runs_agree():
    fast, plain = (run("HS77", metric="diagonal", noise=0.0, compiled=compiled) for compiled in (True, False))
    assert fast.compiled
    assert fast.solved
    np.testing.assert_allclose(fast.x, plain.x, atol=1e-9)
