"""The test for dense columns, which every sparse factorization of J J' treats separately."""

import numpy as np
from numpy.typing import NDArray


def is_dense(counts: NDArray[np.integer], m: int) -> NDArray[np.bool_]:
    """Whether columns with these numbers of entries would fill in the Gram matrix of m rows."""
    return counts > max(200, 10 * np.sqrt(m))
