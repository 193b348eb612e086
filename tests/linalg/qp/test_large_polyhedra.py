"""The back ends for large polyhedra, against PIQP, the dense back end and the optimality conditions."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import aslinearoperator

from itsqp_exp import minimize
from itsqp_exp.errors import inexact_reports
from itsqp_exp.linalg.compiled.structure import structure_of
from itsqp_exp.linalg.jacobians import matrices
from itsqp_exp.linalg.jacobians.pattern import PatternJacobian
from itsqp_exp.linalg.jacobians.sparse import SparseFactor
from itsqp_exp.linalg.qp import dual_newton
from itsqp_exp.linalg.qp.dual_newton import DualNewton
from itsqp_exp.linalg.qp.subspace import Subspace
from tests.linalg.qp.test_polyhedra import (
    KINDS,
    least_squares_by_piqp,
    loaded,
    piqp,
    random_polyhedron,
    unit_rows,
    violations,
)

STORAGES = (np.asarray, sparse.csr_array, aslinearoperator)


@pytest.fixture(autouse=True)
def small_matrices_stay_sparse(monkeypatch):
    monkeypatch.setattr(matrices, "SMALL", 0)


@pytest.fixture
def notices():
    with inexact_reports(found := []):
        yield found


def assert_optimal(polyhedron, A, z, p, tolerance):
    """The conditions that only the nearest point meets."""
    m, y, side, lower, upper = A.shape[0], polyhedron.y, polyhedron.working_set, polyhedron.lower, polyhedron.upper
    lengths = np.append(polyhedron.lengths, np.ones(p.size))
    assert np.abs(violations(A, lower, upper, p) / lengths).max() < tolerance
    assert not violations(A, lower, upper, p)[m:].any()
    gaps = (np.append(A @ p, p) - np.where(side > 0, upper, lower)) / lengths
    assert np.abs(gaps[side != 0]).max(initial=0.0) < tolerance
    assert not gaps[m:][side[m:] != 0].any()
    np.testing.assert_allclose((z - p) / polyhedron.scales**2, y[:m] @ A + y[m:], atol=1e3 * tolerance)
    assert (y * side >= 0)[lower < upper].all()
    assert not y[side == 0].any()
    assert polyhedron.capped == 0


@pytest.mark.parametrize("kind", KINDS[:-1])
@pytest.mark.parametrize("restart_after", [dual_newton.RESTART_AFTER, 3])
def test_nearest_point_is_piqps_in_every_storage(kind, restart_after, monkeypatch):
    """Little restart_after hands most solves to the interior-point method."""
    monkeypatch.setattr(dual_newton, "RESTART_AFTER", restart_after)
    rng, compared = np.random.default_rng([restart_after, KINDS.index(kind)]), 0
    for count in range(9):
        A, lower, upper = random_polyhedron(rng, kind)
        n = A.shape[1]
        units = 10.0 ** rng.uniform(-1, 1, n)
        polyhedron = loaded(STORAGES[count % 3](A), lower, upper, units, DualNewton)
        for distance in (3.0, 100.0, 1.0):
            z = distance * rng.standard_normal(n)
            p = polyhedron.nearest(z, np.empty(n))
            assert_optimal(polyhedron, A, z, p, 1e-9 * distance)
            if (expected := piqp(units**-2, z, *unit_rows(A, lower, upper))) is not None:
                np.testing.assert_allclose(p, expected, atol=1e-4 * distance)
                compared += 1
    assert compared > 20


def test_contradictory_rows_are_widened_least_and_damping_is_levenberg_marquardts():
    rng, contradictions = np.random.default_rng(0), 0
    for count in range(15):
        A, lower, upper = random_polyhedron(rng, "contradictory")
        polyhedron, plain = loaded(STORAGES[count % 3](A), lower, upper, kind=DualNewton), unit_rows(A, lower, upper)
        z, out = rng.standard_normal((2, A.shape[1]))
        p, least = polyhedron.nearest(z, out), violations(*plain, least_squares_by_piqp(*plain, 0.0))
        contradictions += polyhedron.contradictory
        np.testing.assert_allclose(violations(*plain, p), least, atol=1e-4)
        np.testing.assert_allclose(p, loaded(A, lower, upper).nearest(z, np.empty(z.size)), atol=1e-3)
        for unscaled, rows in ((False, plain), (True, (A, lower, upper))):
            step = polyhedron.damped(0.3, unscaled, out)
            np.testing.assert_allclose(step, least_squares_by_piqp(*rows, 0.3), atol=1e-4)
        assert polyhedron.capped == 0
    assert contradictions > 7


def large_polyhedron(kind, n, rng):
    if kind == "simplex":  # One dense row, twice.
        return sparse.csr_array(np.ones((2, n))), np.append([1, 1], np.zeros(n)), np.append([1, 1], np.full(n, np.inf))
    if kind == "monotone":
        A = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)).tocsr()
        return A, np.append(np.zeros(n - 1), -np.ones(n)), np.append(np.full(n - 1, np.inf), np.ones(n))
    columns = (2 * np.arange(n // 2)[:, None] + np.arange(4)).ravel() % n
    A = sparse.csr_array((rng.standard_normal(2 * n), (np.repeat(np.arange(n // 2), 4), columns)))
    A = sparse.vstack([A, A[: n // 20]]).tocsr()
    b = A @ (rng.random(n) * (rng.random(n) < (0.3 if kind == "degenerate" else 1.0)))
    return A, np.append(b, np.zeros(n)), np.append(b, np.full(n, np.inf))


@pytest.mark.parametrize("kind", ["band", "degenerate", "simplex", "monotone"])
def test_thousands_of_constraints_change_in_few_iterations_and_linear_memory(kind):
    rng, n = np.random.default_rng(0), 10_000
    A, lower, upper = large_polyhedron(kind, n, rng)
    z = 3.0 * rng.standard_normal(n)
    tracemalloc.start()
    polyhedron = loaded(A, lower, upper, kind=DualNewton)
    p = polyhedron.nearest(z, np.empty(n))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_optimal(polyhedron, A, z, p, 1e-9)
    assert peak < 200 * 8 * n
    assert np.count_nonzero(polyhedron.working_set[lower < upper]) > 2_000
    assert (cold := polyhedron.gram.factorizations) < 80
    z += 0.01 * rng.standard_normal(n)
    assert_optimal(polyhedron, A, z, polyhedron.nearest(z, p), 1e-9)
    assert polyhedron.gram.factorizations - cold <= 8


def test_nan_comes_back_and_spoils_no_later_solve():
    polyhedron = loaded(np.ones((1, 2)), np.array([1.0, 0, 0]), np.array([1.0, 1, 1]), kind=DualNewton)
    assert np.isnan(polyhedron.nearest(np.array([np.nan, 0.0]), np.empty(2))).all()
    assert polyhedron.nearest(np.array([3.0, 0.0]), np.empty(2)) == pytest.approx([1, 0])


@pytest.mark.parametrize("gap", [0.0, 1e-4, 1e-6, 1e-7, 1e-8, 1e-9])
def test_a_small_singular_value_is_resolved_or_reported(gap, notices):
    A, z = sparse.csr_array([[1.0, 1.0, 0.0], [1.0, 1.0, gap]]), np.array([1.0, 2.0, 3.0])
    polyhedron = loaded(A, np.append([0, 0], np.full(3, -np.inf)), np.append([0, 0], np.full(3, np.inf)), 1, DualNewton)
    polyhedron.nearest(z, np.empty(3))
    for project in (lambda: polyhedron.project_null_space(z, np.empty(3)), lambda: SparseFactor(A).project(z)):
        notices.clear()
        is_right = project() == pytest.approx([-0.5, 0.5, 0.0 if gap else 3.0], abs=1e-4)
        assert is_right != bool(notices)
        assert is_right or 0.0 < gap < 1e-4


@pytest.mark.parametrize("rank", [2, 4])
def test_subspace_agrees_with_the_dense_back_end(rank):
    rng = np.random.default_rng(rank)
    A = rng.standard_normal((4, rank)) @ rng.standard_normal((rank, 6))
    b, units, z = rng.standard_normal(4), 10.0 ** rng.uniform(-1, 1, 6), rng.standard_normal(6)
    J = PatternJacobian(structure_of(sparse.csr_array(A)))
    J.values = A.ravel()
    dense, subspace = loaded(A, np.append(b, np.full(6, -np.inf)), np.append(b, np.full(6, np.inf)), units), Subspace(J)
    subspace.lower, subspace.upper, subspace.scales = dense.lower, dense.upper, units
    subspace.load(J)
    for call, *given in (("damped", 0.3, True), ("damped", 0.3, False), ("nearest", z), ("project_null_space", z)):
        found, expected = (getattr(each, call)(*given, np.empty(6)) for each in (subspace, dense))
        np.testing.assert_allclose(found, expected, atol=1e-4)
    assert subspace.contradictory == dense.contradictory == (rank < 4)


def test_scattered_hard_spots_cost_few_rounds_on_all_rows():
    rng, m = np.random.default_rng(0), 5_000
    n, columns = 4 * m + 4, (4 * np.arange(m)[:, None] + np.arange(8)).ravel()
    A = sparse.csr_array((rng.standard_normal(8 * m), columns, 8 * np.arange(m + 1)))
    side = rng.choice([-1.0, 0.0, 0.0, 1.0], n)  # Some rows have no free variable.
    lower, upper = (
        np.append(np.zeros(m), sign * np.where(side == sign, 0.0, rng.uniform(0.1, 1, n))) for sign in (-1, 1)
    )
    polyhedron, pressure = loaded(A, lower, upper, kind=DualNewton), side * rng.uniform(0.1, 1, n)
    for count in range(6):
        z, before = pressure + 0.01 * rng.standard_normal(n), polyhedron.gram.factorizations
        assert_optimal(polyhedron, A, z, polyhedron.nearest(z, np.empty(n)), 1e-10)
        assert count == 0 or polyhedron.gram.factorizations - before <= 6


@pytest.mark.parametrize("method", ["auto", "itsqp"])
@pytest.mark.parametrize("gap", [0.0, 1e-10, 1e-8, 1e-4])
def test_minimize_says_each_time_that_it_has_dropped_a_singular_value(gap, method, recwarn):
    n = 320
    A = sparse.eye_array(n // 2, n, format="lil") + sparse.eye_array(n // 2, n, k=n // 2)
    A = sparse.vstack([A, A[[0]], A[[1]] + gap * np.eye(1, n, 7)], format="csr")
    options = {"maxiter": 20}
    result = minimize(
        None, np.zeros(n), jac=lambda x: x - 1, constraints=LinearConstraint(A, 0, 0), method=method, options=options
    )
    is_dropped = 0.0 < gap < 1e-6
    assert ("nearly, but not exactly, dependent" in result.message) == is_dropped
    assert any("nearly, but not" in str(warning.message) for warning in recwarn) == is_dropped


@pytest.mark.parametrize("storage", [np.array, sparse.csr_array])
@pytest.mark.parametrize("gap", [0.0, 1e-4, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11])
def test_nearly_dependent_rows_of_a_small_problem_are_resolved_or_reported(gap, storage, recwarn, monkeypatch):
    monkeypatch.undo()  # Small sparse matrices become arrays again.
    A, target = np.array([[1, 1, 0], [1, 1, gap]]), np.array([1.0, 1.0, 2.0])
    constraint = LinearConstraint(storage(A), A.sum(1), A.sum(1))
    result = minimize(None, [0, 3, 0.5], jac=lambda x: x - target, constraints=constraint)
    is_wrong = np.abs(result.x - [1, 1, 1 + (gap == 0)]).max() > 2e-3
    assert result.success
    assert ("would move x[2]" in result.message) == is_wrong == bool(recwarn)


def grid_flow(side, rng):
    nodes = np.arange(side * side).reshape(side, side)
    tails, heads = np.r_[nodes[:, :-1].ravel(), nodes[:-1].ravel()], np.r_[nodes[:, 1:].ravel(), nodes[1:].ravel()]
    ends = sparse.eye_array(side * side, format="csc")
    return sparse.csr_array(
        sparse.diags_array(10 ** rng.uniform(-3, 3, side * side)) @ (ends[:, tails] - ends[:, heads])
    )


@pytest.mark.parametrize("repeats", [0, 5, 150])
def test_contradictions_in_a_flow_are_weighed_without_iteration_if_they_are_few(repeats, monkeypatch):
    rng = np.random.default_rng(repeats)
    A = grid_flow(8, rng)
    A = sparse.vstack([A, A[rng.integers(0, 64, repeats)], 0 * A[[0]]], format="csr")
    if repeats > 100:
        A = sparse.csr_array(sparse.diags_array(1 / (1e-9 + abs(A).sum(1)) ** 0.9) @ A)
    else:
        monkeypatch.delattr(SparseFactor, "fit_in_range")
    c = abs(A).sum(1) * rng.standard_normal(A.shape[0])
    expected = np.linalg.pinv(A.toarray(), 1e-12) @ c
    np.testing.assert_allclose(SparseFactor(A).least_squares(c), expected, atol=1e-5 * np.abs(expected).max())


def test_rounding_error_is_no_contradiction(monkeypatch):
    rng = np.random.default_rng(0)
    A = sparse.vstack([grid_flow(14, rng)] * 2, format="csr")
    b, target = A @ rng.standard_normal(364), rng.standard_normal(364)
    monkeypatch.delattr(SparseFactor, "fit_in_range")
    constraint = LinearConstraint(A, b, b)
    x = minimize(None, np.ones(364), jac=lambda x: x - target, constraints=constraint, options={"maxiter": 100}).x
    np.testing.assert_allclose(x, target - np.linalg.pinv(A.toarray(), 1e-12) @ (A @ target - b), atol=1e-3)
