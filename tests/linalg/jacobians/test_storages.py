"""Every kind of Jacobian against an SVD."""

import numpy as np
import pytest

from tests.linalg.helpers import assert_like_svd, with_singular_values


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
