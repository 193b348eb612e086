"""The sparse factorizations of compiled solves, against an SVD and exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

from itsqp_exp.linalg.compiled import structure
from itsqp_exp.linalg.compiled.structure import structure_of
from itsqp_exp.linalg.jacobians.pattern import PatternJacobian
from tests.linalg.helpers import assert_like_svd, with_singular_values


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
@pytest.mark.slow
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
        assert J.pivoted.weighted.has_dependencies == (repeats < 5)


def test_siblings_take_turns_with_one_pivoted_factorization():
    rng, first = np.random.default_rng(7), PatternJacobian(structure_of(sparse.csr_array(np.ones((3, 7)))))
    pair, g = (first, PatternJacobian(first.structure, first)), rng.standard_normal(7)
    for J in pair:
        J.values[:] = with_singular_values(rng, 3, 7, [1, 1, 1e-8]).ravel()
    for J in pair * 2:
        rows = np.linalg.svd(J.toarray(), False)[2]
        np.testing.assert_allclose(J.project(g, np.empty(7)), g - rows @ g @ rows, atol=1e-6)
        assert J.uses_pivoted


@pytest.mark.parametrize("probe", ["compiled"], indirect=True)
def test_freshly_generated_kernels_solve_as_an_svd_does(probe, monkeypatch):
    monkeypatch.setattr(structure, "_STRUCTURES", {})
    monkeypatch.setattr(structure, "cached", lambda kind, key, build: build())
    rng = np.random.default_rng(8)
    A = (np.eye(5, 7) + np.eye(5, 7, 2)) * rng.uniform(0.5, 2, (5, 7))
    result = probe(A, rng.standard_normal(7), rng.standard_normal(5), A != 0)
    assert not result.J.uses_pivoted
    assert_like_svd(result, A, 5, 1e-12)
