"""The rivals, and a user's method, on problems with bounds and inequalities."""

import importlib.util
from dataclasses import dataclass, replace

import casadi
import numpy as np
import pytest

from itsqp_exp import Method, Problem, Refusal, Settings, from_casadi, load_problem, make_method, solve
from itsqp_exp.engine.setup import build_loop
from itsqp_exp.solvers.registry import METHODS, takers_of_limits
from tests.helpers import ROOT


def example(name):
    spec = importlib.util.spec_from_file_location(name, ROOT / "examples" / "own" / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


SETTINGS = {
    "itsqp": {"beta": 0.02},
    "ssqp": {},
    "ssqpl": {},
    "spd": {"beta": 5e-4, "b": 1.0},
    "mlalm": {"beta": 5e-4, "b": 1.0},
    "ssl_alm": {"beta": 5e-4, "eta": 0.01},
    "nupi": {"beta": 5e-4, "ki": 0.01},
    "slsqp": {},
    "trust_constr": {},
    "own": {"beta": 0.02},
}
SCIPYS = {"slsqp", "trust_constr"}
OWN = example("heavy_ball").HeavyBall
# From Hock and Schittkowski. Between them: bounds alone, linear and nonlinear inequalities, and an equality.
OPTIMA = {"HS4": 8 / 3, "HS5": -np.sqrt(3) / 2 - np.pi / 3, "HS35": 1 / 9, "HS43": -44.0, "HS71": 17.0140173}
# The point nearest to CENTRE with x0 >= 0.1, x1 <= 0.7, x2 + x3 = 1 and 0.5 <= x2^2 + x4^2 <= 1. x5 is fixed.
CENTRE, SOLUTION = np.array([-1.0, 2.0, 1.2, 0.4, 1.6, 0.0]), np.array([0.1, 0.7, 0.6, 0.4, 0.8, 0.3])
LOWER, UPPER = np.array([0.1, -1, -2, -np.inf, 0, 0.3]), np.array([3, 0.7, 2, np.inf, np.inf, 0.3])
OUTSIDE = [5.0, -4.0, 1.0, 1.0, -1.0, 0.0]


def run(problem, solver, **keys):
    return solve(problem, OWN if solver == "own" else solver, **{"early_stop": False, **SETTINGS[solver], **keys})


@pytest.fixture(scope="module")
def nearest():
    x = casadi.SX.sym("x", 6)
    objective, constraints = casadi.sumsqr(x - CENTRE) / 2, [x[2] + x[3], x[2] ** 2 + x[4] ** 2]
    limits = {"x_lower": LOWER, "x_upper": UPPER, "c_lower": [1, 0.5], "c_upper": [1, 1]}
    return from_casadi("nearest", x, objective, constraints, OUTSIDE, **limits)


def watched(problem):
    """The same problem on callables that keep the points that they are given."""
    points = []

    def watch(function):
        return lambda x: points.append(x.copy()) or function(x)

    names = ("objective", "gradient", "constraints", "jacobian")
    return replace(problem, kernels=None, **{name: watch(getattr(problem, name)) for name in names}), points


def test_these_are_all_the_methods_that_take_limits_and_the_others_say_so(nearest):
    assert set(takers_of_limits()) == set(SETTINGS) - {"own"} | {"auto"}
    for solver in set(METHODS) - set(takers_of_limits()):
        with pytest.raises(Refusal, match=r"takes no bounds or inequalities; use itsqp, .*auto"):
            solve(nearest, solver)
    with pytest.raises(Refusal, match="leave `normal` and `tangential`"):
        solve(nearest, "itsqp", tangential="minres")


@pytest.mark.parametrize("solver", SETTINGS)
@pytest.mark.slow
def test_finds_known_optima(solver, nearest):
    keys = {"noise": 0.0, "iterations": 500 if solver in SCIPYS else 100_000}
    for name, optimum in OPTIMA.items():
        outcome = run(name, solver, **keys)
        assert outcome.compiled == (solver not in SCIPYS)
        assert outcome.final_objective == pytest.approx(optimum, abs=2e-3), name
        assert outcome.final_infeasibility < 1e-5, name
    np.testing.assert_allclose(run(nearest, solver, **keys).x, SOLUTION, atol=2e-3)


@pytest.mark.parametrize("solver", sorted(set(SETTINGS) - SCIPYS))
def test_compiled_equals_uncompiled(solver, nearest):
    for problem, keys in ((nearest, {"finish": "average", "scale": True}), ("HS5", {"variable_factor": 3})):
        fast, plain = (run(problem, solver, iterations=60, compiled=compiled, **keys) for compiled in (True, False))
        assert (fast.compiled, plain.compiled, fast.gradient_samples) == (True, False, plain.gradient_samples)
        np.testing.assert_allclose(fast.trace["x"], plain.trace["x"], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("solver", SETTINGS)
@pytest.mark.parametrize("keys", [{}, {"variable_factor": 30, "scale": True}])
def test_start_is_moved_in_and_nothing_is_evaluated_outside_the_bounds(solver, keys, nearest):
    problem, points = watched(nearest)
    extra = {"restart": True} if solver in SCIPYS else {}
    extra |= {"lipschitz_period": 5} if solver in ("ssqp", "ssqpl") else {}
    outcome = run(problem, solver, noise=1.0, iterations=60, finish="average", **keys, **extra)
    np.testing.assert_array_equal(outcome.trace["x"][0], np.clip(OUTSIDE, LOWER, UPPER))
    assert len(np.unique(points, axis=0)) > 10
    np.testing.assert_array_equal(points, np.clip(points, LOWER, UPPER))


@pytest.mark.parametrize("replayable", [True, False])
def test_lipschitz_estimate_is_right_in_a_box_narrower_than_its_displacement(replayable):
    box = {"x_lower": 0.0, "x_upper": 1e-5, "replayable": replayable}
    problem = Problem("narrow", [0.0, 1e-5], gradient=lambda x: 50 * (x - 4e-6), **box)
    loop = build_loop(problem, make_method("ssqp"), Settings(noise=0.0, iterations=1))
    loop.advance(1)
    assert pytest.approx(50) == loop.method.lipschitz.L


@dataclass
class Prober(Method):
    """Asks for everything far outside the bounds, and then steps there."""

    takes_limits = True

    def start(self, it):
        self.hessian = np.zeros((it.n, it.n))

    def step(self, it):
        far, c = it.x + 100 * it.rng.standard_normal(it.n), np.empty(it.m)
        it.sample_at(far, self.u), it.resample_at(far, self.u), it.mean_gradient_at(far, 2, self.u)
        it.mean_value_at(far, 1), it.constraints_at(far, c), it.jacobian_at(far, c)
        it.x = far
        it.sample(self.u)
        it.mean_hessian(1, self.hessian)
        np.testing.assert_allclose(self.hessian, np.diag(LOWER < UPPER), atol=1e-6)


def test_no_call_of_a_users_method_reaches_outside_the_bounds(nearest):
    problem, points = watched(nearest)
    assert solve(problem, Prober, noise=0.0, iterations=10).iterations == 10
    np.testing.assert_array_equal(points, np.clip(points, LOWER, UPPER))


@pytest.mark.parametrize("solver", SETTINGS)
@pytest.mark.parametrize("factor", [1, 1.5])
def test_averaged_finish_is_feasible_and_exactly_on_the_active_bounds(solver, factor, nearest):
    extra = {"batch": 30, "restart": True} if solver in SCIPYS else {}
    extra |= {"sample_budget": 3_000 if extra else 100_000}
    outcome = run(nearest, solver, noise=1e-2, finish="average", variable_factor=factor, **extra)
    assert outcome.final_infeasibility < 1e-12
    np.testing.assert_allclose(outcome.x, SOLUTION, atol=0.05)
    if solver != "trust_constr":  # Noise stops it while its barrier still holds it well inside.
        assert outcome.x[[0, 1, 5]].tolist() == [0.1, 0.7, 0.3]


@pytest.mark.parametrize("solver", sorted(set(SETTINGS) - {"trust_constr"}))  # It is an interior method.
def test_own_finish_is_exactly_on_the_active_bounds_too(solver, nearest):
    assert run(nearest, solver, noise=0.0, iterations=100_000).x[[0, 1, 5]].tolist() == [0.1, 0.7, 0.3]


def ipopt_nearest(problem, x, z, c):
    """The step nearest to z within the bounds and the constraints, linearized at x as if they had the values c."""
    d, limits = casadi.SX.sym("d", problem.n), problem.limits
    program = {"x": d, "f": casadi.sumsqr(d - z), "g": casadi.DM(problem.jacobian(x)) @ d}
    options = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0.0}
    solver = casadi.nlpsol("nearest", "ipopt", program, {"print_time": False, "ipopt": options})
    found = solver(lbx=limits.x_lower - x, ubx=limits.x_upper - x, lbg=limits.c_lower - c, ubg=limits.c_upper - c)
    assert solver.stats()["success"]
    return found["x"].full().ravel()


@pytest.mark.parametrize(
    "keys", [{}, {"variable_factor": 3}, {"constraint_factor": 1e3, "objective_factor": 0.5, "scale": True}]
)
def test_errors_are_those_of_their_definition_in_the_problems_own_units(keys):
    problem = load_problem("HS71")
    trace, limits = run(problem, "itsqp", iterations=6, trace="all", **keys).trace, problem.limits
    for x, infeasibility, kkt in zip(trace["x"], trace["infeasibility"], trace["kkt"], strict=True):
        c = problem.constraints(x)
        allowed = np.clip(c, limits.c_lower, limits.c_upper)
        assert infeasibility == pytest.approx(abs(c - allowed).max(), abs=1e-12)
        assert kkt == pytest.approx(abs(ipopt_nearest(problem, x, -problem.gradient(x), allowed)).max(), abs=1e-6)


def test_steps_of_itsqp_and_ssqp_solve_their_subproblems():
    problem = replace(load_problem("HS71"), x0=[1.2, 4.0, 4.5, 1.1])
    x, g, c = problem.x0, problem.gradient(problem.x0), problem.constraints(problem.x0)
    v = ipopt_nearest(problem, x, np.zeros(4), c)
    for solver, direction in (("itsqp", v - 0.02 * g), ("ssqp", -g)):
        trace = run(problem, solver, noise=0.0, iterations=1).trace
        assert 0 < trace["alpha"][0] <= 1
        expected = ipopt_nearest(problem, x, direction, c)
        np.testing.assert_allclose((trace["x"][1] - x) / trace["alpha"][0], expected, atol=1e-6)


def test_spd_follows_the_recursion_for_inequalities():
    problem, beta, b, rho = load_problem("HS35"), 0.05, 4.0, 2.0
    trace = solve(problem, "spd", beta=beta, b=b, dual_step=rho / b, noise=0.0, iterations=40, trace="all").trace
    x, y = problem.x0, np.zeros(1)
    for reported in trace["x"][1:]:  # The problem has c >= 0, and the formulas c <= 0.
        weight = np.maximum(y - b * problem.constraints(x), 0)
        x = np.maximum(0, x - beta * (problem.gradient(x) - weight @ problem.jacobian(x)))
        y = y + rho * np.maximum(-y / b, -problem.constraints(x))
        np.testing.assert_allclose(reported, x, atol=1e-12)
    assert y[0] > 0


def test_variable_factor_changes_the_methods_units_alone():
    centre = np.linspace(1, 2, 40)
    problem = Problem("bowl", np.zeros(40), gradient=lambda x: x - centre, x_lower=0)
    plain, first, second = (
        solve(problem, "itsqp", beta=1e-5, noise=0.0, iterations=1, variable_factor=factor, seed=seed)
        for factor, seed in ((1, 0), (10, 0), (10, 1))
    )
    factors = np.sqrt(plain.x / first.x)  # A gradient step in x times f moves x by 1 / f^2 as much.
    assert 0.1 <= factors.min() < 0.2
    assert 5 < factors.max() <= 10
    np.testing.assert_array_equal(first.x, second.x)
    assert first.trace["kkt"][0] == plain.trace["kkt"][0] == 2


@pytest.mark.parametrize("solver", ["itsqp", "ssqp", "ssqpl", "spd", "mlalm", "own"])
def test_an_empty_feasible_set_is_named(solver):
    x = casadi.SX.sym("x", 2)
    empty = from_casadi("empty", x, casadi.sumsqr(x), x[0] + x[1], [0.2, 0.3], x_lower=0, x_upper=1, c_lower=3)
    outcome = run(empty, solver, finish="average")
    assert (outcome.status, outcome.x.tolist()) == ("infeasible_stationary", [1, 1])
