"""Matrices with known singular values, and the SVD's answers for them."""

import numpy as np

from itsqp_exp.linalg.jacobians.matrices import MatrixJacobian
from itsqp_exp.linalg.krylov import Identity


def dense(A):
    J = MatrixJacobian(*A.shape, Identity())
    J.update(A)
    return J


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
