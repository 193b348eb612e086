"""The rivals get the finish that `auto` gets, and lose only where they have tried."""

import casadi
import numpy as np
import pytest

from itsqp_exp import Problem, Refusal, from_casadi, load_problem, minimize, solve
from itsqp_exp.solvers.registry import METHODS

AVERAGED = {"finish": "average", "early_stop": False}
TUNED = {name: {"beta": 0.05} for name in ("itsqp", "itsqp_inexact", "tssqp")}
TUNED |= {name: {"beta": 0.01, "b": 1.0} for name in ("spd", "mlalm")}
TUNED |= {name: {"batch": 100, "restart": True} for name in ("slsqp", "trust_constr")}
TUNED |= {"nupi": {"beta": 0.01}, "sqp_al": {"max_batch": 1}, "trust_region": {"beta": 10}}


@pytest.mark.parametrize("name", ["HS77", "BT11", "ARGLALE"])
def test_averaged_finish_is_that_of_auto(name):
    np.testing.assert_array_equal(solve(name, "auto", **AVERAGED).x, solve(name, "auto", early_stop=False).x)


@pytest.mark.parametrize("compiled", [True, False])
def test_averaged_finish_is_a_projected_mean_of_the_last_iterates_and_changes_no_iterate(compiled):
    problem, keys = load_problem("HS28"), {"iterations": 640, "trace": "all", "early_stop": False}
    own, averaged = (solve(problem, "ssqp", compiled=compiled, finish=finish, **keys) for finish in ("own", "average"))
    np.testing.assert_array_equal(own.trace["x"][:-1], averaged.trace["x"][:-1])
    assert own.gradient_samples == averaged.gradient_samples
    means = [own.trace["x"][start:-1].mean(axis=0) for start in (20, 40, 80, 160, 320, 480, 560, 620)]
    pulled = [x - np.linalg.pinv(problem.jacobian(x)) @ problem.constraints(x) for x in means]
    assert min(np.abs(x - averaged.x).max() for x in pulled) < 1e-10
    assert averaged.final_kkt < np.median(own.trace["kkt"][320:]) / 3


@pytest.mark.parametrize("solver", sorted(set(METHODS) - {"auto"}))
@pytest.mark.slow
def test_every_method_ends_feasible_and_nearer_with_the_averaged_finish(solver):
    keys = {"sample_budget": 4000, "early_stop": False, **TUNED.get(solver, {})}
    own, averaged = (
        [solve("HS42", solver, seed=seed, finish=finish, **keys) for seed in range(5)] for finish in ("own", "average")
    )
    if solver != "trust_constr":  # Its 30 iterates are too few to tell noise from the way in.
        assert np.median([run.final_kkt for run in averaged]) < np.median([run.final_kkt for run in own])
    assert all(run.final_infeasibility < 1e-12 and run.gradient_samples <= 4000 for run in averaged)


def test_minimize_takes_the_finish():
    rng, sphere = np.random.default_rng(0), {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}
    options = {"maxiter": 1000, "beta": 0.1, "finish": "average"}
    result = minimize(
        None, [1, 0], jac=lambda x: rng.normal(1, 0.1, 2), method="itsqp", constraints=sphere, options=options
    )
    assert result.constr_violation < 1e-14
    np.testing.assert_allclose(result.x, -np.sqrt(0.5), atol=0.01)


@pytest.mark.parametrize("solver", ["ssqp", "ssqpl", "trust_region"])
def test_no_linearly_constrained_quadratic_diverges_at_beta_1(solver):
    rng, x = np.random.default_rng(1), casadi.SX.sym("x", 6)
    problems = [load_problem(name) for name in ("HS28", "HS48", "HS51", "HS52", "GENHS28", "DTOC3", "HAGER1")]
    for size in 10.0 ** np.arange(-6, 7):
        rotation = np.linalg.qr(rng.standard_normal((6, 6)))[0]
        H = size * (rotation * 10 ** rng.uniform(-3, 0, 6)) @ rotation.T
        A = 10 ** rng.uniform(-1, 2) * rng.standard_normal((2, 6))[[0, 1, 1]]
        problems.append(from_casadi(f"quadratic {size:g}", x, x.T @ H @ x / 2, A @ (x - 1), rng.normal(0, 10, 6)))
    for problem in problems:
        for noise in (0.0, 1e-1):
            outcome = solve(problem, solver, noise=noise, early_stop=False)
            violations = outcome.trace["infeasibility"]
            assert outcome.status != "diverged", problem.name
            assert violations.max() <= 3 * violations[0] + 1e-8, problem.name
            assert outcome.final_kkt <= 3 * outcome.trace["kkt"][0] + 10 * np.sqrt(noise) + 1e-6, problem.name


def test_random_directions_and_no_cap_remain_as_options():
    assert solve("HS52", "ssqp", lipschitz_search="random", early_stop=False).status == "diverged"
    x = casadi.SX.sym("x", 2)
    flat = from_casadi("flat", x, 1e-4 * casadi.sumsqr(x), x[0] - 1, [2.0, 1.0])
    capped, free = (solve(flat, "ssqp", max_alpha=cap, iterations=5).trace["infeasibility"].max() for cap in (1, 1e9))
    assert capped == 1 < free / 100


@pytest.mark.parametrize("solver", ["slsqp", "trust_constr"])
def test_scipys_methods_show_their_iterates_and_hide_no_error(solver):
    outcome = solve("HS77", solver, noise=0.0, trace="all")
    assert outcome.iterations > 5
    assert outcome.final_objective == pytest.approx(0.24150513, abs=1e-5)  # Hock and Schittkowski's value.
    assert outcome.best_kkt == outcome.trace["kkt"][outcome.trace["infeasibility"] <= 1e-6].min()
    assert solve("HS77", solver, iterations=3).iterations <= 3

    def sample(x, rng):
        if x[0] < 0.9:
            raise ValueError("the simulator crashed")
        return 2 * x

    problem = Problem("p", [1, 1], lambda x: x[1:], lambda x: np.eye(2)[1:], sample=sample, objective=lambda x: x @ x)
    with pytest.raises(ValueError, match="crashed"):
        solve(problem, solver, noise=0.0, estimate_batch=0)


def test_a_refusal_is_told_from_a_loss():
    with pytest.raises(Refusal, match="m = 6 and n = 4"):
        solve("ARGLALE", "slsqp")
    assert solve("ARGLALE", "trust_constr", iterations=100).status == "infeasible_stationary"
    assert [solve("HS61", solver).refused for solver in ("slsqp", "tssqp", "itsqp")] == [True, True, False]


@pytest.mark.parametrize("noise", [0.0, 1e-12, 1e-8])
def test_a_run_that_stops_early_is_solved(noise):
    outcome = solve("HS28", "itsqp", beta=0.1, noise=noise)
    assert (outcome.status, outcome.solved) == ("converged", True)
    assert outcome.iterations < 10_000
