"""The Jacobian of compiled solves: a fixed sparsity pattern with code generated for it."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from itsqp_exp.files import digest, source_digest
from itsqp_exp.linalg.jacobian import RANK_TOLERANCE, Jacobian
from itsqp_exp.linalg.pivoted import Pivoted
from itsqp_exp.linalg.vectors import add_scaled, apart_from, copy, fill, norm, norm_inf, require_sizes
from itsqp_exp.native.cache import cached
from itsqp_exp.native.kernel import call
from itsqp_exp.native.record import Vector, compiled_once

# Above this estimate of cond(J J'), with rows of length 1, the pivoted factorization takes over.
MAX_CONDITION = 1e13
UNDERFLOW = 1e-100  # A shorter row has lost its square.
AGREEMENT = 1e-11  # A row that is left out agrees with the others if it misses its value by this share of the step.


class Structure(NamedTuple):
    """A CSR pattern and the addresses of its kernels. `solves` is zeros where there is no sparse factorization."""

    shape: tuple[int, int]
    starts: NDArray[np.int64]
    columns: NDArray[np.int64]
    size: int
    products: tuple[int, ...]
    solves: tuple[int, ...]
    order: NDArray[np.int64]  # Of the rows, for little fill.
    reciprocals: NDArray[np.int64]  # Where each row's pivot stands in the triangle.


_STRUCTURES: dict[str, Structure] = {}


def structure_of(pattern: sparse.csr_array) -> Structure:
    """Generate the kernels for a pattern with sorted indices, or take them from the cache."""
    starts, columns = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
    key = digest(pattern.shape, starts.tobytes(), columns.tobytes())

    def generate() -> Any:
        from itsqp_exp.linalg.elimination import choose_order, generate_products, generate_solves

        order = choose_order(pattern)
        if order is None:
            return generate_products(pattern), None, np.argsort(np.diff(starts), kind="stable"), []
        return generate_products(pattern), tuple(generate_solves(pattern, order)), order.rows(), order.reciprocals()

    if key not in _STRUCTURES:
        source = source_digest(Path(__file__), Path(__file__).with_name("elimination.py"))
        products, solves, *places = cached("patterns", key + source, generate)
        order, reciprocals = (np.array(each, np.int64) for each in places)
        size, addresses = (solves[0], [code.load() for code in solves[1:]]) if solves else (columns.size, [0] * 4)
        loaded = tuple(code.load() for code in products)
        _STRUCTURES[key] = Structure(pattern.shape, starts, columns, size, loaded, tuple(addresses), order, reciprocals)
    return _STRUCTURES[key]


class PatternJacobian(Jacobian):
    """Solves by a sparse factorization of J J', refined until it is as accurate as an orthogonal one.

    That leaves out rows which the others span. Where J is too ill-conditioned for it, or such rows contradict the
    others, a sparse QR factorization takes over. Write new entries into `values`, then call `changed`.
    """

    def __init__(self, structure: Structure) -> None:
        super().__init__(*structure.shape)
        self.structure, self.starts, self.columns = structure, structure.starts, structure.columns
        self.factor = np.zeros(structure.size)
        self.values, self.triangle = self.factor[: self.columns.size], self.factor[self.columns.size :]
        self.times_kernel, self.transpose_kernel = structure.products
        self.factor_kernel, self.project_kernel, self.solve_kernel, self.multiplier_kernel = structure.solves
        self.filled = False
        self.report, self.reciprocals = np.zeros(2), structure.reciprocals
        self.left_out, self.lengths = 0, np.zeros(self.m)  # The lengths of the rows left out; 0 for the others.
        self.has_pivoted = False
        self.refinements = 0  # -1 while the pivoted factorization is in use.
        self.pivoted = Pivoted(self.n, self.starts, self.columns, structure.order)
        (self.work_n, self.probe), self.work_m = np.zeros((2, self.n)), np.zeros(self.m)
        self.spare = np.zeros(max(self.m, self.n))  # A kernel's output must not overlap its input.

    def changed(self) -> None:
        self.filled, self.factorized = True, False
        self.version += 1

    def scale_rows(self, factors: Vector) -> None:
        for i in range(self.m):
            for k in range(self.starts[i], self.starts[i + 1]):
                self.values[k] *= factors[i]

    def scale_columns(self, factors: Vector) -> None:
        for k in range(self.values.size):
            self.values[k] *= factors[self.columns[k]]

    @compiled_once
    def factorize(self) -> None:
        self.factorized, self.has_pivoted = True, False
        self.factorizations += 1
        if self.factor_kernel != 0:
            call(self.factor_kernel, self.values, self.values, self.triangle, self.report)
            condition, self.left_out = self.report[0], int(self.report[1])
            if condition < MAX_CONDITION:
                # Each refinement multiplies the error by about 1e-16 times the condition.
                self.refinements = 0 if condition < 1e4 else 1 if condition < 1e9 else 2 if condition < 1e11 else 4
                if self.left_out == 0 or self.spans_the_rest():
                    return
        self.refinements = -1
        self.factorize_pivoted()

    @compiled_once
    def spans_the_rest(self) -> bool:
        """A pivot of J J' shows only that a row is within 1e-6 of the others. This projects a mix of all such rows."""
        probe = fill(0.0, self.probe)
        for i in range(self.m):
            self.lengths[i] = 0.0
            if self.triangle[self.reciprocals[i]] == 0.0:
                row = self.values[self.starts[i] : self.starts[i + 1]]
                self.lengths[i] = norm(row)
                if not self.lengths[i] > UNDERFLOW and norm_inf(row) != 0.0:
                    return False
                weight = (1.0 + i * 0.618034 % 1.0) / max(UNDERFLOW, self.lengths[i])
                for k in range(self.starts[i], self.starts[i + 1]):
                    probe[self.columns[k]] += weight * self.values[k]
        for _ in range(self.refinements + 2):
            call(self.project_kernel, self.factor, copy(probe, self.work_n), probe, probe)
            if norm(probe) <= RANK_TOLERANCE:
                return True
        return False

    def factorize_pivoted(self) -> None:
        if not self.has_pivoted:
            self.has_pivoted = True
            self.pivoted.factorize(self.values)

    def agrees(self, c: Vector, v: Vector) -> bool:
        """Whether J v = c on the rows that are left out."""
        slack = AGREEMENT * norm(v)
        for i in range(self.m):
            if self.lengths[i] > 0.0:
                miss = c[i]
                for k in range(self.starts[i], self.starts[i + 1]):
                    miss -= self.values[k] * v[self.columns[k]]
                if abs(miss) > slack * self.lengths[i]:
                    return False
        return True

    def is_pivoted(self) -> bool:
        if not self.factorized:
            self.factorize()
        return self.refinements < 0

    def times(self, p: Vector, out: Vector) -> Vector:
        require_sizes(p, self.n, out, self.m)
        self.products += 1
        call(self.times_kernel, self.values, apart_from(out, p, self.spare), out, out)
        return out

    def transpose_times(self, y: Vector, out: Vector) -> Vector:
        require_sizes(y, self.m, out, self.n)
        self.products += 1
        call(self.transpose_kernel, self.values, apart_from(out, y, self.spare), out, out)
        return out

    @compiled_once
    def project(self, g: Vector, out: Vector) -> Vector:
        require_sizes(g, self.n, out, self.n)
        g = apart_from(out, g, self.spare)
        if self.is_pivoted():
            self.pivoted.project(g, out)
            return out
        call(self.project_kernel, self.factor, g, out, out)
        for _ in range(self.refinements):
            call(self.project_kernel, self.factor, copy(out, self.work_n), out, out)
        return out

    @compiled_once
    def least_squares(self, c: Vector, out: Vector) -> Vector:
        require_sizes(c, self.m, out, self.n)
        c = apart_from(out, c, self.spare)
        if self.is_pivoted():
            self.pivoted.least_squares(c, out)
            return out
        call(self.solve_kernel, self.factor, c, out, out)
        for _ in range(self.refinements):
            call(self.times_kernel, self.values, out, self.work_m, self.work_m)
            residual = add_scaled(c, -1.0, self.work_m, self.work_m)
            call(self.solve_kernel, self.factor, residual, self.work_n, self.work_n)
            add_scaled(out, 1.0, self.work_n, out)
        if self.left_out and not self.agrees(c, out):
            self.factorize_pivoted()
            self.pivoted.least_squares(c, out)
        return out

    @compiled_once
    def multipliers(self, g: Vector, out: Vector) -> Vector:
        require_sizes(g, self.n, out, self.m)
        g = apart_from(out, g, self.spare)
        if self.is_pivoted():
            self.pivoted.multipliers(g, out)
            return out
        call(self.multiplier_kernel, self.factor, g, out, out)
        for _ in range(self.refinements):
            call(self.transpose_kernel, self.values, out, self.work_n, self.work_n)
            residual = add_scaled(g, -1.0, self.work_n, self.work_n)
            call(self.multiplier_kernel, self.factor, residual, self.work_m, self.work_m)
            add_scaled(out, 1.0, self.work_m, out)
        return out

    def rank(self) -> int:
        return self.pivoted.rows.rank if self.is_pivoted() else self.m - self.left_out

    @compiled_once
    def row_norms(self, out: Vector, order: float) -> Vector:
        require_sizes(out, self.m, out, self.m)
        for i in range(self.m):
            row = self.values[self.starts[i] : self.starts[i + 1]]
            out[i] = norm(row) if order == 2.0 else norm_inf(row)
        return out

    def toarray(self) -> Vector:
        array = np.empty((self.m, self.n))
        self.write_to(array)
        return array

    def write_to(self, array: Vector) -> None:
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
