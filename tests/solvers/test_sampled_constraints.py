"""Sampled constraints in `solve`: the noise, the test for solved, the rivals, the finish and `auto`."""

from dataclasses import dataclass, replace

import casadi
import numpy as np
import pytest
import torch
from cooper.optim import nuPI, nuPIInitType
from scipy import sparse

from itsqp_exp import InputError, Method, Problem, Settings, from_casadi, load_problem, solve, sweep
from itsqp_exp.engine.setup import first_iterate
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.sampled_newton.constraint_batch import ConstraintBatch
from itsqp_exp.solvers.auto.sampled_newton.kalman import KalmanFilter
from itsqp_exp.solvers.shared.noisy_rank import NoisyRank

NOISY = {"constraint_noise": 1e-2, "early_stop": False}


def recorded(problem, steps, **keys):
    """The c and J that a method which stands still is given."""
    seen = []

    @dataclass
    class Watcher(Method):
        def start(self, it):
            seen.append((it.constraints_at(it.x, np.empty(it.m)), it.jacobian_at(it.x, np.empty(it.m)).toarray()))

        def step(self, it):
            seen.append((it.c.copy(), it.J.toarray()))

    return solve(problem, Watcher, iterations=steps, compiled=False, **keys), *map(np.array, zip(*seen, strict=True))


def test_the_noise_has_its_variance_on_the_pattern_and_errors_use_the_truth():
    problem = load_problem("HS77")
    c = problem.constraints(problem.x0)
    outcome, values, jacobians = recorded(problem, 2000, constraint_factor=1e3, **NOISY)
    factors = np.array([1e3, 1.0])
    assert (values / factors != c).all()
    np.testing.assert_allclose((values / factors).mean(axis=0), c, atol=0.01)
    np.testing.assert_allclose((values / factors).var(axis=0), 1e-2, rtol=0.15)
    np.testing.assert_allclose((jacobians / factors[:, None]).var(axis=0), 1e-2 * problem.pattern.toarray(), rtol=0.15)
    assert outcome.final_infeasibility == pytest.approx(np.abs(c).max())
    assert outcome.constraint_samples == 2000


@pytest.mark.parametrize("redundant", [False, True])
def test_the_targets_are_those_of_the_least_norm_multipliers(redundant):
    problem = load_problem("HS42", redundant=redundant)
    outcome = solve(problem, "nupi", iterations=400, constraint_factor=2.0, **NOISY)
    y = np.linalg.pinv(problem.jacobian(outcome.x).T) @ problem.gradient(outcome.x)
    assert outcome.kkt_target == pytest.approx(10 * np.sqrt((1e-2 + 1e-2 * y @ y) / 400))
    assert outcome.feasibility_target == pytest.approx(10 * np.sqrt(1e-2 / 400))


@pytest.mark.parametrize("method", ["itsqp", "ssl_alm", "nupi"])
def test_compiled_and_plain_runs_agree_and_keep_to_the_budget(method):
    runs = [solve("HS42", method, compiled=on, sample_budget=301, finish="average", **NOISY) for on in (True, False)]
    assert [run.compiled for run in runs] == [True, False]
    np.testing.assert_allclose(runs[0].x, runs[1].x, rtol=1e-8)
    assert runs[0].constraint_samples == runs[1].constraint_samples == (300 if method == "ssl_alm" else 301)


def test_nupi_takes_the_steps_of_cooper():
    problem = load_problem("HS77")
    x, y = problem.x0.copy(), torch.zeros(2, dtype=torch.float64, requires_grad=True)
    dual = nuPI(
        [y],
        lr=0.01,
        Ki=2.0,
        Kp=5.0,
        ema_nu=0.0,
        maximize=True,
        init_type=nuPIInitType.ZEROS,
    )
    dual.state[y]["xi"] = torch.tensor(problem.constraints(x))  # Its first step is then one of plain ascent.
    for _ in range(20):
        y.grad = torch.tensor(problem.constraints(x))
        x = x - 1e-4 * (problem.gradient(x) + problem.jacobian(x).T @ y.detach().numpy())
        dual.step()
    ours = solve(problem, "nupi", noise=0.0, iterations=20, beta=1e-4, ki=0.02, kp=0.05)
    np.testing.assert_allclose(ours.x, x, rtol=1e-7)


