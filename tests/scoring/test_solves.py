"""Whole solves: known optima, the protocol's bookkeeping, and the ways a run ends."""

import casadi
import numpy as np
import pytest

from itsqp_exp import Problem, Settings, from_casadi, load_problem, make_method, solve
from itsqp_exp.engine.history import History
from itsqp_exp.engine.loop import Loop
from itsqp_exp.engine.setup import build_loop, prepare
from itsqp_exp.solvers.registry import METHODS

# From Hock and Schittkowski, Test Examples for Nonlinear Programming Codes.
OPTIMA = {
    "HS7": -np.sqrt(3),
    "HS28": 0.0,
    "HS40": -0.25,
    "HS42": 28 - 10 * np.sqrt(2),
    "HS52": 1859 / 349,
    "HS79": 0.0787768209,
}
PARAMETERS = {name: {"beta": 1e-2} for name in ("itsqp", "itsqp_inexact", "tssqp")}
PARAMETERS |= {name: {"beta": 5e-5, "b": 10.0, "dual_step": 1e-3} for name in ("spd", "mlalm")}
PARAMETERS |= {"ssl_alm": {"beta": 5e-5, "rho": 10.0, "eta": 0.01}, "nupi": {"beta": 5e-5, "ki": 0.01, "kp": 10.0}}


@pytest.mark.parametrize("solver", METHODS)
@pytest.mark.slow
def test_each_method_finds_known_optima_and_runs_the_same_uncompiled(solver):
    method = make_method(solver, **PARAMETERS.get(solver, {}))
    for name, optimum in OPTIMA.items():
        budget = 5_000 if solver == "sqp_al" else 2_000_000
        outcome = solve(load_problem(name), method, Settings(noise=0.0, iterations=budget))
        assert outcome.compiled == method.compilable
        assert outcome.final_objective == pytest.approx(optimum, abs=1e-3), name
        assert outcome.final_infeasibility < 1e-4, name
    fast, plain = (solve(load_problem("HS79"), method, Settings(iterations=30), compiled) for compiled in (True, False))
    np.testing.assert_allclose(fast.x, plain.x, rtol=1e-6)
    assert fast.gradient_samples == plain.gradient_samples
    for budget in (1, 7, 500):
        assert solve(load_problem("HS79"), method, Settings(sample_budget=budget)).gradient_samples <= budget


def test_best_iterate_rule_and_running_means_against_the_full_trace():
    for name, beta in (("HS77", 1e-3), ("BT11", 1e-2), ("HS6", 0.3), ("ARGLALE", 1e-3)):
        problem, settings = (
            load_problem(name),
            Settings(iterations=300, trace="all", early_stop=False, diagnostics=True),
        )
        outcome = solve(problem, make_method("itsqp", beta=beta), settings)
        c, J, g = (
            np.array([f(x) for x in outcome.trace["x"]])
            for f in (problem.constraints, problem.jacobian, problem.gradient)
        )
        residual = np.array([b - np.linalg.pinv(A) @ A @ b for A, b in zip(J, g, strict=True)])
        infeasibility, kkt = np.abs(c).max(axis=1), np.abs(residual).max(axis=1)
        np.testing.assert_allclose(outcome.trace["kkt"], kkt, atol=1e-10)
        feasible = np.flatnonzero(infeasibility <= 1e-6)
        best = feasible[kkt[feasible].argmin()] if feasible.size else infeasibility.argmin()
        assert (outcome.best_infeasibility, outcome.best_kkt) == pytest.approx((infeasibility[best], kkt[best]))
        assert len(kkt) == 301
        assert outcome.mean_c == pytest.approx(np.linalg.norm(c[:-1], axis=1).mean())
        assert outcome.mean_jtc_squared == pytest.approx((np.einsum("kij,ki->kj", J, c)[:-1] ** 2).sum(axis=1).mean())
        assert outcome.mean_lagrangian_squared == pytest.approx((residual[:-1] ** 2).sum(axis=1).mean())
        sparse = solve(problem, make_method("itsqp", beta=beta), Settings(iterations=300, early_stop=False))
        assert (sparse.best_iteration, sparse.best_kkt) == (outcome.best_iteration, outcome.best_kkt)


