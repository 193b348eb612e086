"""`success` and the statuses of `minimize`, on inputs that tempt it to the wrong one."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

from itsqp_exp import Method, minimize

SPHERE = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}


class Stay(Method):
    """Returns its start, so that a test chooses the point that is judged."""

    takes_limits = True

    def step(self, it):
        it.samples += 1
        it.moved = False


def noisy(gradient, deviation, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: gradient(x) + deviation * rng.standard_normal(x.size)


def judged(x, jac, fun=None, maxiter=1000, options=None, **arguments):
    return minimize(fun, x, method=Stay, jac=jac, options={"maxiter": maxiter} | (options or {}), **arguments)


def test_one_entry_in_large_units_is_not_lost_among_the_others():
    s = np.array([1, 1, 1, 1000.0])
    arguments = {
        "jac": noisy(lambda x: 2 * (x / s - 1) / s, 0.01 / s),
        "constraints": LinearConstraint([1, 1, 1, 0], 3, 3),
    }
    short = judged([1, 1, 1, 223], **arguments)
    assert (short.status, "x[3]" in short.message) == ("budget", True)
    result = minimize(None, [3, 0, 0, 100], options={"maxiter": 1000}, **arguments)
    assert result.success
    np.testing.assert_allclose(result.x, s, rtol=2e-3)


def test_peak_whose_height_is_tiny():
    t, truth = np.linspace(0, 3, 80), [2e-8, 1.3, 0.2]

    def peak(p):
        return p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2)

    def loss(p):
        return np.sum((peak(p) - peak(truth)) ** 2)

    assert not judged([1.33e-8, 1.5, 0.3], None, loss, maxiter=1).success
    result = minimize(loss, [2.5e-8, 1.5, 0.3])
    assert result.success
    np.testing.assert_allclose(result.x, truth, rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_noise_that_drowns_the_gradient_is_inconclusive(seed):
    result = minimize(
        None, [1, 0, 0], jac=noisy(np.ones_like, 100, seed), constraints=SPHERE, options={"maxiter": 3000}
    )
    assert (result.success, result.status) == (False, "inconclusive")
    assert result.samples_needed > 10_000
    assert f"{result.samples_needed:,} samples" in result.message


@pytest.mark.slow
def test_the_advised_samples_mostly_do():
    optimum, arguments = np.full(3, -(3**-0.5)), {"jac": noisy(np.ones_like, 2.5), "constraints": SPHERE}
    advice = [judged(optimum, maxiter=200, **arguments).samples_needed for _ in range(5)]
    advice = [samples for samples in advice if samples]
    assert max(advice) < 30_000
    assert sum(judged(optimum, maxiter=samples, **arguments).success for samples in advice) >= 3


def test_values_too_coarse_to_tell():
    result = judged([0.3, 0.3], None, lambda x: round(0.003 * np.sum((x - 1) ** 2), 3), maxiter=100)
    assert (result.success, result.status) == (False, "inconclusive")


PARABOLA = NonlinearConstraint(lambda x: x[1] - x[0] ** 2, 0, 0)


@pytest.mark.parametrize(
    ("jac", "constraints", "deviation"),
    [
        (lambda x: -1 / x, LinearConstraint([1, -1], 0, 0), 0),
        (lambda x: -np.exp(-x), (), 0),
        (lambda x: np.array([-1, 2 * x[1]]), (), 0),
        (lambda x: np.array([-1.0, 0]), PARABOLA, 0),
        (lambda x: -np.ones(2), LinearConstraint([1, -1], 0, 1), 0.1),
    ],
)
def test_unbounded_runs_are_named(jac, constraints, deviation):
    result = minimize(None, [1, 1], jac=noisy(jac, deviation), constraints=constraints, options={"maxiter": 300})
    assert result.status == "unbounded"


def test_a_far_minimum_or_an_unstable_step_is_not_called_unbounded():
    far = minimize(None, [1.0], jac=lambda x: x - 1e6, method="itsqp", options={"maxiter": 50})
    assert far.status == "budget"
    unstable = minimize(None, [1.0], jac=lambda x: x, method="itsqp", options={"beta": 10})
    assert (unstable.status, "unbounded" in unstable.message) == ("diverged", False)


ELLIPSE = NonlinearConstraint(lambda x: x[0] ** 2 / 49 + x[1] ** 2 / 16, 1, 1)


@pytest.mark.parametrize("start", [(1, 0), (0, 0)])
def test_nearest_point_of_an_ellipse(start):
    result = minimize(lambda x: x @ x, start, jac=lambda x: 2 * x, constraints=ELLIPSE)
    assert result.success
    assert result.fun == pytest.approx(16)


@pytest.mark.parametrize("deviation", [0, 0.1])
def test_maxima_and_saddles_fail_unless_a_bound_blocks_the_way_down(deviation):
    assert judged([7, 0], noisy(lambda x: 2 * x, deviation), constraints=ELLIPSE).status == "saddle"
    product = noisy(lambda x: np.array([x[1] - 1, x[0] - 1]), deviation)
    assert judged([1, 1], product).status == "saddle"
    assert judged([1, 1], product, bounds=[(1, 3), (-1, 1)]).status == "saddle"
    assert judged([1, 1], product, bounds=Bounds(1, 3)).status != "saddle"


@pytest.mark.parametrize("deviation", [0, 0.1])
def test_gradient_of_the_wrong_sign(deviation):
    jac = noisy(lambda x: -np.ones(3), deviation)
    result = minimize(np.sum, [1, 0, 0], jac=jac, constraints=SPHERE, options={"maxiter": 300})
    assert (result.success, result.status) == (False, "wrong_derivative")
    assert "Entry 0 of jac" in result.message
    options = {"maxiter": 300, "check_derivatives": False}
    assert minimize(np.sum, [1, 0, 0], jac=jac, constraints=SPHERE, options=options).success


def test_one_wrong_entry_among_many_is_named():
    target, slip = np.linspace(1, 2, 40), np.eye(40)[27]
    result = minimize(lambda x: np.sum((x - target) ** 2), np.zeros(40), jac=lambda x: 2 * (x - target) + 0.1 * slip)
    assert result.status == "wrong_derivative"
    assert "Entry 27 of jac" in result.message
    rows = NonlinearConstraint(lambda x: [x.sum(), x @ x], 60, [60, 200], lambda x: [np.ones(40), 2 * x - x * slip])
    result = judged(target, lambda x: x - target, constraints=[LinearConstraint(slip, 0, 9), rows], maxiter=1)
    assert result.status == "wrong_derivative"
    assert "row 1 of constraints[1]" in result.message
    assert "x[27]" in result.message


def test_gradient_of_a_mean_beside_a_sum_only_warns():
    with pytest.warns(RuntimeWarning, match="positive factor"):
        assert minimize(lambda x: 50 * rosen(x), [0, 0], jac=rosen_der).success
    with pytest.warns(RuntimeWarning, match="Jacobian.*positive factor"):
        assert judged([-1, 0], lambda x: np.eye(2)[0], constraints=SPHERE | {"jac": lambda x: 4 * x}).success


@pytest.mark.parametrize("seed", range(3))
def test_noise_kinks_and_rounding_are_no_wrong_derivative(seed):
    rng = np.random.default_rng(seed)
    for fun in (lambda x: rosen(x) + rng.standard_normal(), lambda x: round(rosen(x), 1), lambda x: 0.0):
        assert judged(rng.normal(size=3), noisy(rosen_der, seed), fun, 20).status != "wrong_derivative"
    assert judged([0, 1.0], np.sign, lambda x: np.abs(x).sum(), 20).status != "wrong_derivative"


@pytest.mark.parametrize("factor", [1e-7, 1, 1e7])
def test_contradictory_constraints_in_any_units(factor):
    rows = {"type": "eq", "fun": lambda x: factor * (x - [1, 2])}
    assert minimize(None, [0], jac=lambda x: x, constraints=rows).status == "infeasible_stationary"
    loose = minimize(None, [0], jac=lambda x: x, constraints=rows, options={"constraint_tol": 0.6 * factor})
    assert loose.success


@pytest.mark.parametrize("seed", range(3))
def test_huge_constraints_are_met_to_their_own_precision(seed):
    options = {"maxiter": 1000}
    large = NonlinearConstraint(lambda x: x @ x - 1e12, 0, 0, lambda x: 2 * x)
    assert minimize(None, [1e6, 0, 0], jac=noisy(np.ones_like, 0.05, seed), constraints=large, options=options).success
    steep = NonlinearConstraint(lambda x: 1e12 * (x @ x - 1.5), 0, 0, lambda x: 2e12 * x)
    result = minimize(rosen, [1, 0], jac=noisy(rosen_der, 0.05, seed), constraints=steep, options=options)
    assert result.success
    assert result.fun == pytest.approx(0.0086157, abs=1e-6)


def test_constraint_tol_is_absolute():
    near = np.full(3, -(3**-0.5)) * (1 + 1e-8)
    assert judged(near, np.ones_like, constraints=SPHERE, maxiter=1).success
    assert not judged(near, np.ones_like, constraints=SPHERE, maxiter=1, options={"constraint_tol": 1e-9}).success


def test_constant_constraint_that_cannot_hold():
    result = minimize(lambda x: x @ x, np.ones(22), constraints={"type": "eq", "fun": lambda x: 1.0})
    assert result.status == "infeasible_stationary"


def test_run_without_noise_stops_when_it_has_converged():
    H = np.diag([1.0, 2, 3])
    result = minimize(None, [1, 0, 0], jac=lambda x: H @ x, constraints=LinearConstraint(np.ones(3), 1, 1))
    assert result.success
    assert result.njev < 60


@pytest.mark.parametrize("deviation", [0, 0.01, 30])
@pytest.mark.parametrize("offset", [0, 1e-10, 0.03])
def test_no_change_of_units_alters_the_status(deviation, offset):
    target, x = np.array([2.0, 0, 1, -1]), np.array([1, 0, 1 + offset, 0])
    statuses = set()
    for seed in range(4):
        units = 10 ** np.random.default_rng(seed).uniform(-6, 6, 6) if seed else np.ones(6)
        s, f, c = units[:4], units[4], units[5]
        gradient = noisy(lambda z: z - target, deviation)
        ball = NonlinearConstraint(
            lambda x, s=s, c=c: c * np.sum((x / s)[:2] ** 2),
            -np.inf,
            c,
            lambda x, s=s, c=c: 2 * c * x / s**2 * [1, 1, 0, 0],
        )
        bounds = Bounds([-np.inf] * 3 + [0], np.inf)
        jac = lambda x, s=s, f=f, gradient=gradient: f * gradient(x / s) / s  # noqa: E731
        statuses.add(judged(x * s, jac, constraints=ball, bounds=bounds).status)
    assert statuses == {"inconclusive" if deviation > 1 else "budget" if offset > 1e-6 else "converged"}


def test_a_flat_valley_is_not_taken_for_its_bottom():
    H = np.array([[1, 1], [1, 1 + 1e-8]])
    assert judged([2, 0.0], lambda x: H @ (x - 1), maxiter=1).status == "budget"
    assert judged([2, 0.0], lambda x: np.ones((2, 2)) @ (x - 1), maxiter=1).success


def test_checks_survive_a_domain_error_beside_the_answer():
    def jac(x):
        if x[0] > 1.1:
            raise ValueError("math domain error")
        return 5 * (x - 1)

    assert judged([1.0], noisy(jac, 0.1), lambda x: 0.1 * jac(x)[0] ** 2).success


def test_a_large_offset_does_not_make_a_wrong_point_look_near():
    assert judged([1e6 + 1, 1e6 - 2], lambda x: np.sinh(x - 1e6), maxiter=1).status == "budget"
    assert minimize(None, [1e6 + 1, 1e6 - 2], jac=lambda x: np.sinh(x - 1e6)).success


def test_a_slack_that_starts_and_ends_at_zero_takes_its_scale_from_the_rows():
    above = NonlinearConstraint(lambda x: [x[1] - x[0] + 1, x[1] + x[0] - 1], 0, np.inf)
    assert judged([1, 0], lambda x: np.eye(2)[1], constraints=above).success
    squares = NonlinearConstraint(lambda x: x[1] - x[0] ** 2, 0, np.inf)
    assert minimize(lambda x: x[1], [2, 0], constraints=squares).success


@pytest.mark.parametrize("seed", range(3))
def test_rare_samples_are_no_wrong_derivative(seed):
    rng, data = np.random.default_rng(seed), np.append(np.zeros(99), 100.0)
    outlier = judged([1.0], lambda x: x - rng.choice(data), lambda x: 0.5 * np.mean((x - data) ** 2), 3000)
    one_entry = judged(np.ones(100), lambda x: 100 * x * np.eye(100)[rng.integers(100)], lambda x: 0.5 * x @ x, 300)
    assert "wrong_derivative" not in (outlier.status, one_entry.status)


@pytest.mark.parametrize("start", [1e5, 1e8])
def test_a_far_start_hides_no_infeasibility(start):
    rows = LinearConstraint(np.ones((2, 2)), [1.01, -np.inf], [np.inf, 1.0])
    assert minimize(None, [start, start], jac=lambda x: x, constraints=rows).status == "infeasible_stationary"


def test_a_run_that_is_cut_off_in_a_narrow_valley_is_no_success():
    result = minimize(rosen, [1e5, 1e5], jac=rosen_der, options={"maxiter": 2000})
    assert (result.status, "still moving" in result.message) == ("budget", True)


def test_a_success_without_noise_names_the_option_for_rare_events():
    result = minimize(None, [0.0], jac=lambda x: x - 1)
    assert (result.status, result.x[0], result.kkt_standard_error) == ("converged", pytest.approx(1.0), 0.0)
    assert "options['confirmations']" in result.message


def test_a_point_where_fun_is_undefined_is_no_success():
    with np.errstate(invalid="ignore"):
        result = minimize(
            lambda x: (x[0] + 1) ** 2 + 0 * np.sqrt(x[0]), [3.0], method="ssqp", jac=lambda x: 2 * (x + 1),
            options={"maxiter": 200},
        )  # fmt: skip
    assert (result.status, "domain" in result.message) == ("diverged", True)


def test_a_line_of_minima_with_no_noise_along_it_is_a_success():
    rng = np.random.default_rng(0)
    result = minimize(
        None, [1, 1], jac=lambda x: np.ones(2) * (x.sum() - 1 + 0.3 * rng.normal()), options={"maxiter": 2000}
    )
    assert result.success
    assert result.x.sum() == pytest.approx(1, abs=0.03)


def test_a_tol_that_was_not_reached_is_mentioned():
    rng = np.random.default_rng(0)
    result = minimize(None, [0.0], jac=lambda x: x - 2 + rng.normal(), tol=1e-4, options={"maxiter": 2000})
    low, high = result.confidence_interval(0.999)
    assert (result.status, result.nit) == ("converged", 2000)
    assert low[0] < 2 < high[0]
    assert high[0] - low[0] > 100 * 1e-4
    assert "as certain as tol asks" in result.message
