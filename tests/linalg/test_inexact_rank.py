import numpy as np

from itsqp_exp.linalg.inexact_rank import with_redundancy_restored


def test_only_equalities_lose_rank():
    J = np.array([[1, 0, 0], [2, 1e-9, 0], [3, 0, 1e-9], [0, 1, 0], [0, 1, 1e-8]])
    cleaned = with_redundancy_restored(J, np.array([True, True, False, False, False]))
    assert np.linalg.matrix_rank(cleaned[:3], 1e-14) == 1
    np.testing.assert_array_equal(cleaned[3:], J[3:])
