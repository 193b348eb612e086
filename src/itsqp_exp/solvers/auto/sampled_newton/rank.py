"""Noise lifts a Jacobian to full rank. This takes out the directions that noise alone would explain."""

import numpy as np
from numpy.typing import NDArray

from itsqp_exp.linalg.vectors import add_rows, add_scaled, copy, dot, fill, norm, norm_inf, rows_times, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.sampled_newton.track import Track

# With each row over the length of its noise, a singular value is real if it exceeds that of the noise by this much.
MARGIN = 2.0
QUIETEST = 0.03  # A column's noise counts as at least this share of the loudest.
EXACT = 1e-9  # A row's noise counts as at least this share of its length.
CLEARLY = 5.0  # Standard errors of a violation, along a direction that is kept for its sake.


class Rank(Record):
    """`J` is the track's, less its spurious part. The first `count` rows of `spurious` combine rows into that part."""

    def __init__(self, m: int, n: int) -> None:
        self.J, self.spurious, self.count = np.zeros((m, n)), np.zeros((m, m)), 0
        self.noise, self.errors, self.work = np.ones((3, m))  # Of each row: with columns scaled, and in the sizes.

    @compiled_once
    def resolve(self, track: Track, sizes: Vector, is_equality: Vector, is_near: Vector, violations: Vector) -> None:
        """Among the equalities, and then among all rows that are near a limit. Flags are 0 or 1."""
        columns = np.zeros(sizes.size)
        for i in range(self.noise.size):
            variance = track.row_variance(i, sizes)
            self.errors[i] = np.sqrt(variance * track.J_spread)
            add_scaled(columns, is_near[i] / variance if variance > 0.0 else 0.0, track.variance[i, :-1], columns)
            copy(track.J[i], self.J[i])
        self.count, columns = 0, np.sqrt(columns) * sizes
        if not columns.max() > 0.0:
            return
        scales = sizes / np.maximum(QUIETEST, columns / columns.max())  # So that a loud column hides no quiet one.
        for i in range(self.noise.size):
            noise = np.sqrt(track.row_variance(i, scales) * track.J_spread)
            self.noise[i] = max(noise, EXACT * norm(self.J[i] * scales), 1e-150)
        self.truncate(track, scales, np.nonzero(is_equality)[0], violations, True)
        if is_near.sum() > is_equality.sum():
            self.truncate(track, scales, np.nonzero(is_near)[0], violations, False)

    @compiled_once
    def truncate(
        self, track: Track, sizes: Vector, rows: NDArray[np.int64], violations: Vector, remembers: bool
    ) -> None:
        if rows.size == 0:
            return
        A, columns = np.empty((rows.size, sizes.size)), np.zeros(sizes.size)
        values, errors = np.empty(rows.size), np.empty(rows.size)
        for k in range(rows.size):
            i = rows[k]
            scaled(1.0 / self.noise[i], self.J[i] * sizes, A[k])
            add_scaled(columns, track.J_spread / self.noise[i] ** 2, track.variance[i, :-1] * sizes * sizes, columns)
            values[k], errors[k] = violations[i] / self.noise[i], track.error(i) / self.noise[i]
        if not np.isfinite(np.abs(A).max()):
            return
        U, singular, V = np.linalg.svd(A)
        for k in range(rows.size):
            u = U[:, k].copy()
            if k < singular.size:
                is_clear = singular[k] > MARGIN + np.sqrt(max(1.0, dot(columns, V[k] * V[k])))
                if is_clear or (singular[k] > 1e-3 and abs(dot(u, values)) > CLEARLY * norm(u * errors)):
                    continue
                for r in range(rows.size):
                    i = rows[r]
                    add_scaled(self.J[i], -singular[k] * u[r] * self.noise[i], V[k] / sizes, self.J[i])
            if remembers:
                combination = fill(0.0, self.spurious[self.count])
                for r in range(rows.size):
                    combination[rows[r]] = u[r]
                self.count += 1
        for r in range(rows.size):  # What is left of a row that was all noise is rounding error.
            i = rows[r]
            if norm(self.J[i] * sizes) < EXACT * self.noise[i]:
                fill(0.0, self.J[i])

    @compiled_once
    def quieten(self, y: Vector, slope: float) -> None:
        """Of the multipliers with the same J'y, take those that add the least noise to the Lagrangian's gradient.

        Nor may a row's error times its multiplier exceed the objective's `slope`: it would then balance that by chance.
        """
        parts = rows_times(self.spurious, y * self.noise, np.empty(self.count))
        add_scaled(y, -1.0, add_rows(self.spurious, 1.0, parts, fill(0.0, self.work)) / self.noise, y)
        scaled(min(1.0, slope / max(1e-300, norm_inf(y * self.errors))), y, y)
