"""Each part of the Newton search, against a closed form or SciPy."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats

from itsqp_exp import Problem, Settings
from itsqp_exp.engine.setup import first_iterate
from itsqp_exp.solvers.auto.newton.curvature import Curvature
from itsqp_exp.solvers.auto.newton.estimate import Estimate
from itsqp_exp.solvers.auto.newton.face import Face
from itsqp_exp.solvers.auto.newton.guide import Guide
from itsqp_exp.solvers.auto.newton.metric import Metric
from itsqp_exp.solvers.auto.newton.noise import Noise, chance_limit
from itsqp_exp.solvers.auto.newton.pace import Pace
from itsqp_exp.solvers.auto.newton.referee import Referee
from itsqp_exp.solvers.auto.newton.samples import Batch, Pool
from itsqp_exp.solvers.auto.newton.stopping import Stopping
from itsqp_exp.solvers.auto.newton.subproblem import Subproblem
from itsqp_exp.solvers.auto.newton.survey import Survey
from itsqp_exp.solvers.auto.newton.tether import WANDER, Tether
from itsqp_exp.solvers.auto.newton.units import Units

SEEDS = range(5)


def batch_of(samples):
    batch = Batch(samples.shape[1])
    batch.begin(np.zeros(samples.shape[1]), len(samples))
    full = [batch.add(sample.copy()) for sample in samples]
    assert full[-1]
    assert not any(full[:-1])
    return batch


def noise_of(rng, mixing, batches=4):
    noise = Noise(len(mixing))
    for _ in range(batches):
        noise.observe(batch_of(rng.standard_normal((40, mixing.shape[1])) @ mixing.T))
    return noise


def definite(rng, n, decades):
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return Q * np.logspace(0, decades, n) @ Q.T


def guided(x0, constraints=None, jacobian=None, **limits):
    """An iterate, and a guide that stands on the constraints."""
    problem = Problem("part", np.array(x0, float), constraints, jacobian, gradient=np.zeros_like, **limits)
    it, _ = first_iterate(problem, Settings(), False)
    guide = Guide(it)
    guide.find_feasible(it)
    guide.accept()
    return it, guide


def test_batch_keeps_the_variance_of_samples_far_from_zero():
    samples = 1e9 + np.random.default_rng(0).standard_normal((50, 3)) * [1.0, 10.0, 0.0]
    batch, noise = batch_of(samples), Noise(3)
    noise.observe(batch)
    np.testing.assert_allclose(batch.mean(), samples.mean(axis=0), rtol=1e-14)
    np.testing.assert_allclose(noise.variance, samples.var(axis=0, ddof=1), rtol=1e-6)


def test_noise_is_absent_until_two_samples_differ_and_follows_a_fall():
    rng, noise = np.random.default_rng(0), Noise(4)
    noise.observe(batch_of(np.full((6, 4), 0.1)))
    assert not noise.is_random
    for deviation in (1.0, 1e-6):
        noise.observe(batch_of(deviation * rng.standard_normal((200, 4))))
        np.testing.assert_allclose(noise.deviation, deviation, rtol=0.2)


def test_noise_knows_how_entries_go_together():
    noise = noise_of(np.random.default_rng(0), np.ones((9, 1)))
    assert noise.along(np.ones(9)) == pytest.approx(9.0, rel=0.3)
    assert noise.along(np.eye(9)[0] - np.eye(9)[1]) < 1e-12


@pytest.mark.parametrize(("rank", "n"), [(1, 30), (5, 5), (5, 30), (60, 60)])
def test_chance_limit_is_the_quantile_for_the_rank_of_the_noise(rank, n):
    rng = np.random.default_rng(rank)
    examples = rng.standard_normal((400, rank)) @ np.linalg.qr(rng.standard_normal((n, rank)))[0].T
    assert chance_limit(examples, 400, 3.0) == pytest.approx(stats.chi2.ppf(stats.norm.cdf(3.0), rank), rel=0.15)


def test_pool_is_as_precise_as_it_says():
    rng, pool = np.random.default_rng(0), Pool(0, 20_000)
    for count in (2.0, 5.0, 3.0, 40.0, 10.0):
        pool.add(np.zeros(20_000), rng.standard_normal(20_000) / np.sqrt(count), np.zeros((0, 20_000)), count)
    assert 55.0 < pool.count <= 60.0
    assert pool.g.var() * pool.count == pytest.approx(1.0, rel=0.03)


@pytest.mark.parametrize("seed", SEEDS)
def test_face_is_the_null_space_of_the_active_limits(seed):
    rng, face = np.random.default_rng(seed), Face(4, 7)
    J, scales, g = rng.standard_normal((3, 7))[[0, 1, 1, 2]], 10 ** rng.uniform(-2, 2, 7), rng.standard_normal(7)
    side = np.array([1, -1, 1, 0, 0, 0, -1, 0, 0, 0, 0.0])
    face.take(J, side, scales)
    Z = linalg.null_space(np.vstack([J, np.eye(7)])[side != 0] * scales)
    assert face.freedom == Z.shape[1] == 4
    assert face.score(g) == pytest.approx(np.sum((Z.T @ (g * scales)) ** 2), rel=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_units_change_with_those_of_a_noisy_problem(seed):
    x0, factors, found = np.array([3.0, 0.0, 1e-17, -0.2]), 10 ** np.random.default_rng(seed).uniform(-3, 3, 4), []
    for factor in (np.ones(4), factors):
        it, guide = guided(x0 * factor)
        Units(guide.sizes).guess(it, noise_of(np.random.default_rng(seed), np.diag(1.0 / factor)))
        found.append(guide.sizes / factor)
    np.testing.assert_allclose(found[1], found[0], rtol=1e-9)
    assert found[0].min() > 0.3
    assert found[0].max() == 3.0


@pytest.mark.parametrize("seed", SEEDS)
def test_metric_meets_the_secant_and_stays_definite(seed):
    rng, metric = np.random.default_rng(seed), Metric(6)
    metric.B, H, step = definite(rng, 6, 2), definite(rng, 6, 2), rng.standard_normal(6)
    metric.update(step, 10.0 * H @ step)
    np.testing.assert_allclose(metric.B @ step, 10.0 * H @ step, rtol=1e-9)
    metric.update(step, -H @ step)
    metric.doubt, metric.caution, units = H, 0.25, rng.uniform(0.5, 2.0, 6)
    assert np.linalg.eigvalsh(metric.B)[0] > 0.0
    metric.factorize(0.1, units)
    whole = metric.B + 0.25 * H + np.diag(0.1 / units**2)
    np.testing.assert_allclose(metric.basis @ whole @ metric.basis.T, np.eye(6), atol=1e-9)


def test_a_step_lowers_the_doubt_only_along_itself():
    metric = Metric(2)
    metric.doubt = np.eye(2)
    metric.limit_doubt(np.array([2.0, 0.0]), 2.0)
    np.testing.assert_allclose(metric.doubt, np.diag([0.5, 1.0]))


@pytest.mark.parametrize("seed", SEEDS)
def test_estimate_is_exact_on_a_quadratic(seed):
    rng = np.random.default_rng(seed)
    H, J, y, x = definite(rng, 5, 3), rng.standard_normal((2, 5)), rng.standard_normal(2), rng.standard_normal(5)
    estimate = Estimate(y, 5)
    estimate.metric.B = H
    for count, point in enumerate(rng.standard_normal((4, 5)), 1):
        estimate.pool.add(point, H @ point, J, float(count))
    np.testing.assert_allclose(estimate.at(x), H @ x + J.T @ y, atol=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_subproblem_solves_its_quadratic_program_within_the_radius(seed):
    rng = np.random.default_rng(seed)
    A, H, g = rng.standard_normal((3, 6)), definite(rng, 6, 2), 30.0 * rng.standard_normal(6)
    limits = {"c_lower": [0.0, -0.2, -np.inf], "c_upper": [0.0, 0.2, 0.1], "x_lower": -0.5, "x_upper": 0.5}
    it, guide = guided(np.zeros(6), lambda x: A @ x, lambda x: A, **limits)
    sub, metric = Subproblem(it), Metric(6)
    metric.B = H
    for _ in range(8):  # The damping fades.
        sub.solve(it, guide, metric, g, 100.0)
    rows = optimize.LinearConstraint(A, limits["c_lower"], limits["c_upper"])
    reference = optimize.minimize(
        lambda s: (g @ s + s @ H @ s / 2, g + H @ s), np.zeros(6), jac=True, constraints=[rows],
        bounds=[(-0.5, 0.5)] * 6, method="trust-constr", hess=lambda s: H,
        options={"gtol": 1e-12, "barrier_tol": 1e-12},
    )  # fmt: skip
    np.testing.assert_allclose(sub.s, reference.x, atol=1e-4)
    np.testing.assert_allclose(g + H @ sub.s + A.T @ sub.y[:3] + sub.y[3:], 0.0, atol=1e-6)
    assert sub.gain == pytest.approx(-g @ sub.s)
    sub.solve(it, guide, metric, g, 0.01)
    assert 0.003 < np.linalg.norm(sub.s) <= 0.013


def surveyed(gradient, n, deviation, rounds, **limits):
    rng, (it, guide), estimate = np.random.default_rng(0), guided(np.zeros(n), **limits), Estimate(np.zeros(0), n)
    noise, survey, points = noise_of(rng, deviation * np.eye(n)), Survey(it), []
    estimate.pool.add(guide.here.x, gradient(guide.here.x), guide.here.J, 1.0)
    for _ in range(rounds):
        survey.plan(guide, np.zeros(n), estimate, noise, 1.0, 1)
        point = survey.aim(it)
        while survey.index < survey.count:
            points.append(point.copy())
            point = survey.take(it, gradient(point) + deviation * rng.standard_normal(n))
        survey.conclude(estimate.metric, True)
    return estimate.metric, survey.curvature, np.array(points)


@pytest.mark.parametrize(("deviation", "tolerance"), [(0.0, 1e-3), (0.01, 0.2)])
def test_survey_measures_eight_decades_of_curvature_within_the_bounds(deviation, tolerance):
    H = definite(np.random.default_rng(0), 6, 8)
    metric, curvature, points = surveyed(lambda x: H @ x + 1.0, 6, deviation, 2, x_lower=-1e-3, x_upper=2.0)
    np.testing.assert_allclose(linalg.eigvalsh(metric.B, H), 1.0, atol=tolerance)
    assert points.min() >= -1e-3
    assert curvature.downward == 0.0


def test_survey_shortens_probes_that_leave_the_linear_range_or_the_domain():
    for gradient in (lambda x: np.exp(40.0 * x) - 1.0, lambda x: np.where(abs(x) < 0.003, 40.0 * x, np.nan)):
        metric, *_ = surveyed(gradient, 2, 0.001, 1)
        np.testing.assert_allclose(np.linalg.eigvalsh(metric.B), 40.0, rtol=0.1)


def test_curvature_that_noise_hides_is_doubt_and_a_clear_descent_is_found():
    metric, curvature, _ = surveyed(lambda x: np.r_[-50.0, np.zeros(11)] * x, 12, 0.1, 1)
    assert curvature.downward == pytest.approx(50.0, rel=0.05)
    assert abs(curvature.axes[0, 0]) > 0.99
    flat, doubt = np.linalg.eigvalsh(metric.B)[:-1], np.linalg.eigvalsh(metric.doubt)[1:]
    assert flat.max() < 0.5 * doubt.min()
    assert doubt.max() < 1.0


def test_guide_bends_a_short_step_onto_the_circle_but_not_a_long_one():
    it, guide = guided([3.0, 0.0], lambda x: [x @ x - 1.0], lambda x: 2.0 * x[None])
    side = np.array([1.0, 0.0, 0.0])
    assert guide.bend(it, np.array([1.0, 0.3]), side, 0.3)
    np.testing.assert_allclose(guide.trial.x, np.array([1.0, 0.3]) / np.hypot(1.0, 0.3))
    assert not guide.bend(it, np.array([1.0, 5.0]), side, 5.0)


def test_guide_widens_only_a_row_whose_multiplier_has_blown_up():
    it, guide = guided([1.0, 1.0], lambda x: [x[0] ** 2, x[1]], lambda x: np.diag([2.0 * x[0], 1.0]))
    assert not guide.widen(it, np.ones(2), np.ones(2))
    assert guide.widen(it, np.array([1e9, 1.0]), np.ones(2))
    assert 0.0 < guide.feasibility.margins[0] < 1e-8
    assert guide.feasibility.margins[1] == 0.0


@pytest.mark.parametrize(
    ("curvature", "ratio", "accepted", "radius"),
    [(1.0, 1.0, True, 2.5), (1.9, 0.1, True, 0.5), (4.0, -2.0, False, 0.3)],
)
def test_referee_rates_a_newton_step_by_its_true_decrease(curvature, ratio, accepted, radius):
    (_, guide), estimate, face, referee = guided([0.0]), Estimate(np.zeros(0), 1), Face(0, 1), Referee(1)
    estimate.metric.B, guide.trial.x, referee.radius = 1.0, 1.0, 1.0
    estimate.pool.add(guide.here.x, -np.ones(1), guide.here.J, 1.0)
    face.take(guide.here.J, np.zeros(1), np.ones(1))
    referee.compare(estimate, guide, face, Noise(1), np.array([curvature - 1.0]), 2.0)
    referee.rate(1.0, 0.5)
    assert referee.ratio == pytest.approx(ratio)
    assert referee.is_consistent == (curvature == 1.0)
    assert referee.decide(1.0, True, False, False) == accepted
    assert referee.radius == pytest.approx(radius)


def test_pace_grows_batches_within_the_noise_and_keeps_surveys_to_half_the_samples():
    (it, _), pace, referee = guided([0.0]), Pace(), Referee(1)
    pace.tell(4, 800.0, True)
    assert [pace.next_batch(it, clearness, True) for clearness in (0.5, 100.0)] == [100, 50]
    assert pace.wants_survey(it, referee)
    pace.after_survey(it, is_eager=False)
    pace.is_fresh, it.k = False, pace.survey_cost() - 1
    assert not pace.wants_survey(it, referee)
    it.k += 1
    assert pace.wants_survey(it, referee)


def test_stopping_ends_a_crawl_and_looks_once_at_each_point():
    stopping = Stopping(1, 0.0, 3)
    assert stopping.is_moving(1e-10, 1.0, 1.0)
    assert not stopping.is_moving(1e-12, 1.0, 1.0)
    assert not all(stopping.is_moving(1e-10, 1.0, 1.0) for _ in range(100))
    assert stopping.wants_last_look()
    assert not stopping.wants_last_look()
    assert stopping.is_moving(0.1, 1.0, 1.0)
    assert stopping.wants_last_look()


def test_tether_is_slack_only_where_the_noise_is_quiet():
    rng, noise, batch = np.random.default_rng(0), Noise(2), Batch(2)
    axes = np.array([[1.0, -1.0], [1.0, 1.0]]) / np.sqrt(2.0)
    for _ in range(3):
        batch.begin(np.zeros(2), 24)
        while not batch.add(rng.normal(0.0, [1e-3, 1.0]) @ axes):
            pass
        noise.observe(batch)
    curvature, tether, matrix = Curvature(2), Tether(2), np.empty((2, 2))
    curvature.axes, curvature.count, curvature.hidden = axes, 2, [1.0, 0.0]
    assert tether.find_quiet(curvature, np.ones(2), noise)
    tether.write(noise, np.ones(2), 100.0, matrix)
    np.testing.assert_allclose(WANDER * 10.0 * np.diag(axes @ matrix @ axes.T), [1e-3, np.sqrt(0.5)], rtol=0.4)
