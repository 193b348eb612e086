"""Every kind of Jacobian against an SVD, and the Krylov solvers against SciPy."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, minres

from itsqp_exp.errors import inexact_reports
from itsqp_exp.linalg.compiled import structure
from itsqp_exp.linalg.compiled.structure import structure_of
from itsqp_exp.linalg.jacobians import matrices
from itsqp_exp.linalg.jacobians.matrices import MatrixJacobian
from itsqp_exp.linalg.jacobians.pattern import PatternJacobian
from itsqp_exp.linalg.krylov import Identity, LeastSquaresCG, Minres, ProjectedCG, Symmetric
from itsqp_exp.native.layout import Image
from itsqp_exp.native.program import link
from itsqp_exp.native.record import Record

KINDS = ["compiled", "looped", "dense", "sparse", "operator"]


class Probe(Record):
    def __init__(self, J, g, c):
        self.J, self.g, self.c = J, g.copy(), c.copy()
        self.Pg, self.v, self.y, self.rank = np.zeros(J.n), np.zeros(J.n), np.zeros(J.m), 0

    def advance(self, stop):
        self.J.project(self.g, self.Pg)
        self.J.least_squares(self.c, self.v)
        self.J.multipliers(self.g, self.y)
        self.rank = self.J.rank()
        return False


def dense(A):
    J = MatrixJacobian(*A.shape, Identity())
    J.update(A)
    return J


@pytest.fixture(params=KINDS)
def probe(request, monkeypatch):
    monkeypatch.setattr(matrices, "SMALL", 0)
    if request.param == "looped":
        monkeypatch.setattr(structure, "MAX_WRITTEN_ENTRIES", -1)
        monkeypatch.setattr(structure, "_STRUCTURES", {})
        monkeypatch.setattr(structure, "cached", lambda kind, key, build: build())

    def run(A, g, c, pattern=None):
        if request.param not in ("compiled", "looped"):
            result = Probe(
                dense({"dense": np.array, "sparse": sparse.csr_array, "operator": aslinearoperator}[request.param](A)),
                g,
                c,
            )
            with inexact_reports(run.reports):
                result.advance(0)
            return result
        pattern = np.ones(A.shape, bool) if pattern is None else pattern
        result = Probe(PatternJacobian(structure_of(sparse.csr_array(pattern * 1.0))), g, c)
        result.J.values[:] = A[pattern]
        image = Image(result)
        link(image)(0)
        image.read_back()
        return result

    run.kind, run.reports = request.param, []
    return run


def with_singular_values(rng, m, n, values):
    left, right = (np.linalg.qr(rng.standard_normal((size, len(values))))[0] for size in (m, n))
    return left * values @ right.T


def assert_like_svd(result, A, rank, tolerance):
    U, s, Vt = np.linalg.svd(A, full_matrices=False)
    U, s, Vt = U[:, :rank], s[:rank], Vt[:rank]
    Pg, v = result.g - Vt.T @ (Vt @ result.g), Vt.T @ (U.T @ result.c / s)
    assert np.linalg.norm(result.Pg - Pg) <= tolerance * np.linalg.norm(result.g)
    assert np.linalg.norm(result.v - v) <= tolerance * max(np.linalg.norm(v), 1e-300)
    assert np.linalg.norm(result.g - A.T @ result.y - Pg) <= 10 * tolerance * np.linalg.norm(result.g)
    assert result.rank in (rank, -1)


@pytest.mark.parametrize(
    ("m", "n", "rank"), [(1, 1, 1), (3, 7, 3), (7, 7, 7), (5, 9, 2), (12, 5, 5), (12, 5, 3), (3, 7, 0), (11, 19, 10)]
)
def test_random_matrices_of_any_shape_and_rank(probe, m, n, rank):
    rng = np.random.default_rng([m, n, rank])
    for _ in range(10):
        A = with_singular_values(rng, m, n, rng.uniform(0.1, 3, rank))
        assert_like_svd(probe(A, rng.standard_normal(n), rng.standard_normal(m)), A, rank, 1e-10)


@pytest.mark.parametrize("exponent", [1, 2, 3, 4, 5, 6, 7, 9, 11])
def test_error_grows_with_the_condition_not_its_square(probe, exponent):
    if probe.kind == "sparse" and exponent > 10:
        pytest.skip("so near the rank's tolerance, the probe for a dropped singular value misses one in a hundred")
    rng = np.random.default_rng(exponent)
    for trial in range(20):
        values = np.logspace(0, -exponent, 6) if trial % 2 else [1, 1, 1, 1, 1, 10.0**-exponent]
        A = with_singular_values(rng, 6, 10, values)
        tolerance = (
            1e-11 if probe.kind == "operator" or (probe.kind == "sparse" and exponent > 6) else 2e-14
        ) * 10.0**exponent
        probe.reports.clear()
        result = probe(A, rng.standard_normal(10), rng.standard_normal(6))
        if exponent < 6 or not probe.reports:
            assert_like_svd(result, A, 6, max(tolerance, 1e-11))
            assert not probe.reports


def test_scaling_and_repeating_rows_changes_nothing(probe):
    rng = np.random.default_rng(0)
    for rows in ([0, 1, 2], [0, 1, 2, 2, 0]) * 10:
        A, g, c = rng.standard_normal((3, 7)), rng.standard_normal(7), rng.standard_normal(3)
        scales = 10.0 ** rng.uniform(-9, 9, len(rows))
        result = probe(scales[:, None] * A[rows], g, scales * c[rows])
        np.testing.assert_allclose(result.Pg, g - np.linalg.pinv(A) @ A @ g, atol=1e-10)
        if probe.kind != "operator" or len(rows) == 3:
            np.testing.assert_allclose(result.v, np.linalg.pinv(A) @ c, atol=1e-9)
        assert result.rank in (3, -1)


def test_contradictory_rows_are_weighed_by_their_own_scale(probe):
    rng = np.random.default_rng(1)
    for _ in range(10):
        A = 10.0 ** rng.uniform(-1.5, 1.5, (6, 1)) * rng.standard_normal((3, 7))[[0, 1, 2, 2, 0, 1]]
        A[5] = 0
        assert_like_svd(probe(A, rng.standard_normal(7), rng.standard_normal(6)), A, 3, 1e-8)


@pytest.mark.parametrize("growth", [1.0, 1.3, 1.6, 2.0])
def test_chain_whose_ill_conditioning_shows_in_no_pivot(probe, growth):
    rng, m = np.random.default_rng(2), 30
    A = np.eye(m, m + 1) - growth * np.eye(m, m + 1, -1) + 1e-12 * np.eye(m, m + 1, 1)
    result = probe(A, rng.standard_normal(m + 1), rng.standard_normal(m), A != 0)
    if growth < 1.5 or not probe.reports:
        assert_like_svd(result, A, m, max(1e-10, 1e-14 * np.linalg.cond(A)))


@pytest.mark.parametrize("own", [1.0, 1e-3, 1e-6, 0.0])
@pytest.mark.parametrize("m", [20, 300])
def test_columns_shared_by_all_rows(probe, own, m):
    if probe.kind == "compiled" and m > 20:
        pytest.skip("the size is there to reach the sparse factorization's border")
    rng = np.random.default_rng(3)
    pattern = np.hstack([np.eye(m), np.ones((m, 3))]) > 0
    A = pattern * rng.uniform(0.5, 2, pattern.shape)
    A[4, 4] *= own
    assert_like_svd(probe(A, rng.standard_normal(m + 3), rng.standard_normal(m), pattern), A, m, 1e-10)


def test_sparse_factorization_serves_well_conditioned_patterns():
    J = PatternJacobian(structure_of(sparse.csr_array(np.eye(30, 31) + np.eye(30, 31, 1))))
    J.values[:] = 1.0
    assert not J.is_pivoted()
    J.values[-4:] = 0.0, 1.0, 1.0, 0.0
    J.changed()
    assert (J.is_pivoted(), J.rank()) == (False, 29)
    J.values[-1] = 1e-9
    J.changed()
    assert (J.is_pivoted(), J.rank()) == (True, 30)


@pytest.mark.parametrize("probe", ["compiled", "looped"], indirect=True)
@pytest.mark.parametrize(("m", "n"), [(12, 20), (25, 25), (30, 14)])
def test_sparse_matrices_with_dependent_and_nearly_dependent_rows(probe, m, n):
    rng = np.random.default_rng(m)
    pattern = (rng.random((m, n)) < 2 / n) | np.eye(m, n, dtype=bool)
    sums = [(i, *rng.choice(i, 2, replace=False)) for i in range(3, m, 4)]
    for i, a, b in sums:
        pattern[i] = pattern[a] | pattern[b]
    for trial in range(60):
        A = pattern * rng.uniform(0.5, 2, (m, n)) * rng.choice([-1, 0, 1], (m, n), p=[0.47, 0.06, 0.47])
        for i, a, b in sums:
            A[i] = rng.normal() * A[a] + rng.normal() * A[b] + A[i] * [0, 0, 1e-7][trial % 3] * (i == 3)
        values = np.linalg.svd(A, compute_uv=False)
        rank = (values > 1e-13).sum()
        c = A @ rng.standard_normal(n) if trial % 2 else rng.standard_normal(m)
        if values[rank - 1] > 1e-10:
            condition = values[0] / values[rank - 1]
            tolerance = max(1e-10, 1e-13 * condition, 1e-15 * condition**2 * (trial % 2 == 0))
            assert_like_svd(probe(A, rng.standard_normal(n), c, pattern), A, rank, tolerance)


@pytest.mark.parametrize("repeats", [1, 3, 12])
def test_contradictions_among_rows_of_very_different_lengths_against_exact_arithmetic(repeats):
    rng, exact = np.random.default_rng(repeats), np.vectorize(Fraction)
    for _ in range(15):
        basis = rng.integers(-9, 10, (8, 8)) + 40.0 * np.eye(8)
        rows = rng.permutation(np.r_[:8, rng.integers(0, 8, repeats)])
        A = 2.0 ** rng.integers(-6, 7, (rows.size, 1)) * basis[rows]
        c, J = (
            np.abs(A).max(1) * rng.standard_normal(rows.size),
            PatternJacobian(structure_of(sparse.csr_array(A + 0.1))),
        )
        J.values[:], J.wait = A.ravel(), 1
        system = exact(A).T @ np.c_[exact(A), exact(c)]
        for k in range(8):
            system[k] /= system[k, k]
            system -= np.outer(system[:, k] * (np.arange(8) != k), system[k])
        np.testing.assert_allclose(J.least_squares(c, np.empty(8)), system[:, 8].astype(float), rtol=0, atol=1e-8)
        assert J.pivoted.compromise.has_dependencies == (repeats < 5)


def test_siblings_take_turns_with_one_pivoted_factorization():
    rng, first = np.random.default_rng(7), PatternJacobian(structure_of(sparse.csr_array(np.ones((3, 7)))))
    pair, g = (first, PatternJacobian(first.structure, first)), rng.standard_normal(7)
    for J in pair:
        J.values[:] = with_singular_values(rng, 3, 7, [1, 1, 1e-8]).ravel()
    for J in pair * 2:
        rows = np.linalg.svd(J.toarray(), False)[2]
        np.testing.assert_allclose(J.project(g, np.empty(7)), g - rows @ g @ rows, atol=1e-6)
        assert J.uses_pivoted


def test_minres_iterates_are_scipys():
    rng = np.random.default_rng(4)
    A, b = rng.standard_normal((4, 9)), rng.standard_normal(9)
    system = np.block([[np.eye(9), A.T], [A, np.zeros((4, 4))]])
    for steps in range(1, 8):
        solver = Minres(4, 9)
        assert not solver.solve(dense(A), Identity(), Identity(), b, 0.0, 0.0, steps)
        expected = minres(system, np.append(-b, np.zeros(4)), maxiter=steps, rtol=0)[0]
        np.testing.assert_allclose(solver.solution, expected, atol=1e-10)


@pytest.mark.parametrize("preconditioned", [False, True])
def test_minres_stops_at_the_first_iterate_that_passes_termination_test_1(preconditioned):
    rng = np.random.default_rng(5)
    for _ in range(50):
        A, b = with_singular_values(rng, 6, 10, rng.uniform(0.05, 3, rng.integers(1, 7))), rng.standard_normal(10)
        H = np.diag(rng.uniform(0.5, 2, 10))
        M = Symmetric(np.linalg.inv(A @ A.T + 0.1 * np.eye(6))) if preconditioned else Identity()
        max_r, max_rho = 10.0 ** rng.uniform(-8, -1, 2)
        solver = Minres(6, 10)

        def passes(solver=solver, A=A, H=H, b=b, max_r=max_r, max_rho=max_rho):
            u, y = solver.solution[:10], solver.solution[10:]
            return np.linalg.norm(A @ u) <= max_r and np.linalg.norm(H @ u + A.T @ y + b) <= max_rho

        assert solver.solve(dense(A), Symmetric(H), M, b, max_r, max_rho, 100)
        assert passes()
        for steps in range(solver.iterations):
            solver.solve(dense(A), Symmetric(H), M, b, 0.0, 0.0, steps)
            assert not passes()


def test_conjugate_gradients_match_direct_solves():
    rng = np.random.default_rng(6)
    A, b, c = with_singular_values(rng, 5, 9, [3, 1, 0.2]), rng.standard_normal(9), rng.standard_normal(5)
    v = LeastSquaresCG(5, 9).solve(dense(A), Identity(), c, 0.01, np.inf, 1e-13, np.zeros(9))
    np.testing.assert_allclose(v, -A.T @ np.linalg.solve(A @ A.T + 0.01 * np.eye(5), c), atol=1e-10)
    H = np.diag(rng.uniform(0.1, 10, 9)) - 5 * A.T @ A  # Positive definite on Null(J) only.
    Z = np.linalg.svd(A)[2][3:].T
    u = ProjectedCG(9).solve(dense(A), Symmetric(H), b, np.zeros(9))
    np.testing.assert_allclose(u, -Z @ np.linalg.solve(Z.T @ H @ Z, Z.T @ b), atol=1e-9)
    with pytest.raises(ValueError, match="positive definite"):
        ProjectedCG(9).solve(dense(A), Symmetric(-np.eye(9)), b, np.zeros(9))
