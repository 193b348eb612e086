"""Orders the pivots of J J' for little fill.

A column that appears in most rows would make J J' dense. Such columns, B, are kept out of the
product and eliminated last: with J = [A B], the matrix factorized is [[A A', B], [B', -I]].
"""

import heapq
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

from itsqp_exp.linalg.sparsity import is_dense

MAX_OPERATIONS = 100_000_000
SPARE_ROWS = 0.1  # The share of the rows, beyond one, that the pattern alone may force to depend on the others.


class Order(NamedTuple):
    """Pivots in their order, each with the later ones that it touches. Node m + k is column `shared[k]`."""

    pivots: list[tuple[int, list[int]]]
    shared: list[int]
    operations: int

    def nodes(self) -> NDArray[np.int64]:
        return np.array([i for i, _ in self.pivots], np.int64)

    def starts(self) -> NDArray[np.int64]:
        """Where each pivot's reciprocal stands in the triangle, ahead of its column of L; and the triangle's size."""
        return np.cumsum([0, *(1 + len(later) for _, later in self.pivots)], dtype=np.int64)


def _minimum_degree(pattern: sparse.csr_array, shared: list[int], limit: int) -> Order | None:
    m = pattern.shape[0]
    own = sparse.csc_array(pattern[:, np.setdiff1d(np.arange(pattern.shape[1]), shared)])
    operations = int((np.diff(own.indptr).astype(np.int64) ** 2).sum() // 2)
    if operations > limit or (shared and _rank(own) < _rank(pattern)):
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
        if operations > limit:
            return None
        for j in pivots[i]:
            neighbours[j] |= neighbours[i]
            neighbours[j] -= {i, j}
            depth[j] = max(depth[j], level + 1)
            heapq.heappush(queue, (j >= m, len(neighbours[j]), depth[j], j))
    return Order(list(pivots.items()), shared, operations)


def _rank(pattern: sparse.sparray) -> int:
    return int(structural_rank(pattern)) if pattern.nnz else 0


def choose_order(pattern: sparse.csr_array) -> Order | None:
    """The cheapest elimination, with or without shared columns; None if it fills in, or many rows must be dependent."""
    m, n = pattern.shape
    if m - _rank(pattern) > 1 + SPARE_ROWS * m:
        return None
    counts, best = np.bincount(pattern.indices, minlength=n), None
    borders = [
        tuple(np.flatnonzero(is_shared).tolist()) for is_shared in (counts > max(6, m // 2), is_dense(counts, m))
    ]
    for shared in dict.fromkeys([*borders, ()]):
        best = _minimum_degree(pattern, list(shared), best.operations if best else MAX_OPERATIONS) or best
    return best
