"""Turns a survey's differences into a metric, and finds a way down from a maximum or a saddle."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, copy, divide, dot, fill, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.newton.metric import Metric
from itsqp_exp.solvers.auto.newton.noise import typical

SPREAD = 2.0**0.5  # Noise spreads the eigenvalues this many times the root sum of squares of a row's errors.
VAGUE = 3.0  # An eigenvalue within this many spreads of zero is in doubt.
# Negative curvature counts if it is this many standard errors, and this share of the largest curvature.
CLEARLY, NEGLIGIBLE = 5.0, 1e-6
LEAST_ACROSS = 1e-9  # Of the largest curvature, off the face.


class Curvature(Record):
    """The first `count` eigenvalues, their axes, and how much of each the noise may account for."""

    def __init__(self, n: int) -> None:
        self.axes, self.count = np.zeros((n, n)), 0
        self.values, self.hidden = np.zeros((2, n))
        self.downward = 0.0  # The size of a clearly negative curvature, whose axis is the first.

    @compiled_once
    def fit(self, directions: Vector, changes: Vector, noise: Vector, lengths: Vector) -> bool:
        """Each direction has a change of gradient per length, the noise along it and the half-length of its probe."""
        r = self.count = lengths.size
        V = directions.copy()
        M = V @ changes.copy().T  # Entry (i, j) is from probe j, along direction i.
        errors = np.outer(noise + 1e-150, 1.0 / lengths) / np.sqrt(2.0)
        ratio = np.minimum(1e100, errors / errors.T) ** 2
        M = (M + ratio * M.T) / (1.0 + ratio)  # Of the two measurements of an entry, the better one counts more.
        if not np.isfinite(np.abs(M).max()):
            return False
        values, vectors = np.linalg.eigh(M)
        squares, axes = vectors * vectors, vectors.T.copy() @ V
        variances = squares.T.copy() @ (np.minimum(errors, errors.T) ** 2) @ squares
        is_vague = np.zeros(r)
        for i in range(r):
            self.values[i], is_vague[i] = abs(values[i]), abs(values[i]) < VAGUE * SPREAD * np.sqrt(variances[i].sum())
            copy(axes[i], self.axes[i])
        for i in range(r):  # Errors beside a stiff direction hardly move a small eigenvalue.
            self.hidden[i] = is_vague[i] * SPREAD * np.sqrt(dot(variances[i], is_vague))
        is_clear = values[0] < -CLEARLY * np.sqrt(variances[0, 0] * r) - NEGLIGIBLE * self.values[:r].max()
        self.downward = -values[0] if is_clear else 0.0
        return True

    @compiled_once
    def write(self, metric: Metric, P: Vector, free: Vector, sizes: Vector, has_doubt: bool) -> None:
        """The metric gets the eigenvalues' magnitudes, less what is in doubt. P projects onto the face."""
        values, hidden = self.values[: self.count], self.hidden[: self.count]
        if not has_doubt:
            fill(0.0, hidden)
        least = hidden.max()
        for i in range(self.count):
            values[i], least = max(0.0, values[i] - hidden[i]), hidden[i] if 0.0 < hidden[i] < least else least
        across = max(typical(values), LEAST_ACROSS * values.max()) if values.max() > 0.0 else 0.0
        self.spread_out(values, across, P, free, sizes, metric.B)
        self.spread_out(hidden, least, P, free, sizes, metric.doubt)

    @compiled_once
    def spread_out(self, values: Vector, across: float, P: Vector, free: Vector, sizes: Vector, out: Vector) -> None:
        """Off the face the curvature is `across`, but a variable on a bound keeps what is known of it."""
        axes = self.axes[: self.count]
        matrix = (axes * values.reshape((self.count, 1))).T.copy() @ axes
        for j in range(sizes.size):
            row = add_scaled(matrix[j], -across, P[j], matrix[j])
            row[j] += max(across, (1.0 - free[j]) * out[j, j] * sizes[j] ** 2)
            divide(scaled(1.0 / sizes[j], row, row), sizes, out[j])
