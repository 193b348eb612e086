"""Keeps redundant constraints redundant when their Jacobian comes from finite differences or in low precision."""

import numpy as np
from numpy.typing import NDArray

from itsqp_exp.native.record import Matrix

# With rows of length 1, smaller singular values are the error of finite differences or of float32.
RESOLUTION = 1e-6


def without_spurious_rank(J: Matrix, resolution: float = RESOLUTION) -> Matrix:
    """J less its singular values below `resolution`. Kept, they would remove directions from its null space."""
    if len(J) < 2 or not np.isfinite(J).all():
        return J
    lengths = np.maximum(np.linalg.norm(J, axis=1, keepdims=True), 1e-300)
    left, values, right = np.linalg.svd(J / lengths, full_matrices=False)
    real = values > resolution
    return J if real.all() else lengths * (left[:, real] * values[real] @ right[real])


def with_redundancy_restored(J: Matrix, is_equality: NDArray[np.bool_], resolution: float = RESOLUTION) -> Matrix:
    """The equalities lose their spurious rank, and an inequality that they nearly imply is put into their span.

    Other inequalities stay as they are: however many or parallel, they forbid no direction both ways.
    """
    if is_equality.all():
        return without_spurious_rank(J, resolution)
    if not is_equality.any() or not np.isfinite(J).all():
        return J
    lengths = np.maximum(np.linalg.norm(J, axis=1, keepdims=True), 1e-300)
    _, values, right = np.linalg.svd((J / lengths)[is_equality], full_matrices=False)
    span = right[values > resolution]
    inside = J @ span.T @ span
    is_implied = is_equality | (np.linalg.norm((J - inside) / lengths, axis=1) <= resolution)
    return np.where(is_implied[:, None], inside, J)