def test_ssl_alm_follows_its_formulas_with_slacks():
    problem = load_problem("HS43")
    lower, upper = problem.limits.c_lower, problem.limits.c_upper
    point = np.append(problem.x0, np.clip(problem.constraints(problem.x0), lower, upper))
    z, y = point.copy(), np.zeros(3)
    for _ in range(50):
        x, slack = point[:4], point[4:]
        residual = problem.constraints(x) - slack
        y = y + 0.05 * residual
        G = np.append(problem.gradient(x), np.zeros(3)) + np.hstack([problem.jacobian(x), -np.eye(3)]).T @ (
            y + residual
        )
        point, z = point - 0.01 * (G + 2.0 * (point - z)), z + 0.5 * (point - z)
        point[4:] = np.clip(point[4:], lower, upper)
    np.testing.assert_allclose(solve(problem, "ssl_alm", noise=0.0, iterations=50).x, point[:4], rtol=1e-10)


def test_the_averaged_finish_meets_a_curved_constraint_that_the_iterates_scatter_around():
    problem = load_problem("MARATOS", redundant=True)
    own, averaged = (solve(problem, "nupi", beta=0.1, finish=finish, **NOISY) for finish in ("own", "average"))
    assert averaged.solved
    assert averaged.final_infeasibility < 4e-3 < np.median(own.trace["infeasibility"][-10:])


@pytest.mark.parametrize("metric", ["by_size", "none"])
@pytest.mark.parametrize("redundant", [False, True])
@pytest.mark.parametrize("name", ["HS28", "HS77", "BT11", "HAGER1"])
def test_auto_solves_equalities_of_any_rank(name, redundant, metric):
    outcome = solve(load_problem(name, redundant=redundant), "auto", metric=metric, **NOISY)
    assert (outcome.solved, outcome.compiled) == (True, True)
    assert max(outcome.gradient_samples, outcome.constraint_samples) <= 10_000


def test_one_unlucky_batch_does_not_cost_auto_its_estimate():
    runs = [solve("HAGER3", "auto", seed=seed, **NOISY) for seed in range(20)]
    assert max(run.final_infeasibility for run in runs) < 0.005


def test_the_kalman_filter_is_exact_for_quadratics_and_as_precise_as_it_says():
    rng, scores = np.random.default_rng(0), []
    for _ in range(60):
        H, estimate, batch = np.diag(rng.normal(size=3)), KalmanFilter(1, 3, Heuristics()), ConstraintBatch(1, 3)
        for x in 1 + 0.1 * rng.standard_normal((10, 3)):
            batch.begin(x)
            for _ in range(8):
                batch.c, batch.J = 0.5 * x @ H @ x + 1e-4 * rng.normal(), H @ x + 1e-4 * rng.standard_normal(3)
                batch.c_moments.add(batch.c)
                batch.J_moments.add(batch.entries)
            batch.take_means()
            estimate.move_to(batch, np.ones(3))
        scores.append((estimate.c[0] - 0.5 * x @ H @ x) / estimate.standard_error(0))
        assert estimate.standard_error(0) < 1e-4 / np.sqrt(16)  # One batch alone has 8 samples.
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


