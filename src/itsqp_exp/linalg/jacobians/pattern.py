"""The Jacobian of compiled solves: a fixed sparsity pattern with code generated for it."""

from typing import Any

import numpy as np

from itsqp_exp.linalg.compiled.looped import PROJECT, SOLVE, TIMES, TRANSPOSE_TIMES
from itsqp_exp.linalg.compiled.normal_equations import NormalEquations
from itsqp_exp.linalg.compiled.pivoted import Pivoted
from itsqp_exp.linalg.compiled.structure import Structure
from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.linalg.vectors import apart_from, fill, norm, norm_inf, require_sizes
from itsqp_exp.native.record import Matrix, Vector, compiled_once

RETRY_AFTER = 15  # After the normal equations have failed, this many factorizations go straight to the QR.


class PatternJacobian(Jacobian):
    """Solves by the normal equations, or by a sparse QR factorization where J is too ill-conditioned for them.

    Write new entries into `values`, then call `changed`. A `sibling` shares its QR, which is seldom used.
    """

    def __init__(self, structure: Structure, sibling: "PatternJacobian | None" = None) -> None:
        super().__init__(*structure.shape)
        self.structure, self.starts, self.columns = structure, structure.starts, structure.columns
        self.normal = NormalEquations(structure)
        self.pivoted: Pivoted = sibling.pivoted if sibling else Pivoted(structure)
        self.token = id(self)
        self.values, self.filled = self.normal.values, False
        self.uses_pivoted, self.wait = False, 0 if structure.triangle_size or not self.m else 2**62
        self.spare = np.zeros(max(self.m, self.n))  # A kernel's output must not overlap its input.

    def changed(self) -> None:
        self.filled, self.factorized = True, False
        self.version += 1

    def invalidate(self) -> None:
        self.filled = False

    def scale_rows(self, factors: Vector) -> None:
        for i in range(self.m):
            for k in range(self.starts[i], self.starts[i + 1]):
                self.values[k] *= factors[i]

    def scale_columns(self, factors: Vector) -> None:
        for k in range(self.values.size):
            self.values[k] *= factors[self.columns[k]]

    @compiled_once
    def factorize(self) -> None:
        self.factorized, self.uses_pivoted = True, False
        self.factorizations += 1
        if self.wait == 0:
            if self.normal.factorize():
                return
            self.normal.choose_rows()
            if self.normal.factorize():
                return
            self.wait = RETRY_AFTER + 1
        self.wait -= 1
        self.pivot()

    @compiled_once
    def pivot(self) -> None:
        self.uses_pivoted, self.pivoted.owner = True, self.token
        self.pivoted.factorize(self.values)

    def is_pivoted(self) -> bool:
        if not self.factorized:
            self.factorize()
        if self.uses_pivoted and self.pivoted.owner != self.token:
            self.pivot()
        return self.uses_pivoted

    def is_plain(self) -> bool:
        """Whether one call of a kernel does a solve. Then a call of shared code would be much of the cost."""
        return not self.is_pivoted() and self.normal.is_plain

    def times(self, p: Vector, out: Vector) -> Vector:
        require_sizes(p, self.n, out, self.m)
        self.products += 1
        return self.normal.run(TIMES, apart_from(out, p, self.spare), out)

    def transpose_times(self, y: Vector, out: Vector) -> Vector:
        require_sizes(y, self.m, out, self.n)
        self.products += 1
        return self.normal.run(TRANSPOSE_TIMES, apart_from(out, y, self.spare), out)

    def project(self, g: Vector, out: Vector) -> Vector:
        require_sizes(g, self.n, out, self.n)
        g = apart_from(out, g, self.spare)
        return self.normal.run_kernel(PROJECT, g, out) if self.is_plain() else self.project_general(g, out)

    @compiled_once
    def project_general(self, g: Vector, out: Vector) -> Vector:
        return self.pivoted.project(g, out) if self.is_pivoted() else self.normal.project(g, out)

    def least_squares(self, c: Vector, out: Vector) -> Vector:
        require_sizes(c, self.m, out, self.n)
        c = apart_from(out, c, self.spare)
        is_plain = self.is_plain() and self.normal.count == 0
        return self.normal.run_kernel(SOLVE, c, out) if is_plain else self.least_squares_general(c, out)

    @compiled_once
    def least_squares_general(self, c: Vector, out: Vector) -> Vector:
        if not self.is_pivoted():
            self.normal.shortest(c, out)
            if self.normal.count == 0 or self.normal.fit(c, out):
                return out
            self.pivot()
        return self.pivoted.least_squares(c, out)

    @compiled_once
    def multipliers(self, g: Vector, out: Vector) -> Vector:
        require_sizes(g, self.n, out, self.m)
        g = apart_from(out, g, self.spare)
        return self.pivoted.multipliers(g, out) if self.is_pivoted() else self.normal.multipliers(g, out)

    def rank(self) -> int:
        return self.pivoted.rows.rank if self.is_pivoted() else self.m - self.normal.count

    @compiled_once
    def row_norms(self, out: Vector, order: float) -> Vector:
        require_sizes(out, self.m, out, self.m)
        for i in range(self.m):
            row = self.normal.row(i)
            out[i] = norm(row) if order == 2.0 else norm_inf(row)
        return out

    def toarray(self) -> Matrix:
        array = np.empty((self.m, self.n))
        self.write_to(array)
        return array

    def write_to(self, array: Matrix) -> None:
        for i in range(self.m):
            row = fill(0.0, array[i])
            for k in range(self.starts[i], self.starts[i + 1]):
                row[self.columns[k]] = self.values[k]

    def distance(self, other: Any) -> float:
        total = 0.0
        for k in range(self.values.size):
            total += (self.values[k] - other.values[k]) ** 2
        return float(np.sqrt(total))

    def blend(self, other: Any, share: float) -> None:
        for k in range(self.values.size):
            self.values[k] = other.values[k] + (
                0.0 if share == 1.0 else (1.0 - share) * (self.values[k] - other.values[k])
            )
        self.changed()
