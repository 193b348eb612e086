"""Generates straight-line code for one sparsity pattern: products with J, and L D L' of J J'."""

from collections import defaultdict
from typing import Any

import casadi
from scipy import sparse

from itsqp_exp.linalg.compiled.ordering import Order
from itsqp_exp.native.kernel import MachineCode
from itsqp_exp.native.lowering import lower

Rows = list[dict[int, Any]]


def _symbols(name: str, size: int) -> tuple[Any, list[Any]]:
    vector = casadi.SX.sym(name, size)
    return vector, casadi.vertsplit(vector)


def _rows(pattern: sparse.csr_array, values: list[Any]) -> Rows:
    spans = zip(pattern.indptr[:-1], pattern.indptr[1:], strict=True)
    return [{int(pattern.indices[k]): values[k] for k in range(start, end)} for start, end in spans]


def _times(rows: Rows, p: list[Any]) -> list[Any]:
    return [sum(value * p[j] for j, value in row.items()) for row in rows]


def _transpose_times(rows: Rows, y: list[Any], n: int) -> list[Any]:
    result: list[Any] = [0.0] * n
    for row, weight in zip(rows, y, strict=True):
        for j, value in row.items():
            result[j] = result[j] + value * weight
    return result


def _kernel(inputs: list[Any], *outputs: list[Any]) -> MachineCode:
    columns = [casadi.densify(casadi.SX(casadi.vertcat(*output))) for output in outputs]
    return lower(casadi.Function("kernel", inputs, columns), fuse=True)


def generate_products(pattern: sparse.csr_array) -> list[MachineCode]:
    """Kernels for (values, p) -> J p and (values, y) -> J' y."""
    m, n = pattern.shape
    (values, entries), (p, ps), (y, ys) = _symbols("J", pattern.nnz), _symbols("p", n), _symbols("y", m)
    rows = _rows(pattern, entries)
    return [_kernel([values, p], _times(rows, ps)), _kernel([values, y], _transpose_times(rows, ys, n))]


def _factorize(rows: Rows, order: Order, shifts: list[Any]) -> tuple[list[Any], Any]:
    """Each pivot's reciprocal followed by its column of L, and an estimate of the condition of J J'."""
    m = len(rows)
    matrix: dict[tuple[int, int], Any] = defaultdict(float, {(i, i): shift for i, shift in enumerate(shifts)})
    columns = defaultdict(list)
    for i, row in enumerate(rows):
        for j, value in row.items():
            columns[j].append((i, value))
    for k, j in enumerate(order.shared):
        matrix[m + k, m + k] = casadi.SX(-1.0)
        matrix.update({(i, m + k): value for i, value in columns.pop(j)})
    for column in columns.values():
        for place, (i, a) in enumerate(column):
            for j, b in column[place:]:
                matrix[i, j] += a * b
    squares = [sum(value * value for value in row.values()) for row in rows]
    # As in LINPACK: e' (J J')^-1 e, with |e_i| near the length of row i and signs that make it grow.
    # A pivot that is rounding error, and a row that may have underflowed, give a huge estimate.
    growth: dict[int, Any] = defaultdict(lambda: casadi.SX(0.0))
    condition, factor = casadi.SX(0.0), []
    for place, (i, later) in enumerate(order.pivots):
        inverse = 1.0 / matrix[i, i]
        column = [matrix[min(i, j), max(i, j)] for j in later]
        multipliers = [entry * inverse for entry in column]
        factor += [inverse, *multipliers]
        for a, j in enumerate(later):
            for b in range(a, len(later)):
                matrix[j, later[b]] -= multipliers[a] * column[b]
        if i < m:
            size = casadi.sqrt(squares[i]) * (1.0 + 0.5 * (place * 0.618034 % 1.0))
            z = growth[i] + casadi.copysign(size, growth[i])
            condition += casadi.fabs(inverse) * (z * z + 1e-200)
            for j, multiplier in zip(later, multipliers, strict=True):
                growth[j] -= multiplier * z
    return factor, condition


def _solve(order: Order, factor: list[Any], b: list[Any]) -> list[Any]:
    """(J J')^-1 b."""
    z = [*b, *[0.0] * len(order.shared)]
    entries = iter(factor)
    columns = [(i, next(entries), [(j, next(entries)) for j in later]) for i, later in order.pivots]
    for i, _, column in columns:
        for j, multiplier in column:
            z[j] = z[j] - multiplier * z[i]
    for i, inverse, column in reversed(columns):
        z[i] = z[i] * inverse
        for j, multiplier in column:
            z[i] = z[i] - multiplier * z[j]
    return z[: len(b)]


def generate_solves(pattern: sparse.csr_array, order: Order) -> list[MachineCode]:
    """Kernels for (values, shifts) -> (triangle, condition), and (factor, vector) -> P g, J+ c and (J')+ g.

    The shifts are added to the diagonal of J J'. A factor is J's values followed by the triangle.
    """
    m, n = pattern.shape
    (values, entries), (shifts, each) = _symbols("J", pattern.nnz), _symbols("s", m)
    triangle, condition = _factorize(_rows(pattern, entries), order, each)
    (factor, stored), (g, gs), (c, cs) = _symbols("F", pattern.nnz + len(triangle)), _symbols("g", n), _symbols("c", m)
    rows, stored = _rows(pattern, stored), stored[pattern.nnz :]
    y = _solve(order, stored, _times(rows, gs))
    return [
        _kernel([values, shifts], triangle, [condition]),
        _kernel([factor, g], [a - b for a, b in zip(gs, _transpose_times(rows, y, n), strict=True)]),
        _kernel([factor, c], _transpose_times(rows, _solve(order, stored, cs), n)),
        _kernel([factor, g], y),
    ]
