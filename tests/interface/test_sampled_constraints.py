"""`minimize` with `sampled_constraints`, against closed forms and full-batch solves."""

import itertools

import numpy as np
import pytest
from scipy import optimize, sparse, stats
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

from itsqp_exp import InputError, minimize

CORNER = -np.ones(3) / np.sqrt(3)


@pytest.fixture
def normal():
    return np.random.default_rng(0).standard_normal


def sphere(normal, noise=0.1, unit=1.0, radius=1.0, **keys):
    return {
        "type": "eq",
        "fun": lambda x: unit * (x @ x - radius**2 + noise * normal()),
        "jac": lambda x: unit * (2 * x + noise * normal(3)),
    } | keys


def run(normal, constraints, noise=0.1, slope=1.0, bounds=None, method="auto", **options):
    return minimize(
        None,
        [0.6, 0.8, 0],
        jac=lambda x: slope + noise * normal(3),
        method=method,
        bounds=bounds,
        constraints=constraints,
        options={"sampled_constraints": True, "maxiter": 1500} | options,
    )


@pytest.mark.parametrize("case", ["redundant", "inequality", "exact gradient", "only the values", "first order"])
def test_finds_the_optimum_and_says_how_well_the_constraints_are_known(case, normal):
    rows = {
        "redundant": [sphere(normal), sphere(normal, unit=1e5)],
        "inequality": [sphere(normal, unit=-1.0, type="ineq")],
        "only the values": [sphere(normal, jac=lambda x: 2 * x)],
    }.get(case, [sphere(normal)])
    noise = 0.0 if case in ("exact gradient", "only the values") else 0.1
    result = run(normal, rows, noise, metric="none" if case == "first order" else "by_size")
    assert result.success, result.message
    np.testing.assert_allclose(result.x, CORNER, atol=0.012)
    assert result.constraint_standard_errors[0] == pytest.approx(0.1 / np.sqrt(300), rel=0.2)
    assert (
        abs(abs(result.constraint_values[0]) - abs(result.x @ result.x - 1)) < 4 * result.constraint_standard_errors[0]
    )
    low, high = result.confidence_interval(0.999)
    assert ((low < CORNER) & (high > CORNER) & (high - low > 1e-3) & (high - low < 0.03)).all()


@pytest.mark.parametrize("metric", ["by_size", "none"])
def test_exact_rows_and_bounds_beside_sampled_ones_hold_exactly(metric, normal):
    rows, bounds = [sphere(normal), LinearConstraint([0, 1, -1], 0, 0)], [(0, None), (None, None), (None, None)]
    result = run(normal, rows, slope=np.array([1, 2, 0]), bounds=bounds, metric=metric)
    assert result.success, result.message
    assert (result.x[0], result.constraint_standard_errors[1]) == (0, 0)
    assert abs(result.x[1] - result.x[2]) < 1e-9
    np.testing.assert_allclose(result.x[1:], -np.sqrt(0.5), atol=0.01)


@pytest.mark.slow
def test_minibatches_reach_the_full_batch_solution():
    rng = np.random.default_rng(1)
    group = rng.random(2000) < 0.3
    A = rng.standard_normal((2000, 4)) + np.outer(group, [1, 0.5, 0, 0])
    b = A @ [1, 2, -1, 0.5] + rng.standard_normal(2000)
    weights = group / group.mean() - ~group / (1 - group.mean())  # The mean of weights times scores is the groups' gap.

    def functions(pick):
        def gradient(x):
            return A[rows := pick()].T @ (A[rows] @ x - b[rows]) / len(rows)

        def gap(x):
            return weights[rows := pick()] @ np.tanh(A[rows] @ x / 4) / len(rows)

        def slopes(x):
            return (weights[rows := pick()] / np.cosh(A[rows] @ x / 4) ** 2) @ A[rows] / (4 * len(rows))

        return {"jac": gradient, "constraints": NonlinearConstraint(gap, -0.1, 0.1, slopes)}

    whole = optimize.minimize(lambda x: np.mean((A @ x - b) ** 2) / 2, np.ones(4), **functions(lambda: np.arange(2000)))
    options = {"sampled_constraints": True, "maxiter": 3000}
    result = minimize(None, np.ones(4), **functions(lambda: rng.integers(2000, size=32)), options=options)
    assert (result.status, list(result.active_constraints)) == ("converged", [1])
    np.testing.assert_allclose(result.x, whole.x, atol=0.05)


@pytest.mark.slow
def test_many_variables_with_noise_in_each_entry_of_the_jacobian(normal):
    target = np.linspace(1, 2, 1000)
    ball = NonlinearConstraint(
        lambda x: x @ x + normal(), -np.inf, 100, lambda x: sparse.csr_array([2 * x + 0.1 * normal(1000)])
    )
    options = {"sampled_constraints": True, "maxiter": 1200, "check_derivatives": False}
    result = minimize(
        None, np.ones(1000), jac=lambda x: x - target + 0.1 * normal(1000), constraints=ball, options=options
    )
    assert result.x @ result.x == pytest.approx(100, abs=0.3)
    np.testing.assert_allclose(result.x, 10 * target / np.linalg.norm(target), atol=0.01)


