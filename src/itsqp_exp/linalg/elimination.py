"""Generates straight-line code for one sparsity pattern: products with J, and L D L' of J J'.

A column that appears in most rows would make J J' dense. Such columns, B, are kept out of the
product and eliminated last: with J = [A B], the matrix factorized is [[A A', B], [B', -I]].
"""

import heapq
from collections import defaultdict
from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

from itsqp_exp.native.kernel import MachineCode
from itsqp_exp.native.lowering import lower

MAX_OPERATIONS = 100_000
Rows = list[dict[int, Any]]


class Order(NamedTuple):
    """Pivots in their order, each with the later ones that it touches. Node m + k is column `shared[k]`."""

    pivots: list[tuple[int, list[int]]]
    shared: list[int]
    operations: int


class Solves(NamedTuple):
    """Kernels on a factor: `size` numbers, which start with J's values. See `generate_solves`."""

    size: int
    factorize: MachineCode
    project: MachineCode
    least_squares: MachineCode
    multipliers: MachineCode


def _minimum_degree(pattern: sparse.csr_array, shared: list[int]) -> Order | None:
    m = pattern.shape[0]
    own = sparse.csc_array(pattern[:, np.setdiff1d(np.arange(pattern.shape[1]), shared)])
    operations = int((np.diff(own.indptr).astype(np.int64) ** 2).sum() // 2)
    if operations > MAX_OPERATIONS or own.shape[1] < m or structural_rank(own) < m:
        return None
    border = sparse.csr_array(pattern[:, shared])
    graph = sparse.lil_array(sparse.block_array([[own @ own.T, border], [border.T, None]]) if shared else own @ own.T)
    neighbours = [set(row) - {i} for i, row in enumerate(graph.rows)]
    # Among equal degrees, the node whose neighbours went longest ago goes first, so that pivots overlap in time.
    depth = [0] * len(neighbours)
    queue = [(i >= m, len(near), 0, i) for i, near in enumerate(neighbours)]
    heapq.heapify(queue)
    pivots: dict[int, list[int]] = {}
    while queue:
        _, degree, level, i = heapq.heappop(queue)
        if i in pivots or (degree, level) != (len(neighbours[i]), depth[i]):
            continue
        pivots[i] = sorted(neighbours[i])
        operations += degree * (degree + 9) // 2
        if operations > MAX_OPERATIONS:
            return None
        for j in pivots[i]:
            neighbours[j] = (neighbours[j] | neighbours[i]) - {i, j}
            depth[j] = max(depth[j], level + 1)
            heapq.heappush(queue, (j >= m, len(neighbours[j]), depth[j], j))
    return Order(list(pivots.items()), shared, operations)


def choose_order(pattern: sparse.csr_array) -> Order | None:
    """The cheaper elimination, with or without shared columns; None if J cannot have full row rank or fills in."""
    counts = np.bincount(pattern.indices, minlength=pattern.shape[1])
    shared = np.flatnonzero(counts > max(6, pattern.shape[0] // 2)).tolist()
    orders = [_minimum_degree(pattern, columns) for columns in ([[], shared] if shared else [[]])]
    return min((order for order in orders if order), key=lambda order: order.operations, default=None)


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


def generate_products(pattern: sparse.csr_array) -> tuple[MachineCode, MachineCode]:
    """Kernels for (values, p) -> J p and (values, y) -> J' y."""
    m, n = pattern.shape
    (values, entries), (p, ps), (y, ys) = _symbols("J", pattern.nnz), _symbols("p", n), _symbols("y", m)
    rows = _rows(pattern, entries)
    return _kernel([values, p], _times(rows, ps)), _kernel([values, y], _transpose_times(rows, ys, n))


def _factorize(rows: Rows, order: Order) -> tuple[list[Any], Any]:
    """Each pivot's reciprocal followed by its column of L, and an estimate of the condition of J J'."""
    m = len(rows)
    matrix: dict[tuple[int, int], Any] = defaultdict(float)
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


def generate_solves(pattern: sparse.csr_array, order: Order) -> Solves:
    """Kernels for values -> (L and D, condition), and (factor, vector) -> P g, J+ c and (J')+ g."""
    m, n = pattern.shape
    values, entries = _symbols("J", pattern.nnz)
    triangle, condition = _factorize(_rows(pattern, entries), order)
    (factor, stored), (g, gs), (c, cs) = _symbols("F", pattern.nnz + len(triangle)), _symbols("g", n), _symbols("c", m)
    rows, stored = _rows(pattern, stored), stored[pattern.nnz :]
    y = _solve(order, stored, _times(rows, gs))
    return Solves(
        factor.numel(),
        _kernel([values], triangle, [condition]),
        _kernel([factor, g], [a - b for a, b in zip(gs, _transpose_times(rows, y, n), strict=True)]),
        _kernel([factor, c], _transpose_times(rows, _solve(order, stored, cs), n)),
        _kernel([factor, g], y),
    )
