"""Solves with a compiled Jacobian through L D L' of J J', on the rows that span the others."""

import numpy as np

from itsqp_exp.linalg.compiled.looped import FACTORIZE, MULTIPLIERS, PROJECT, SOLVE, TIMES, TRANSPOSE_TIMES, Looped
from itsqp_exp.linalg.compiled.structure import Structure
from itsqp_exp.linalg.jacobian import RANK_TOLERANCE
from itsqp_exp.linalg.vectors import add_scaled, copy, dot, fill, norm, norm_inf
from itsqp_exp.native.kernel import call
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.native.trampoline import Trampoline, advance_through

MAX_CONDITION = 1e13  # Of J J' with rows of length 1. Up to it, refinement is as accurate as an orthogonal method.
# As shares of a row's squared length: with this shift on the diagonal, a pivot below this may mean a dependent row.
TRIAL_SHIFT, DEPENDENT_PIVOT = 1e-14, 1e-9
UNDERFLOW = 1e-100  # The square of a shorter row underflows.
CONSISTENCY = 1e-12  # A row that is left out is consistent if its residual is within this share of the step.
MAX_CG_ITERATIONS = 20


class NormalEquations(Record):
    """An infinite shift on its diagonal leaves a row out. The rows left out are tried again for the next values."""

    def __init__(self, structure: Structure) -> None:
        (m, n), entries = structure.shape, structure.columns.size
        self.starts, self.columns, self.reciprocals = structure.starts, structure.columns, structure.reciprocals
        self.kernels, self.factor = structure.kernels, np.zeros(entries + structure.triangle_size)
        self.values, self.triangle = self.factor[:entries], self.factor[entries:]
        self.shifts, self.work_m, self.residuals, self.direction, self.weights, self.lengths = np.zeros((6, m))
        self.work_n, self.step = np.zeros((2, n))
        self.left_out, self.count, self.refinements = np.zeros(m, np.int64), 0, 0
        self.condition, tables, self.is_plain = np.zeros(1), structure.tables, False
        self.given, self.result = np.zeros((2, max(m, n) if tables else 0))
        self.loops = Trampoline(
            tables and Looped(tables, self.values, self.triangle, self.shifts, self.given, self.result)
        )

    def run(self, kernel: int, vector: Vector, out: Vector) -> Vector:
        """`out` must not overlap the vector."""
        return self.run_loops(kernel, vector, out) if self.given.size else self.run_kernel(kernel, vector, out)

    def run_kernel(self, kernel: int, vector: Vector, out: Vector) -> Vector:
        call(self.kernels[kernel], self.factor, vector, out, out)
        return out

    @compiled_once
    def run_loops(self, kernel: int, vector: Vector, out: Vector) -> Vector:
        copy(vector, self.given[: vector.size])
        advance_through(self.loops, kernel)
        return copy(self.result[: out.size], out)

    def eliminate(self) -> float:
        if self.given.size:
            self.run_loops(FACTORIZE, self.condition, self.condition)
        else:
            call(self.kernels[FACTORIZE], self.factor, self.shifts, self.triangle, self.condition)
        return float(self.condition[0])

    def factorize(self) -> bool:
        """False if the rows that are kept are too ill-conditioned, or do not span the others."""
        condition = self.eliminate()
        # Each refinement multiplies the error by about 1e-16 times the condition.
        self.refinements = 0 if condition < 1e4 else 1 if condition < 1e9 else 2 if condition < 1e11 else 4
        self.is_plain = self.refinements == 0 and self.given.size == 0
        return condition < MAX_CONDITION and (self.count == 0 or self.spans_the_rest())

    def row(self, i: int) -> Vector:
        return self.values[self.starts[i] : self.starts[i + 1]]

    @compiled_once
    def choose_rows(self) -> None:
        for i in range(self.shifts.size):
            self.shifts[i] = TRIAL_SHIFT * (dot(self.row(i), self.row(i)) + UNDERFLOW**2)
        self.eliminate()
        self.count = 0
        for i in range(self.shifts.size):
            is_kept = 0.0 < self.shifts[i] * self.triangle[self.reciprocals[i]] < TRIAL_SHIFT / DEPENDENT_PIVOT
            self.shifts[i] = 0.0 if is_kept else np.inf
            if not is_kept:
                self.left_out[self.count], self.count = i, self.count + 1

    @compiled_once
    def spans_the_rest(self) -> bool:
        """A pivot of J J' shows only that a row is near the others. So this projects a mix of the rows left out."""
        probe = fill(0.0, self.step)
        for i in self.left_out[: self.count]:
            self.lengths[i] = norm(self.row(i))
            if not self.lengths[i] > UNDERFLOW and norm_inf(self.row(i)) != 0.0:
                return False
            weight = (1.0 + np.float64(i * 633 % 1024) / 1024.0) / max(UNDERFLOW, self.lengths[i])
            for k in range(self.starts[i], self.starts[i + 1]):
                probe[self.columns[k]] += weight * self.values[k]
        for _ in range(self.refinements + 2):
            if norm(self.run(PROJECT, probe, self.work_n)) <= RANK_TOLERANCE:
                return True
            copy(self.work_n, probe)
        return False

    def project(self, g: Vector, out: Vector) -> Vector:
        self.run(PROJECT, g, out)
        for _ in range(self.refinements):
            self.run(PROJECT, copy(out, self.work_n), out)
        return out

    def shortest(self, c: Vector, out: Vector) -> Vector:
        """J+ c for the rows that are kept."""
        self.run(SOLVE, c, out)
        for _ in range(self.refinements):
            residual = add_scaled(c, -1.0, self.run(TIMES, out, self.work_m), self.work_m)
            add_scaled(out, 1.0, self.run(SOLVE, residual, self.work_n), out)
        return out

    @compiled_once
    def multipliers(self, g: Vector, out: Vector) -> Vector:
        self.run(MULTIPLIERS, g, out)
        for _ in range(self.refinements):
            residual = add_scaled(g, -1.0, self.run(TRANSPOSE_TIMES, out, self.work_n), self.work_n)
            add_scaled(out, 1.0, self.run(MULTIPLIERS, residual, self.work_m), out)
        return out

    def row_times(self, i: int, p: Vector) -> float:
        total = 0.0
        for k in range(self.starts[i], self.starts[i + 1]):
            total += self.values[k] * p[self.columns[k]]
        return total

    @compiled_once
    def fit(self, c: Vector, v: Vector) -> bool:
        """Turn the `shortest` v into J+ c for all rows; False if that takes too long.

        If the rows left out are W times the others, with residuals r, this is conjugate gradients on (I + W W') s = r.
        """
        rows, residuals, direction, previous = self.left_out[: self.count], self.residuals, self.direction, 0.0
        for i in rows:
            residuals[i] = c[i] - self.row_times(i, v)
        for _ in range(MAX_CG_ITERATIONS):
            tolerance, square, consistent = CONSISTENCY * norm(v), 0.0, True
            for i in rows:
                residuals[i] = residuals[i] if self.lengths[i] > 0.0 else 0.0
                square, consistent = (
                    square + residuals[i] ** 2,
                    consistent and abs(residuals[i]) <= tolerance * self.lengths[i],
                )
            if consistent:
                return True
            if previous == 0.0:
                fill(0.0, direction)
            for i in rows:
                direction[i] = residuals[i] + (square / previous * direction[i] if previous else 0.0)
            weights = self.multipliers(self.run(TRANSPOSE_TIMES, direction, self.step), self.weights)
            share, previous = square / (dot(direction, direction) + dot(weights, weights)), square
            add_scaled(v, share, self.shortest(weights, self.step), v)
            for i in rows:
                residuals[i] -= share * (direction[i] + self.row_times(i, self.step))
        return False
