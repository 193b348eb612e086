"""The Jacobian of compiled solves: a fixed sparsity pattern with code generated for it."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from itsqp_exp.files import digest, source_digest
from itsqp_exp.linalg.householder import Pivoted
from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.linalg.vectors import add_scaled, apart_from, copy, fill, norm, norm_inf, require_sizes
from itsqp_exp.native.cache import cached
from itsqp_exp.native.kernel import call
from itsqp_exp.native.record import Vector, compiled_once

# Above this estimate of cond(J J'), with rows of length 1, the pivoted factorization takes over.
MAX_CONDITION = 1e13


class Structure(NamedTuple):
    """A CSR pattern and the addresses of its kernels. `solves` is zeros where there is no sparse factorization."""

    shape: tuple[int, int]
    starts: NDArray[np.int64]
    columns: NDArray[np.int64]
    size: int
    products: tuple[int, ...]
    solves: tuple[int, ...]


_STRUCTURES: dict[str, Structure] = {}


def structure_of(pattern: sparse.csr_array) -> Structure:
    """Generate the kernels for a pattern with sorted indices, or take them from the cache."""
    starts, columns = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
    key = digest(pattern.shape, starts.tobytes(), columns.tobytes())

    def generate() -> Any:
        from itsqp_exp.linalg.elimination import choose_order, generate_products, generate_solves

        order = choose_order(pattern)
        return generate_products(pattern), order and tuple(generate_solves(pattern, order))

    if key not in _STRUCTURES:
        products, solves = cached("patterns", key + source_digest(Path(__file__).with_name("elimination.py")), generate)
        size, addresses = (solves[0], [code.load() for code in solves[1:]]) if solves else (columns.size, [0] * 4)
        loaded = tuple(code.load() for code in products)
        _STRUCTURES[key] = Structure(pattern.shape, starts, columns, size, loaded, tuple(addresses))
    return _STRUCTURES[key]


class PatternJacobian(Jacobian):
    """Solves by a sparse factorization of J J', refined until it is as accurate as an orthogonal one.

    Where J is too ill-conditioned for that, rank deficiency included, a pivoted Householder
    factorization is used. Write new entries into `values`, then call `changed`.
    """

    def __init__(self, structure: Structure) -> None:
        super().__init__(*structure.shape)
        self.structure, self.starts, self.columns = structure, structure.starts, structure.columns
        self.factor = np.zeros(structure.size)
        self.values, self.triangle = self.factor[: self.columns.size], self.factor[self.columns.size :]
        self.times_kernel, self.transpose_kernel = structure.products
        self.factor_kernel, self.project_kernel, self.solve_kernel, self.multiplier_kernel = structure.solves
        self.filled = False
        self.condition = np.zeros(1)
        self.refinements = 0  # -1 while the pivoted factorization is in use.
        self.pivoted = Pivoted(self.m, self.n)
        self.work_n, self.work_m = np.zeros(self.n), np.zeros(self.m)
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
        self.factorized = True
        self.factorizations += 1
        if self.factor_kernel != 0:
            call(self.factor_kernel, self.values, self.values, self.triangle, self.condition)
            condition = self.condition[0]
            if condition < MAX_CONDITION:
                # Each refinement multiplies the error by about 1e-16 times the condition.
                self.refinements = 0 if condition < 1e4 else 1 if condition < 1e9 else 2 if condition < 1e11 else 4
                return
        self.factorize_pivoted()

    def factorize_pivoted(self) -> None:
        self.refinements = -1
        self.write_to(self.pivoted.rows.a)
        self.pivoted.factorize()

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
        return self.pivoted.rows.rank if self.is_pivoted() else self.m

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