def test_papers_tau_follows_eq_17_and_18():
    problem = load_problem("HS42")
    trace = solve(problem, make_method("itsqp"), Settings(iterations=4, trace="all")).trace
    tau = 1.0
    for x, reported in zip(trace["x"][:-1], trace["tau"][:-1], strict=True):
        c, J, g = problem.constraints(x), problem.jacobian(x), problem.gradient(x)
        v, u = -np.linalg.pinv(J) @ c, np.linalg.pinv(J) @ J @ g - g
        denominator = g @ (v + 1e-3 * u) + 1e-3 * u @ u
        trial = 0.9 * (np.linalg.norm(c) - np.linalg.norm(c + J @ v)) / denominator if denominator > 0 else np.inf
        tau = tau if tau <= trial else min(0.99 * tau, trial)
        assert reported == pytest.approx(tau)
    assert tau < 1


def test_early_stop_ends_at_the_first_good_iterate():
    outcome = solve(load_problem("HS28"), make_method("itsqp", beta=0.1), Settings(noise=0.0, trace="all"))
    assert outcome.status == "converged"
    assert outcome.trace["kkt"][-1] <= 1e-6 < outcome.trace["kkt"][:-1].min()


def test_early_stop_is_the_papers_at_its_noise_levels():
    kkt = solve(load_problem("HS28"), make_method("itsqp", beta=0.01), Settings(noise=1e-4, trace="all")).trace["kkt"]
    assert kkt[-1] <= 1e-4 < kkt[:-1].min()


def test_default_trace_has_about_forty_rows():
    iterations = solve(load_problem("HS46"), make_method("itsqp"), Settings(early_stop=False)).trace["iteration"]
    assert 38 <= len(iterations) <= 42
    assert (iterations[0], iterations[-1]) == (0, 10_000)


@pytest.mark.parametrize("compiled", [True, False])
def test_overflow_ends_one_solve_and_keeps_its_best_iterate(compiled):
    outcome = solve(load_problem("HS28"), make_method("itsqp", beta=100.0), Settings(), compiled)
    assert (outcome.status, outcome.best_iteration, outcome.final_kkt, outcome.solved) == ("diverged", 0, np.inf, False)
    assert np.isfinite([outcome.best_kkt, *outcome.x]).all()


@pytest.mark.parametrize("solver", ["itsqp", "itsqp_inexact", "ssqp", "auto"])
def test_degenerate_cases_are_ordinary(solver):
    method = make_method(solver)
    assert solve(load_problem("S316m322"), method).best_infeasibility < 1e-4  # Starts where J = 0.
    assert solve(load_problem("ARGLALE"), method).status == "infeasible_stationary"  # m > n.
    assert solve(load_problem("HS28", redundant=True), method).best_infeasibility < 1e-6
    x = casadi.SX.sym("x", 2)
    undefined = from_casadi("undefined", x, casadi.sqrt(x[0]), x[1], [-1.0, 1.0])
    assert {solve(undefined, method, compiled=compiled).status for compiled in (True, False)} == {"diverged"}


@pytest.mark.parametrize("solver", ["tssqp", "sqp_al"])
def test_full_rank_methods_say_when_they_lack_it(solver):
    outcome = solve(load_problem("HS28", redundant=True), make_method(solver), compiled=False)
    assert (outcome.status, outcome.min_rank) == ("rank_deficient", 1)


def test_constant_jacobian_is_factorized_once():
    for compiled in (True, False):
        assert (
            solve(load_problem("GENHS28"), make_method("itsqp"), Settings(iterations=50), compiled).factorizations == 1
        )


def samples(model, count=20_000, batch=0, **settings):
    gradient = np.array([2.0, -0.5, 0.0])
    problem = Problem("linear", np.zeros(3), lambda x: x[:1], lambda x: np.eye(1, 3), lambda x: gradient)
    it = build_loop(problem, make_method("itsqp"), Settings(noise=0.04, noise_model=model, **settings), False).it
    draws = [it.mean_gradient_at(it.x, batch, np.empty(3)) if batch else it.sample(np.empty(3)) for _ in range(count)]
    return np.array(draws) - gradient