@pytest.mark.parametrize("seed", range(10))
def test_the_rank_test_knows_the_noise_in_any_units(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(2, 12, 2)
    rank = rng.integers(1, min(m, n) + 1)
    U, V = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in (m, n))
    rows, sizes = 10.0 ** rng.uniform(-6, 6, (m, 1)), 10.0 ** rng.uniform(-6, 6, n)
    J, found = rows * (U @ V.T + 0.01 * rng.standard_normal((m, n))) / sizes, NoisyRank(m, n)
    found.truncate(J, (rows / sizes) ** 2, 1e-4, sizes, np.ones(m), np.ones(m), np.zeros(m), np.zeros(m))
    assert np.linalg.matrix_rank(found.J * sizes / rows, 1e-10) == rank == m - found.count


def noisy_ball(**keys):
    """The mean of |x + w / 2|^2 is |x|^2 + 3 / 4, so this is the unit ball; the bound holds x[0] at 0."""
    x, w = casadi.SX.sym("x", 3), casadi.SX.sym("w", 3)
    keys = {name: value(x) for name, value in keys.items()}
    rows = casadi.sumsqr(x + w / 2)
    return from_casadi("ball", x, casadi.sum1(x), rows, [1, 1, 1], w, x_lower=[0, None, None], c_upper=1.75, **keys)


@pytest.mark.parametrize("knows_mean", [True, False])
def test_a_graph_with_random_constraints_is_solved_in_the_mean(knows_mean):
    problem = noisy_ball(**{"expected_constraints": lambda x: casadi.sumsqr(x) + 0.75} if knows_mean else {})
    outcome = solve(problem, "auto", noise=0.0, iterations=3000, compiled=False, estimate_batch=500)
    np.testing.assert_allclose(outcome.x, [0, -(0.5**0.5), -(0.5**0.5)], atol=0.06)
    assert (outcome.x[0], outcome.solved, outcome.kkt_estimated) == (0, True, not knows_mean)
    assert outcome.feasibility_target == pytest.approx(10 * np.sqrt((1 + 3 / 8) / 3000), rel=0.25)


def plane(x, rng):
    a = 1 + rng.standard_normal(2)
    return [a @ x - 2], sparse.csr_array(a[None])


@pytest.mark.slow
def test_a_problem_with_only_samples_runs_in_a_sweep_and_its_draws_can_be_repeated(tmp_path):
    problem = Problem("plane", [3.0, 0.0], gradient=lambda x: x, constraint_sample=plane)
    it, _ = first_iterate(problem, Settings(), native=False)
    first, again = (it.constraints_at(it.x, np.empty(1)) for _ in range(2))
    it.draw_constraints()
    assert first == again != it.constraints_at(it.x, np.empty(1))
    keys = {"iterations": 1000, "estimate_batch": 200, "finish": "average", "tracking.enabled": False}
    table = sweep(solver="nupi", beta=0.02, problems=[problem], constraint_noise=[0, 1], output_dir=tmp_path, **keys)
    assert list(table.constraint_noise.sort_values()) == [0, 1]
    assert table.solved.all()


def test_bad_samples_and_undeclared_randomness_are_named(caplog):
    problem = Problem("plane", [3.0, 0.0], gradient=lambda x: x, constraint_sample=plane)
    with pytest.raises(InputError, match="must return the pair"):
        replace(problem, constraint_sample=lambda x, rng: x).check()
    with pytest.raises(InputError, match="`constraint_sample` of plane returns shape"):
        replace(problem, constraint_sample=lambda x, rng: ([0.0], x)).check()
    with pytest.raises(InputError, match=r"Jacobian of shape \(2,\), not \(1, 2\)"):
        solve(replace(problem, constraint_sample=lambda x, rng: ([0.0], x)), "nupi")
    with pytest.raises(InputError, match="has 2 rows"):
        noisy_ball(expected_constraints=lambda x: x[:2])
    rng = np.random.default_rng(0)
    hidden = Problem("hidden", [1.0], lambda x: x + rng.normal(), lambda x: [[1.0]], lambda x: x)
    solve(hidden, "itsqp", iterations=2)
    assert "give `constraint_sample` instead" in caplog.text
