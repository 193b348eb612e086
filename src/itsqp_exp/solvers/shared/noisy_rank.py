"""The rank of a sampled Jacobian. Noise lifts it to full rank, and a truncated SVD takes that out again."""

import numpy as np
from numpy.typing import NDArray

from itsqp_exp.linalg.vectors import add_rows, add_scaled, copy, dot, fill, norm, norm_inf, rows_times, scaled
from itsqp_exp.native.record import Matrix, Record, Vector, compiled_once

# With each row over the length of its noise, a singular value is real if it exceeds that of the noise by this much.
SINGULAR_MARGIN = 2.0
LEAST_COLUMN_NOISE = 0.03  # A column's noise counts as at least this share of the largest.
LEAST_ROW_NOISE = 1e-9  # A row's noise counts as at least this share of its length.
CLEAR_VIOLATION = 5.0  # Standard errors of a violation, along a direction that is kept for its sake.


class NoisyRank(Record):
    """After `truncate`, `J` lacks its spurious part. The first `count` rows of `spurious` combine rows into it."""

    def __init__(self, m: int, n: int) -> None:
        self.J, self.spurious, self.count = np.zeros((m, n)), np.zeros((m, m)), 0
        self.noise, self.errors, self.work = np.ones((3, m))  # Of each row: with columns weighted, and as scaled.

    @compiled_once
    def truncate(
        self, J: Matrix, variances: Matrix, share: float, scales: Vector, is_equality: Vector, is_near: Vector,
        violations: Vector, violation_errors: Vector,
    ) -> None:  # fmt: skip
        """Among the equalities, and then among all rows that are nearly active. Flags are 0 or 1.

        `variances` holds that of each entry of one sample of J, and `share` times that is the variance of its mean.
        """
        columns = np.zeros(scales.size)
        for i in range(self.noise.size):
            variance = dot(variances[i], scales * scales)
            self.errors[i] = np.sqrt(variance * share)
            add_scaled(columns, is_near[i] / variance if variance > 0.0 else 0.0, variances[i], columns)
            copy(J[i], self.J[i])
        self.count, columns = 0, np.sqrt(columns) * scales
        if not columns.max() > 0.0:
            return
        weights = scales / np.maximum(LEAST_COLUMN_NOISE, columns / columns.max())  # So that no column hides another.
        for i in range(self.noise.size):
            noise = np.sqrt(dot(variances[i], weights * weights) * share)
            self.noise[i] = max(noise, LEAST_ROW_NOISE * norm(self.J[i] * weights), 1e-150)
        for remembers in (True, False):
            if remembers or is_near.sum() > is_equality.sum():
                rows = np.nonzero(is_equality if remembers else is_near)[0]
                self.truncate_rows(rows, variances, share, weights, violations, violation_errors, remembers)

    def truncate_rows(
        self, rows: NDArray[np.int64], variances: Matrix, share: float, weights: Vector, violations: Vector,
        violation_errors: Vector, remembers: bool,
    ) -> None:  # fmt: skip
        if rows.size == 0:
            return
        A, columns = np.empty((rows.size, weights.size)), np.zeros(weights.size)
        values, errors = np.empty(rows.size), np.empty(rows.size)
        for k in range(rows.size):
            i = rows[k]
            scaled(1.0 / self.noise[i], self.J[i] * weights, A[k])
            add_scaled(columns, share / self.noise[i] ** 2, variances[i] * weights * weights, columns)
            values[k], errors[k] = violations[i] / self.noise[i], violation_errors[i] / self.noise[i]
        if not np.isfinite(np.abs(A).max()):
            return
        U, singular, V = np.linalg.svd(A)
        for k in range(rows.size):
            u = U[:, k].copy()
            if k < singular.size:
                is_real = singular[k] > SINGULAR_MARGIN + np.sqrt(max(1.0, dot(columns, V[k] * V[k])))
                if is_real or (singular[k] > 1e-3 and abs(dot(u, values)) > CLEAR_VIOLATION * norm(u * errors)):
                    continue
                for r in range(rows.size):
                    i = rows[r]
                    add_scaled(self.J[i], -singular[k] * u[r] * self.noise[i], V[k] / weights, self.J[i])
            if remembers:
                combination = fill(0.0, self.spurious[self.count])
                for r in range(rows.size):
                    combination[rows[r]] = u[r]
                self.count += 1
        for r in range(rows.size):  # What is left of a row that was all noise is rounding error.
            i = rows[r]
            if norm(self.J[i] * weights) < LEAST_ROW_NOISE * self.noise[i]:
                fill(0.0, self.J[i])

    @compiled_once
    def least_noisy_multipliers(self, y: Vector, slope: float) -> None:
        """Of the multipliers with the same J'y, make y those that add the least noise to the Lagrangian's gradient.

        Nor may a row's error times its multiplier exceed the objective's `slope`: it would then balance that by chance.
        """
        parts = rows_times(self.spurious, y * self.noise, np.empty(self.count))
        add_scaled(y, -1.0, add_rows(self.spurious, 1.0, parts, fill(0.0, self.work)) / self.noise, y)
        scaled(min(1.0, slope / max(1e-300, norm_inf(y * self.errors))), y, y)