@pytest.mark.parametrize(
    ("model", "covariance"),
    [("gaussian", np.eye(3)), ("correlated", np.eye(3) + 1), ("relative", np.diag([4, 0.25, 0]))],
)
def test_noise_is_a_variance(model, covariance):
    for batch in (0, 25):
        noise = samples(model, batch=batch) * np.sqrt(batch or 1)
        np.testing.assert_allclose(noise.T @ noise / len(noise), 0.04 * covariance, atol=0.002, rtol=0.04)


def test_heavy_tailed_noise_is_students_t():
    from scipy import stats

    assert stats.kstest(samples("heavy_tailed").ravel(), stats.t(3, scale=0.2 / np.sqrt(3)).cdf).pvalue > 0.01


def test_all_methods_see_the_same_draws_and_seeds_differ():
    def last_noise(solver, seed):
        it, oracle, method, _ = prepare(load_problem("HS46"), make_method(solver), Settings(seed=seed))
        Loop(it, method, History(it, oracle.model, np.arange(1)), Settings()).advance(5)
        return list(oracle.e)

    assert last_noise("itsqp", 3) == last_noise("ssqp", 3) != last_noise("itsqp", 4)


@pytest.mark.parametrize("compiled", [True, False])
def test_scale_works_inside_and_errors_stay_in_the_original_units(compiled):
    x = casadi.SX.sym("x", 2)
    steep = from_casadi("steep", x, 1e4 * casadi.sumsqr(x), 1e5 * (x[0] - 1), [2.0, 1.0])
    method = make_method("itsqp", alpha_rule="fixed", nu=0.5)
    trace = solve(steep, method, Settings(noise=0.0, iterations=1, scale=True), compiled).trace
    np.testing.assert_allclose(trace["x"][1], [1.5, 1 - 0.5e-3 * 2e4 * 100 / 4e4])
    assert (trace["infeasibility"][0], trace["kkt"][0], trace["jtc_norm"][0]) == pytest.approx((1e5, 2e4, 1e10))


@pytest.mark.parametrize("name", ["HS77", "BT11", "HS50", "LUKVLE1"])
def test_auto_reaches_the_noise_floor_in_any_units(name):
    changes = [{}, {"objective_factor": 1e3}, {"objective_factor": 1e-3}, {"constraint_factor": 1e3}, {"noise": 0.0}]
    for change in changes:
        outcome = solve(load_problem(name), make_method("auto"), Settings(early_stop=False, **change))
        assert outcome.final_kkt <= (1e-6 if "noise" in change else 5e-3)
        assert outcome.final_infeasibility <= 1e-12


def test_kkt_error_is_estimated_and_marked_without_a_true_gradient():
    x, w = casadi.SX.sym("x", 3), casadi.SX.sym("w", 3)
    problem = from_casadi("random", x, casadi.sumsqr(x - w) / 2, casadi.sum1(x) - 3, [5.0, 0.0, 0.0], w)
    outcome = solve(problem, make_method("auto"), Settings(noise=0.0, estimate_batch=40_000, early_stop=False))
    assert outcome.compiled
    assert outcome.kkt_estimated
    np.testing.assert_allclose(outcome.x, 1, atol=0.04)
    assert outcome.trace["kkt"][0] == pytest.approx(10 / 3, abs=0.02)


@pytest.mark.parametrize("known", [True, False])
def test_a_run_cannot_loosen_its_own_test_by_blowing_up(known, caplog):
    def sample(x, rng):
        a = rng.standard_normal(x.size)
        return a * (a @ (x - 1))

    gradient = (lambda x: x - 1) if known else None
    problem = Problem(
        f"stream {known}", np.zeros(50), lambda x: x[:1], lambda x: np.eye(1, 50), gradient, sample=sample
    )
    calm, wild = (
        solve(problem, "itsqp", beta=beta, noise=0.0, iterations=300, estimate_batch=200) for beta in (1e-5, 0.1)
    )
    assert (wild.status, wild.solved, wild.final_kkt > 1e6) == ("budget", False, True)
    assert (calm.kkt_target, wild.kkt_target) == pytest.approx((10 * np.sqrt(51 / 300),) * 2, rel=0.15)
    assert "already counts as solved" in caplog.text
