"""The paper's conditions on a step, as seeded properties, and one step of each rival against its formulas."""

import numpy as np
import pytest

from itsqp_exp import Problem, Settings, load_problem, make_method
from itsqp_exp.engine.setup import build_loop

norm = np.linalg.norm


def random_linear_problems(count):
    rng = np.random.default_rng(0)
    for trial in range(count):
        m, n = rng.integers(1, 8, 2)
        rank = rng.integers(0, min(m, n) + 1)
        J = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n)) * 10.0 ** rng.uniform(-1, 1, (m, 1))
        c, g = rng.standard_normal(m), rng.standard_normal(n)
        problem = Problem("random", np.zeros(n), lambda x, J=J, c=c: c + J @ x, lambda x, J=J: J, lambda x, g=g: g)
        yield problem, J, c, g, 10.0 ** (trial % 7 - 3)


def started(problem, name, noise=0.0, **parameters):
    loop = build_loop(problem, make_method(name, **parameters), Settings(noise=noise, early_stop=False), native=False)
    loop.advance(0)
    return loop, loop.it, loop.method


@pytest.mark.parametrize("normal", ["cauchy", "dogleg", "steihaug"])
def test_normal_step_satisfies_eq_4_and_5(normal):
    for problem, J, c, _, omega in random_linear_problems(150):
        _, it, method = started(problem, "itsqp", normal=normal, omega=omega)
        v, descent = method.normal_step(it), J.T @ c
        assert norm(v) <= omega * norm(descent) * (1 + 1e-10)
        assert norm(v - np.linalg.pinv(J, 1e-10) @ J @ v) <= 1e-8 * norm(v)
        cauchy = min(norm(c - a * J @ descent) for a in np.append(0, np.geomspace(1e-9 * omega, omega, 200)))
        assert norm(c + J @ v) <= cauchy + 1e-10
        shortest = -np.linalg.pinv(J, 1e-10) @ c
        if normal == "dogleg" and norm(shortest) <= omega * norm(descent):
            np.testing.assert_allclose(v, shortest, atol=1e-8 * norm(shortest))


def test_exact_direction_satisfies_eq_6_and_13():
    for problem, J, _, g, beta in random_linear_problems(100):
        _, it, method = started(problem, "itsqp", beta=beta)
        method.step(it)
        np.testing.assert_allclose(method.u, np.linalg.pinv(J, 1e-10) @ J @ g - g, atol=1e-9)
        np.testing.assert_allclose(J @ method.d, J @ method.v, atol=1e-9 * max(1, beta))
        np.testing.assert_allclose(it.x, method.alpha * (method.v + beta * method.u))


@pytest.mark.parametrize("schedule", ["constant", "sqrt_budget", "adagrad"])
def test_inexact_step_passes_termination_test_1_and_factorizes_nothing(schedule):
    for problem, J, _, g, scale in random_linear_problems(100):
        _, it, method = started(problem, "itsqp_inexact", beta=1e-3 * scale, beta_schedule=schedule)
        it.J.factorized, before = False, it.J.factorizations
        method.step(it)
        y = method.minres.solution[problem.n :]
        assert method.capped_solves == 0
        assert it.J.factorizations == before
        if norm(method.u) <= norm(g):
            assert norm(J @ method.u) <= method.gamma_r * method.beta_k
            assert norm(method.u + J.T @ y + g + method.v) <= method.gamma_rho * method.beta_k


def test_reaching_the_minres_cap_is_counted():
    loop, _, method = started(load_problem("BT11"), "itsqp_inexact", minres_iterations=1)
    loop.advance(7)
    assert method.capped_solves == 7


@pytest.mark.parametrize("rule", ["fixed", "adagrad", "backtracking"])
def test_alpha_lies_in_the_interval_of_eq_9(rule):
    loop, it, method = started(load_problem("BT11"), "itsqp", 1e-2, alpha_rule=rule, nu=0.3, beta=0.02, theta=5.0)
    above = 0
    for k in range(1, 200):
        q, c = method.q, it.c_norm
        loop.advance(k)
        v = norm(method.v)
        nu = 0.3 if rule == "fixed" else min(1, 0.3 / np.sqrt(q**2 + min(c, v, v**2)))
        assert nu * (1 - 1e-12) <= method.alpha <= min(1, nu + 5 * 0.02) * (1 + 1e-12)
        above += method.alpha > nu * 1.001
    assert (above > 0) == (rule == "backtracking")


def test_beta_schedules():
    problem = load_problem("HS28")
    loop, _, method = started(problem, "itsqp", beta=2.0, beta_schedule="sqrt_budget")
    loop.advance(1)
    assert method.beta_k == 2.0 / 100
    loop, _, method = started(problem, "itsqp", beta=0.5, beta_schedule="adagrad", b0=3.0)
    total = 9.0
    for k in range(1, 10):
        loop.advance(k)
        total += method.u @ method.u
        assert method.beta_k == pytest.approx(0.5 / np.sqrt(total))


def at_start(name="BT11"):
    problem = load_problem(name)
    x, J = problem.x0, problem.jacobian(problem.x0)
    g, c = problem.gradient(x), problem.constraints(x)
    return problem, x, g, c, J, -np.linalg.pinv(J) @ c, np.linalg.pinv(J) @ J @ g - g


