"""Each part of the Newton algorithm, against a closed form or SciPy."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats

from itsqp_exp import Problem, Settings
from itsqp_exp.engine.setup import first_iterate
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.newton.batch import Batch
from itsqp_exp.solvers.auto.newton.constants import PROXIMAL_DISTANCE
from itsqp_exp.solvers.auto.newton.differences import FiniteDifferenceHessian
from itsqp_exp.solvers.auto.newton.eigenvalues import Eigendecomposition
from itsqp_exp.solvers.auto.newton.gradient import GradientAverage, NoCoupling
from itsqp_exp.solvers.auto.newton.hessian import HessianModel
from itsqp_exp.solvers.auto.newton.model import QuadraticModel
from itsqp_exp.solvers.auto.newton.noise import NoiseEstimate, squared_norm_quantile
from itsqp_exp.solvers.auto.newton.null_space import NullSpace
from itsqp_exp.solvers.auto.newton.point import Point
from itsqp_exp.solvers.auto.newton.proximal import ProximalTerm
from itsqp_exp.solvers.auto.newton.relaxation import Relaxation
from itsqp_exp.solvers.auto.newton.restoration import Restoration
from itsqp_exp.solvers.auto.newton.sample_size import DifferenceSchedule, SampleSize
from itsqp_exp.solvers.auto.newton.scaling import VariableScaling
from itsqp_exp.solvers.auto.newton.starts import StartingPoints
from itsqp_exp.solvers.auto.newton.subproblem import Step, Subproblem
from itsqp_exp.solvers.auto.newton.termination import StallCounter, Termination
from itsqp_exp.solvers.auto.newton.trust_region import ModelTest

SEEDS = range(5)
ALL = Heuristics()


def batch_of(samples):
    batch = Batch(samples.shape[1])
    batch.begin(np.zeros(samples.shape[1]), len(samples))
    full = [batch.add(sample.copy()) for sample in samples]
    assert full[-1]
    assert not any(full[:-1])
    return batch


def noise_of(rng, mixing, batches=4):
    noise = NoiseEstimate(len(mixing), ALL)
    for _ in range(batches):
        noise.update(batch_of(rng.standard_normal((40, mixing.shape[1])) @ mixing.T))
    return noise


def definite(rng, n, decades):
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return Q * np.logspace(0, decades, n) @ Q.T


def iterate_at(x0, constraints=None, jacobian=None, **limits):
    problem = Problem("part", np.array(x0, float), constraints, jacobian, gradient=np.zeros_like, **limits)
    return first_iterate(problem, Settings(), False)[0]


def feasible_point(it):
    restoration, here = Restoration(it, ALL), Point(it.m, it.n)
    restoration.find_feasible(it, StartingPoints(it.x, restoration.scales, ALL), here)
    return restoration, here


def test_batch_keeps_the_variance_of_samples_far_from_zero():
    samples = 1e9 + np.random.default_rng(0).standard_normal((50, 3)) * [1.0, 10.0, 0.0]
    batch, noise = batch_of(samples), NoiseEstimate(3, ALL)
    noise.update(batch)
    np.testing.assert_allclose(batch.mean(), samples.mean(axis=0), rtol=1e-14)
    np.testing.assert_allclose(noise.variance, samples.var(axis=0, ddof=1), rtol=1e-6)


def test_noise_is_absent_until_two_samples_differ_and_follows_a_fall():
    rng, noise = np.random.default_rng(0), NoiseEstimate(4, ALL)
    noise.update(batch_of(np.full((6, 4), 0.1)))
    assert not noise.is_random
    for deviation in (1.0, 1e-6):
        noise.update(batch_of(deviation * rng.standard_normal((200, 4))))
        np.testing.assert_allclose(noise.deviation, deviation, rtol=0.2)


def test_noise_knows_how_entries_go_together():
    noise = noise_of(np.random.default_rng(0), np.ones((9, 1)))
    assert noise.deviation_along(np.ones(9)) == pytest.approx(9.0, rel=0.3)
    assert noise.deviation_along(np.eye(9)[0] - np.eye(9)[1]) < 1e-12


@pytest.mark.parametrize(("rank", "n"), [(1, 30), (5, 5), (5, 30), (60, 60)])
def test_the_quantile_is_that_for_the_rank_of_the_noise(rank, n):
    rng = np.random.default_rng(rank)
    draws = rng.standard_normal((400, rank)) @ np.linalg.qr(rng.standard_normal((n, rank)))[0].T
    assert squared_norm_quantile(draws, 400, 3.0) == pytest.approx(stats.chi2.ppf(stats.norm.cdf(3.0), rank), rel=0.15)


def test_gradient_average_is_as_precise_as_it_says():
    rng, average = np.random.default_rng(0), GradientAverage(0, 20_000, NoCoupling(), ALL)
    for count in (2.0, 5.0, 3.0, 40.0, 10.0):
        average.add(np.zeros(20_000), rng.standard_normal(20_000) / np.sqrt(count), np.zeros((0, 20_000)), count)
    assert 55.0 < average.count <= 60.0
    assert average.g.var() * average.count == pytest.approx(1.0, rel=0.03)


@pytest.mark.parametrize("seed", SEEDS)
def test_null_space_is_that_of_the_working_set(seed):
    rng, space = np.random.default_rng(seed), NullSpace(4, 7)
    J, scales, g = rng.standard_normal((3, 7))[[0, 1, 1, 2]], 10 ** rng.uniform(-2, 2, 7), rng.standard_normal(7)
    working_set = np.array([1, -1, 1, 0, 0, 0, -1, 0, 0, 0, 0.0])
    space.factorize(J, working_set, scales)
    Z = linalg.null_space(np.vstack([J, np.eye(7)])[working_set != 0] * scales)
    assert space.dimension == Z.shape[1] == 4
    assert space.squared_norm(g) == pytest.approx(np.sum((Z.T @ (g * scales)) ** 2), rel=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_scales_change_with_the_units_of_a_noisy_problem(seed):
    x0, factors, found = np.array([3.0, 0.0, 1e-17, -0.2]), 10 ** np.random.default_rng(seed).uniform(-3, 3, 4), []
    for factor in (np.ones(4), factors):
        scaling, noise = VariableScaling(np.ones(4), ALL), noise_of(np.random.default_rng(seed), np.diag(1.0 / factor))
        scaling.guess(iterate_at(x0 * factor), noise.deviation, True)
        found.append(scaling.scales / factor)
    np.testing.assert_allclose(found[1], found[0], rtol=1e-9)
    assert found[0].min() > 0.3
    assert found[0].max() == 3.0


@pytest.mark.parametrize("seed", SEEDS)
def test_hessian_meets_the_secant_equation_and_stays_definite(seed):
    rng, hessian = np.random.default_rng(seed), HessianModel(6)
    hessian.B, H, step = definite(rng, 6, 2), definite(rng, 6, 2), rng.standard_normal(6)
    hessian.update(step, 10.0 * H @ step)
    np.testing.assert_allclose(hessian.B @ step, 10.0 * H @ step, rtol=1e-9)
    hessian.update(step, -H @ step)
    hessian.U, hessian.weight, scales = H, 0.25, rng.uniform(0.5, 2.0, 6)
    assert np.linalg.eigvalsh(hessian.B)[0] > 0.0
    hessian.factorize(0.1, scales)
    whole = hessian.B + 0.25 * H + np.diag(0.1 / scales**2)
    np.testing.assert_allclose(hessian.basis @ whole @ hessian.basis.T, np.eye(6), atol=1e-9)


def test_a_step_lowers_the_uncertainty_only_along_itself():
    hessian = HessianModel(2)
    hessian.U = np.eye(2)
    hessian.bound_uncertainty(np.array([2.0, 0.0]), 2.0)
    np.testing.assert_allclose(hessian.U, np.diag([0.5, 1.0]))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_predicted_gradient_is_exact_on_a_quadratic(seed):
    rng, average = np.random.default_rng(seed), GradientAverage(2, 5, NoCoupling(), ALL)
    H, J, y, x = definite(rng, 5, 3), rng.standard_normal((2, 5)), rng.standard_normal(2), rng.standard_normal(5)
    for count, point in enumerate(rng.standard_normal((4, 5)), 1):
        average.add(point, H @ point, J, float(count))
    np.testing.assert_allclose(average.predict(x, y, H), H @ x + J.T @ y, atol=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_subproblem_solves_its_quadratic_program_within_the_radius(seed):
    rng = np.random.default_rng(seed)
    A, H, g = rng.standard_normal((3, 6)), definite(rng, 6, 2), 30.0 * rng.standard_normal(6)
    limits = {"c_lower": [0.0, -0.2, -np.inf], "c_upper": [0.0, 0.2, 0.1], "x_lower": -0.5, "x_upper": 0.5}
    it = iterate_at(np.zeros(6), lambda x: A @ x, lambda x: A, **limits)
    here, relaxation = feasible_point(it)[1], Relaxation(np.zeros(3))
    subproblem, hessian, step = Subproblem(it, np.ones(6), ALL), HessianModel(6), Step(3, 6)
    hessian.B = H
    for _ in range(8):  # The shift fades.
        subproblem.solve(it, here, relaxation, hessian, g, 100.0, step)
    rows = optimize.LinearConstraint(A, limits["c_lower"], limits["c_upper"])
    reference = optimize.minimize(
        lambda s: (g @ s + s @ H @ s / 2, g + H @ s), np.zeros(6), jac=True, constraints=[rows],
        bounds=[(-0.5, 0.5)] * 6, method="trust-constr", hess=lambda s: H,
        options={"gtol": 1e-12, "barrier_tol": 1e-12},
    )  # fmt: skip
    np.testing.assert_allclose(step.s, reference.x, atol=1e-4)
    np.testing.assert_allclose(g + H @ step.s + A.T @ step.y + step.multipliers[3:], 0.0, atol=1e-6)
    assert step.decrease == pytest.approx(-g @ step.s)
    subproblem.solve(it, here, relaxation, hessian, g, 0.01, step)
    assert 0.003 < np.linalg.norm(step.s) <= 0.013


def differenced(gradient, n, deviation, rounds, **limits):
    rng, it, points = np.random.default_rng(0), iterate_at(np.zeros(n), **limits), []
    noise, found = noise_of(rng, deviation * np.eye(n)), FiniteDifferenceHessian(0, n, ALL)
    hessian, eigen, scales = HessianModel(n), Eigendecomposition(n, ALL), np.ones(n)
    for _ in range(rounds):
        found.choose_directions(it.x, np.zeros((0, n)), np.zeros(n), scales, hessian)
        found.choose_intervals(it, gradient(it.x), np.zeros(n), noise, 1.0, 1)
        while not found.is_complete():
            points.append(found.point().copy())
            found.add(it, gradient(found.point()) + deviation * rng.standard_normal(n))
        assert eigen.fit(found.directions, found.changes, found.noise, found.intervals)
        eigen.write(found.P, scales, noise.is_random, hessian)
    return hessian, eigen, np.array(points)


@pytest.mark.parametrize(("deviation", "tolerance"), [(0.0, 1e-3), (0.01, 0.2)])
def test_differences_measure_eight_decades_of_curvature_within_the_bounds(deviation, tolerance):
    H = definite(np.random.default_rng(0), 6, 8)
    hessian, eigen, points = differenced(lambda x: H @ x + 1.0, 6, deviation, 2, x_lower=-1e-3, x_upper=2.0)
    np.testing.assert_allclose(linalg.eigvalsh(hessian.B, H), 1.0, atol=tolerance)
    assert points.min() >= -1e-3
    assert eigen.negative_curvature == 0.0


def test_intervals_that_leave_the_linear_range_or_the_domain_are_shortened():
    for gradient in (lambda x: np.exp(40.0 * x) - 1.0, lambda x: np.where(abs(x) < 0.003, 40.0 * x, np.nan)):
        hessian, *_ = differenced(gradient, 2, 0.001, 1)
        np.testing.assert_allclose(np.linalg.eigvalsh(hessian.B), 40.0, rtol=0.1)


def test_curvature_that_noise_hides_is_uncertain_and_a_clear_negative_one_is_found():
    hessian, eigen, _ = differenced(lambda x: np.r_[-50.0, np.zeros(11)] * x, 12, 0.1, 1)
    assert eigen.negative_curvature == pytest.approx(50.0, rel=0.05)
    assert abs(eigen.vectors[0, 0]) > 0.99
    flat, uncertain = np.linalg.eigvalsh(hessian.B)[:-1], np.linalg.eigvalsh(hessian.U)[1:]
    assert flat.max() < 0.5 * uncertain.min()
    assert uncertain.max() < 1.0


def test_a_short_step_is_corrected_onto_the_circle_but_not_a_long_one():
    it = iterate_at([3.0, 0.0], lambda x: [x @ x - 1.0], lambda x: 2.0 * x[None])
    (restoration, here), trial, working_set = feasible_point(it), Point(1, 2), np.array([1.0, 0.0, 0.0])
    assert restoration.correct(it, here, np.array([1.0, 0.3]), working_set, 0.3, trial)
    np.testing.assert_allclose(trial.x, np.array([1.0, 0.3]) / np.hypot(1.0, 0.3))
    assert not restoration.correct(it, here, np.array([1.0, 5.0]), working_set, 5.0, trial)


def test_only_a_row_whose_multiplier_has_blown_up_is_relaxed():
    it = iterate_at([1.0, 1.0], lambda x: [x[0] ** 2, x[1]], lambda x: np.diag([2.0 * x[0], 1.0]))
    (restoration, here), relaxation = feasible_point(it), Relaxation(np.zeros(2))
    sizes = restoration.row_sizes(it, here, StartingPoints(it.x, np.ones(2), ALL))
    assert not relaxation.relax_degenerate_rows(np.ones(2), sizes, 1.0)
    assert relaxation.relax_degenerate_rows(np.array([1e9, 1.0]), sizes, 1.0)
    assert 0.0 < relaxation.margins[0] < 1e-8
    assert relaxation.margins[1] == 0.0


@pytest.mark.parametrize(
    ("curvature", "ratio", "accepted", "radius"),
    [(1.0, 1.0, True, 2.5), (1.9, 0.1, True, 0.5), (4.0, -2.0, False, 0.3)],
)
def test_a_newton_step_is_rated_by_its_true_decrease(curvature, ratio, accepted, radius):
    it, here, trial = iterate_at([0.0]), Point(0, 1), Point(0, 1)
    model = QuadraticModel(it, np.ones(1), NoCoupling(), ALL)
    model.hessian.B, model.step.s, model.step.length, model.step.decrease, trial.x = 1.0, 1.0, 1.0, 1.0, 1.0
    model.trust.set(1.0)
    model.restart_average(here, -np.ones(1), 1)
    model.null_space.factorize(here.J, np.zeros(1), np.ones(1))
    model.compare(here, trial, np.array([curvature - 1.0]), 1)
    assert model.test.ratio == pytest.approx(ratio)
    assert model.test.is_consistent == (curvature == 1.0)
    assert model.trust.update(model.test, 1.0, True, False) == accepted
    assert model.trust.radius == pytest.approx(radius)


def test_batches_grow_within_the_noise_and_differences_take_at_most_half_the_samples():
    it, size, schedule, failed = iterate_at([0.0]), SampleSize(ALL), DifferenceSchedule(False, ALL), ModelTest(ALL)
    assert [size.update(it.budget, is_significant, 4, 800.0) for is_significant in (False, True)] == [100, 70]
    cost = 2 * 4 * schedule.batch_size(size.size, 4, 800.0)
    assert cost == 160
    assert schedule.is_due(it, cost, failed, 800.0, True)
    schedule.after_differences(it, 800.0, False)
    schedule.after_step()
    it.k = cost - 1
    assert not schedule.is_due(it, cost, failed, 800.0, True)
    it.k += 1
    assert schedule.is_due(it, cost, failed, 800.0, True)


def test_idle_steps_end_a_run_and_curvature_is_checked_once_at_each_point():
    stalls, termination, step = StallCounter(ALL), Termination(1, 0.0, 3, ALL), Step(0, 1)
    step.length, step.decrease = 1e-12, 1.0
    assert not stalls.makes_progress(step, 1.0)
    step.length, step.decrease = 1.0, 1e-15
    assert stalls.makes_progress(step, 1.0)
    assert not all(stalls.makes_progress(step, 1.0) for _ in range(100))
    assert termination.wants_curvature_check()
    assert not termination.wants_curvature_check()
    termination.after_step(0.1)
    assert termination.wants_curvature_check()


def test_the_proximal_term_is_weak_only_where_the_noise_is_low():
    axes = np.array([[1.0, -1.0], [1.0, 1.0]]) / np.sqrt(2.0)
    noise = noise_of(np.random.default_rng(0), axes.T * [1e-3, 1.0])
    eigen, proximal, R = Eigendecomposition(2, ALL), ProximalTerm(2), np.empty((2, 2))
    eigen.vectors, eigen.count, eigen.uncertainties = axes, 2, [1.0, 0.0]
    assert proximal.find_low_noise(eigen, np.ones(2), noise)
    proximal.write(noise, np.ones(2), 100.0, R)
    np.testing.assert_allclose(PROXIMAL_DISTANCE * 10.0 * np.diag(axes @ R @ axes.T), [1e-3, np.sqrt(0.5)], rtol=0.4)
