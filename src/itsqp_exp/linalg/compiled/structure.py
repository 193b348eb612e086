"""All that depends only on a Jacobian's sparsity pattern: its order of elimination, and its kernels."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from itsqp_exp.files import digest, source_digest
from itsqp_exp.linalg import sparsity
from itsqp_exp.linalg.compiled.householder import Indices
from itsqp_exp.linalg.compiled.looped import MULTIPLIERS, Tables, tables_of
from itsqp_exp.linalg.compiled.ordering import choose_order
from itsqp_exp.native.cache import cached
from itsqp_exp.native.kernel import MachineCode

# Beyond this many operations in a factorization, or entries in J, loops are as fast as code that is written out.
MAX_WRITTEN_OPERATIONS, MAX_WRITTEN_ENTRIES = 40_000, 5_000
_SOURCES = [Path(__file__).with_name(f"{name}.py") for name in ("structure", "ordering", "elimination", "looped")]
_SOURCES.append(Path(sparsity.__file__))


class Structure(NamedTuple):
    """A CSR pattern. It has either the addresses of its `kernels`, in the order of `looped.py`, or `tables`."""

    shape: tuple[int, int]
    starts: Indices
    columns: Indices
    order: Indices  # Of the rows, for little fill.
    reciprocals: Indices  # Where each row's pivot stands in the triangle.
    triangle_size: int  # 0 where J J' is not factorized.
    tables: Tables | None
    kernels: Indices


_STRUCTURES: dict[str, Structure] = {}


def _generate(pattern: sparse.csr_array) -> tuple[Indices, Indices, int, Tables | None, list[MachineCode]]:
    from itsqp_exp.linalg.compiled.elimination import generate_products, generate_solves

    m, order = pattern.shape[0], choose_order(pattern)
    if order:
        nodes, starts = order.nodes(), order.starts()
        places = nodes[:m], starts[np.argsort(nodes)[:m]], int(starts[-1])
    else:
        places = np.argsort(np.diff(pattern.indptr), kind="stable"), np.zeros(0, np.int64), 0
    if pattern.nnz > MAX_WRITTEN_ENTRIES or (order and order.operations > MAX_WRITTEN_OPERATIONS):
        return *places, tables_of(pattern, order), []
    return *places, None, generate_products(pattern) + (generate_solves(pattern, order) if order else [])


def structure_of(pattern: sparse.csr_array) -> Structure:
    """For a pattern with sorted indices; from the cache if it is there."""
    starts, columns = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
    key = digest(pattern.shape, starts.tobytes(), columns.tobytes())
    if key not in _STRUCTURES:
        order, reciprocals, size, tables, codes = cached(
            "patterns", key + source_digest(*_SOURCES), lambda: _generate(pattern)
        )
        kernels = np.zeros(MULTIPLIERS + 1, np.int64)
        kernels[: len(codes)] = [code.load() for code in codes]
        _STRUCTURES[key] = Structure(pattern.shape, starts, columns, order, reciprocals, size, tables, kernels)
    return _STRUCTURES[key]