@pytest.mark.parametrize("name", ["BT11", "HS77", "HS6", "MARATOS"])
@pytest.mark.parametrize("solver", ["ssqp", "ssqpl"])
def test_ssqp_step_size(name, solver):
    problem, x, g, c, J, v, u = at_start(name)
    loop, it, _ = started(problem, solver, beta=0.5, lipschitz_gradient=3.0, lipschitz_jacobian=2.0)
    loop.advance(1)
    d, tau, xi = u + v, 0.1, 1.0
    r = norm(c) - norm(c + J @ d)
    if g @ v > 0 and tau > 0.9 * r / (g @ v):
        tau = min(0.99 * tau, 0.9 * r / (g @ v))
    dl, t, M = r - tau * g @ d, tau if u @ u >= 0.1 * v @ v else 1, 3 * tau + 2
    xi = min(0.99, dl / (t * d @ d)) if xi > dl / (t * d @ d) else xi
    lo, sufficient = 0.5 * xi * t / M, min(1, 0.5 * dl / (M * d @ d))
    a = max(sufficient, (0.5 * dl - 4 * norm(c)) / (M * d @ d)) if solver == "ssqp" else min(sufficient, lo)
    while (
        solver == "ssqpl"
        and -0.275 * a * dl + norm(c + 1.1 * a * J @ d) - norm(c) + 1.1 * a * r + M * (1.1 * a) ** 2 * d @ d / 2 <= 0
    ):
        a *= 1.1
    np.testing.assert_allclose(it.x, x + min(1, max(a, lo)) * d, rtol=1e-9)


def test_lipschitz_estimates_ignore_the_noise():
    quadratic = Problem("q", np.ones(4), lambda x: [3 * x @ x - 1], lambda x: 6 * x[None], lambda x: 7 * x)
    loop, it, method = started(quadratic, "ssqp", noise=100.0)
    loop.advance(1)
    assert (method.lipschitz.L, method.lipschitz.Gamma, it.samples) == pytest.approx((7, 6, 11))


@pytest.mark.parametrize("solver", ["spd", "mlalm"])
def test_primal_dual_iterates(solver):
    problem = load_problem("BT11")
    loop, it, _ = started(problem, solver, beta=1e-4, b=5.0, dual_step=0.2)
    loop.advance(5)
    x, y = problem.x0, np.zeros(3)
    for _ in range(5):  # Without noise, MLALM's momentum is the gradient.
        x = x - 1e-4 * (problem.gradient(x) + problem.jacobian(x).T @ (y + 5 * problem.constraints(x)))
        y = y + problem.constraints(x)
    np.testing.assert_allclose(it.x, x, rtol=1e-12)
    assert it.samples == (5 if solver == "spd" else 9)


def test_trust_region_step():
    problem, x, _, c, J, v, u = at_start()
    loop, it, _ = started(problem, "trust_region", lipschitz_gradient=3.0, lipschitz_jacobian=2.0)
    loop.advance(1)
    size, R, eta1 = norm(J, 2), np.hypot(norm(u), norm(c)), 10 * norm(v) / norm(c)
    a = 1 / (4 * (eta1 * 6 + 10))
    assert eta1 * (1 - 5 * a) * R > 1
    Dn, Dt = a * np.array([norm(c) / size, norm(u)]) / np.hypot(norm(c) / size, norm(u)) * eta1 * (1 - 5 * a) * R
    lo = 5 * min(1 / size, 1) * a
    np.testing.assert_allclose(
        it.x - x, np.clip(min(Dn / norm(v), 1), lo, lo + 10 * a * a) * v + u * min(1, Dt / norm(u)), rtol=1e-3
    )


def test_sqp_al_slope_is_the_derivative_of_its_merit_function():
    problem, x, *_ = at_start()
    _, it, method = started(problem, "sqp_al", nu=0.1)
    method.y = y = np.array([0.3, -0.2, 0.5])
    it.J.transpose_times(it.c, method.Jtc)
    method.sample_merit_gradient(it)
    method.direction(it)
    slope = method.slope(it)

    def merit(t):
        point, dual = x + t * method.dx, y + t * method.dy
        c, J = problem.constraints(point), problem.jacobian(point)
        residual = J @ (problem.gradient(point) + J.T @ dual)
        return problem.objective(point) + c @ dual + method.mu * c @ c / 2 + 0.05 * residual @ residual

    assert slope < 0
    assert slope == pytest.approx((merit(1e-6) - merit(-1e-6)) / 2e-6, rel=1e-6)
    assert method.merit(it, x.copy(), y, 1) == pytest.approx(merit(0))


@pytest.mark.parametrize("solver", ["ssqp", "trust_region"])
def test_l_is_the_largest_eigenvalue_even_after_another_overtakes_it(solver):
    curvatures = np.append([100.0, 20.0], np.ones(60))
    problem = Problem("q", np.ones(62), lambda x: x[-1:], lambda x: np.eye(62)[-1:], lambda x: curvatures * x)
    loop, _, method = started(problem, solver, noise=1.0, lipschitz_period=1)
    loop.advance(20)
    np.testing.assert_allclose(method.lipschitz.L, 100, rtol=0.01)
    curvatures[0] = 1.0
    loop.advance(22)
    np.testing.assert_allclose(method.lipschitz.L, 20, rtol=0.05)
    loop, _, method = started(problem, solver, lipschitz_search="random")
    loop.advance(1)
    assert method.lipschitz.L < 10


def test_trust_region_decay_divides_beta_by_a_power_of_the_step_number():
    fixed = {"lipschitz_gradient": 3.0, "lipschitz_jacobian": 2.0}
    (decaying, it, _), (stepped, other, method) = (
        started(load_problem("BT11"), "trust_region", decay=decay, **fixed) for decay in (0.6, 0.0)
    )
    for k in range(1, 6):
        method.beta = k**-0.6
        decaying.advance(k)
        stepped.advance(k)
    np.testing.assert_allclose(it.x, other.x, rtol=1e-12)
