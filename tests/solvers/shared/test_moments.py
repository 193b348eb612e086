"""Running moments, against NumPy."""

import numpy as np
import pytest

from itsqp_exp.solvers.shared.moments import Moments


@pytest.mark.parametrize("seed", range(5))
def test_mean_and_variance_at_any_offset_and_after_clearing(seed):
    rng, moments = np.random.default_rng(seed), Moments(4)
    for count in (30, 7):
        samples = 10.0 ** rng.uniform(0, 8, 4) + rng.standard_normal((count, 4)) * [1.0, 1e-2, 1e3, 0.0]
        moments.clear()
        for sample in samples:
            moments.add(sample.copy())
        variances = moments.sum_of_squares() / (count - 1)
        np.testing.assert_allclose(moments.mean(np.empty(4)), samples.mean(axis=0), rtol=1e-12)
        np.testing.assert_allclose(variances[:3], samples.var(axis=0, ddof=1)[:3], rtol=1e-6)
        assert variances[3] == 0.0
