"""The Krylov solvers against SciPy and direct solves."""

import numpy as np
import pytest
from scipy.sparse.linalg import minres

from itsqp_exp.linalg.krylov import Identity, LeastSquaresCG, Minres, ProjectedCG, Symmetric
from tests.linalg.helpers import dense, with_singular_values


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
