"""The kernels of `elimination.py` as loops over index arrays, for patterns too large to write out."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from itsqp_exp.linalg.compiled.householder import Indices
from itsqp_exp.linalg.compiled.ordering import Order
from itsqp_exp.linalg.vectors import copy, fill
from itsqp_exp.native.record import Record, Vector

TIMES, TRANSPOSE_TIMES, FACTORIZE, PROJECT, SOLVE, MULTIPLIERS = range(6)


class Tables(NamedTuple):
    """A node's turn is its place in the order of elimination. Each `..._starts` delimits lists, as in CSR."""

    starts: Indices  # J by rows,
    columns: Indices
    column_starts: Indices  # and by columns: the entries, and their rows' turns in rising order.
    column_entries: Indices
    column_turns: Indices
    nodes: Indices
    turns: Indices
    border: Indices  # The turn of each shared column, and -1 for the others.
    pivot_starts: Indices  # The triangle by columns: the turn of each entry's row, and of its column.
    below: Indices
    above: Indices
    row_starts: Indices  # And by rows, with the diagonal last.
    row_entries: Indices


def _lists(keys: Indices, count: int, within: Indices) -> tuple[Indices, Indices]:
    return np.append(0, np.cumsum(np.bincount(keys, minlength=count))), np.lexsort((within, keys))


def tables_of(pattern: sparse.csr_array, order: Order | None) -> Tables:
    """Without an order they serve only the products."""
    m, n = pattern.shape
    order = order or Order([(i, []) for i in range(m)], [], 0)
    nodes, pivot_starts = order.nodes(), order.starts()
    turns, border = np.argsort(nodes), np.full(n, -1)
    border[order.shared] = turns[m:]
    entry_turns = np.repeat(turns[:m], np.diff(pattern.indptr))
    column_starts, entries = _lists(pattern.indices, n, entry_turns)
    below = np.concatenate([np.sort(turns[[i, *later]]) for i, later in order.pivots])
    above = np.repeat(np.arange(nodes.size), np.diff(pivot_starts))
    of_J = pattern.indptr, pattern.indices, column_starts, entries, entry_turns[entries]
    of_triangle = pivot_starts, below, above, *_lists(below, nodes.size, above)
    return Tables(*(table.astype(np.int64) for table in (*of_J, nodes, turns, border, *of_triangle)))


class Looped(Record):
    """`advance` runs one kernel from `given` to `result`, on the owner's values, triangle and shifts."""

    def __init__(self, tables: Tables, values: Vector, triangle: Vector, shifts: Vector, given: Vector, result: Vector):
        (self.starts, self.columns, self.column_starts, self.column_entries, self.column_turns) = tables[:5]
        (self.nodes, self.turns, self.border, self.pivot_starts, self.below, self.above) = tables[5:11]
        self.row_starts, self.row_entries = tables[11:]
        self.m, self.n = shifts.size, tables.border.size
        self.values, self.triangle, self.shifts, self.given, self.result = values, triangle, shifts, given, result
        self.pivots, self.z, self.growth = np.zeros((3, tables.nodes.size))
        self.y = np.zeros(self.m)

    def advance(self, kernel: int) -> bool:
        m, n, given, result = self.m, self.n, self.given, self.result
        if kernel == FACTORIZE:
            result[0] = self.factorize()
            return True
        y = copy(given[:m], self.y) if kernel in (TRANSPOSE_TIMES, SOLVE) else self.times(given, self.y)
        if kernel > FACTORIZE:
            self.solve(y)
        if kernel in (TIMES, MULTIPLIERS):
            copy(y, result[:m])
        elif kernel == PROJECT:
            self.add_rows(-1.0, y, copy(given[:n], result[:n]))
        else:
            self.add_rows(1.0, y, fill(0.0, result[:n]))
        return True

    def times(self, p: Vector, out: Vector) -> Vector:
        for i in range(self.m):
            total = 0.0
            for k in range(self.starts[i], self.starts[i + 1]):
                total += self.values[k] * p[np.uint64(self.columns[k])]  # Unsigned indices need no wrapping.
            out[i] = total
        return out

    def add_rows(self, sign: float, y: Vector, out: Vector) -> None:
        for i in range(self.m):
            for k in range(self.starts[i], self.starts[i + 1]):
                out[np.uint64(self.columns[k])] += sign * y[i] * self.values[k]

    def subtract_column(self, factor: float, first: int, end: int, z: Vector) -> None:
        for e in range(np.uint64(first), np.uint64(end)):
            z[np.uint64(self.below[e])] -= factor * self.triangle[e]

    def assemble(self, turn: int) -> float:
        """Add this row of the matrix to `z`, from the diagonal on. Returns the square of J's row."""
        i, z, square = self.nodes[turn], self.z, 0.0
        if i >= self.m:
            z[turn] = -1.0
            return square
        z[turn] = self.shifts[i]
        for k in range(self.starts[i], self.starts[i + 1]):
            j, value = self.columns[k], self.values[k]
            square += value * value
            if self.border[j] >= 0:
                z[self.border[j]] += value
                continue
            e = self.column_starts[j + 1] - 1
            while e >= self.column_starts[j] and self.column_turns[e] >= turn:
                z[self.column_turns[e]] += value * self.values[self.column_entries[e]]
                e -= 1
        return square

    def factorize(self) -> float:
        """Column by column, each from those to its left. Returns the estimate of the condition."""
        z, growth, triangle, condition = fill(0.0, self.z), fill(0.0, self.growth), self.triangle, 0.0
        for turn in range(self.nodes.size):
            square, first, end = self.assemble(turn), self.pivot_starts[turn], self.pivot_starts[turn + 1]
            for e in self.row_entries[self.row_starts[turn] : self.row_starts[turn + 1] - 1]:
                if triangle[e] != 0.0:
                    left = self.above[e]
                    self.subtract_column(triangle[e] * self.pivots[left], e, self.pivot_starts[left + 1], z)
            self.pivots[turn], triangle[first] = z[turn], 1.0 / z[turn]
            for e in range(first + 1, end):
                triangle[e], z[self.below[e]] = z[self.below[e]] * triangle[first], 0.0
            if turn < self.m:
                size = np.sqrt(square) * (1.0 + 0.5 * (turn * 0.618034 % 1.0))
                grown = growth[turn] + np.copysign(size, growth[turn])
                condition += abs(triangle[first]) * (grown * grown + 1e-200)
                self.subtract_column(grown, first + 1, end, growth)
        return condition

    def solve(self, y: Vector) -> None:
        """y = (J J')^-1 y."""
        z, triangle = fill(0.0, self.z), self.triangle
        for i in range(self.m):
            z[self.turns[i]] = y[i]
        for turn in range(z.size):
            self.subtract_column(z[turn], self.pivot_starts[turn] + 1, self.pivot_starts[turn + 1], z)
        for turn in range(z.size - 1, -1, -1):
            first = self.pivot_starts[turn]
            total = z[turn] * triangle[first]
            for e in range(np.uint64(first + 1), np.uint64(self.pivot_starts[turn + 1])):
                total -= triangle[e] * z[np.uint64(self.below[e])]
            z[turn] = total
        for i in range(self.m):
            y[i] = z[self.turns[i]]
