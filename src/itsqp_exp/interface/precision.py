"""Keeps redundant constraints redundant when their Jacobian is known only roughly."""

import numpy as np

from itsqp_exp.native.record import Vector

# With rows of length 1, smaller singular values are the error of finite differences or of float32.
RESOLUTION = 1e-6


def without_spurious_rank(J: Vector, resolution: float = RESOLUTION) -> Vector:
    """J less its singular values below `resolution`. Kept, they would forbid directions that are free."""
    if len(J) < 2 or not np.isfinite(J).all():
        return J
    lengths = np.maximum(np.linalg.norm(J, axis=1, keepdims=True), 1e-300)
    left, values, right = np.linalg.svd(J / lengths, full_matrices=False)
    real = values > resolution
    return J if real.all() else lengths * (left[:, real] * values[real] @ right[real])