@pytest.mark.slow
def test_success_accounts_for_the_noise(normal):
    apart = run(normal, [sphere(normal), sphere(normal, radius=1.2)])
    assert (apart.success, "standard error of" in apart.message) == (False, True)
    assert apart.constr_violation == pytest.approx((1.2**2 - 1) / 2, abs=0.05)
    assert not run(normal, sphere(normal, noise=30)).success
    resting = run(normal, sphere(normal, noise=30), method="nupi", beta=1e-9)  # It stays at the feasible start.
    assert (resting.status, "whether the point satisfies" in resting.message) == ("inconclusive", True)
    strict = run(normal, sphere(normal), constraint_tol=1e-3)
    assert (strict.status, strict.samples_needed > 1e5) == ("inconclusive", True)
    assert run(normal, sphere(normal), constraint_tol=0.05).success
    wrong = sphere(normal, jac=lambda x: [2, 6, 2] * x + 0.1 * normal(3))
    assert run(normal, wrong).status == "wrong_derivative"


@pytest.mark.parametrize("fun", ["value", "hidden at the start"])
def test_undeclared_randomness_gets_a_warning_and_no_success(fun, normal):
    scale = (lambda x: 1.0) if fun == "value" else (lambda x: x[0])
    far = {"type": "ineq", "fun": lambda x: 100 + scale(x) * normal()}
    with pytest.warns(RuntimeWarning, match="sampled_constraints"):
        result = minimize(lambda x: (x[0] - 1) ** 2, [0.0], jac=lambda x: 2 * x - 2, constraints=far)
    assert not result.success
    assert "sampled_constraints" in result.message


def test_what_cannot_be_sampled_is_refused(normal):
    with pytest.raises(InputError, match="give its `jac`"):
        run(normal, sphere(normal, jac=None))
    with pytest.raises(InputError, match="not an operator"):
        run(normal, sphere(normal, jac=lambda x: aslinearoperator(2 * x[None])))


@pytest.mark.slow
def test_a_bound_on_the_conditional_value_at_risk():
    rng, mean, spread = np.random.default_rng(0), np.array([0.02, 0.05, 0.08]), np.array([0.02, 0.1, 0.25])
    tail = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1  # For normal returns the risk has a closed form.
    budget = LinearConstraint([1, 1, 1, 0], 1, 1)
    exact = {"type": "ineq", "fun": lambda x: 0.1 + mean @ x[:3] - tail * np.linalg.norm(spread * x[:3])}
    start, bounds = [1 / 3, 1 / 3, 1 / 3, 0], [(0, 1)] * 3 + [(None, None)]
    best = optimize.minimize(lambda x: -mean @ x[:3], start, bounds=bounds, constraints=[exact, budget], tol=1e-12)

    def room(x):
        return 0.1 - x[3] - np.maximum(-rng.normal(mean, spread, (64, 3)) @ x[:3] - x[3], 0).mean() / 0.1

    def slopes(x):
        returns = rng.normal(mean, spread, (64, 3))
        weights = (-returns @ x[:3] > x[3]) / 6.4
        return np.append(weights @ returns, weights.sum() - 1)

    rows, options = (
        [{"type": "ineq", "fun": room, "jac": slopes}, budget],
        {"sampled_constraints": True, "maxiter": 2500},
    )
    result = minimize(None, start, jac=lambda x: np.append(-mean, 0), bounds=bounds, constraints=rows, options=options)
    np.testing.assert_allclose(result.x[:3], best.x[:3], atol=0.03)
    assert result.x[:3].sum() == pytest.approx(1, abs=1e-9)


def test_a_rare_event_that_the_check_misses_is_no_exact_constraint():
    calls = itertools.count()
    rare = {"type": "ineq", "fun": lambda x: 2e-4 - x[0] * (next(calls) in (300, 600)), "jac": lambda x: [0.0]}
    options = {"sampled_constraints": True, "maxiter": 1000}
    result = minimize(None, [0.05], jac=lambda x: x - 2, bounds=[(0, 1)], constraints=rare, options=options)
    assert (result.status, result.constraint_standard_errors[0] > 0) == ("inconclusive", True)


def test_missing_samples_are_drawn_again_and_counted(normal):
    whole = sphere(normal)
    result = run(normal, whole | {"fun": lambda x: np.nan if normal() > 2 else whole["fun"](x)})
    assert (result.success, "were not finite" in result.message) == (True, True)


def test_rounding_error_is_not_randomness():
    rng, target = np.random.default_rng(0), np.linspace(1, 2, 50)
    ball = {"type": "ineq", "fun": lambda x: 1 - sum(rng.permutation(x * x)), "jac": lambda x: -2 * x}
    assert minimize(None, np.full(50, 0.11), jac=lambda x: x - target, constraints=ball).success


def test_an_unbounded_line_beside_an_inequality_is_named():
    wall = {"type": "ineq", "fun": lambda x: 1 - x[0], "jac": lambda x: [-1, 0, 0]}
    assert minimize(lambda x: -x[2], [0.3, 0.2, 0.1], jac=lambda x: [0, 0, -1], constraints=wall).status == "unbounded"
