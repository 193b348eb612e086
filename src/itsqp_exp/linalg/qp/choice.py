"""Picks the back end for a Jacobian's polyhedra."""

from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.linalg.jacobians.matrices import MatrixJacobian
from itsqp_exp.linalg.jacobians.pattern import PatternJacobian
from itsqp_exp.linalg.qp.active_set import ActiveSet
from itsqp_exp.linalg.qp.dual_newton import DualNewton
from itsqp_exp.linalg.qp.polyhedron import Polyhedron
from itsqp_exp.linalg.qp.subspace import Subspace

# Uncompiled, the dense back end is the slower one beyond this many variables and rows, though it resolves more.
MAX_DENSE_SIZE = 300
MAX_DENSE_ENTRIES = 2_000_000  # Of its matrix, in a compiled solve.


def polyhedron_for(J: Jacobian, has_limits: bool = True) -> Polyhedron:
    """J need not have entries yet. Without `has_limits`, all rows must be equalities and no variable bounded."""
    if isinstance(J, PatternJacobian) and not has_limits:
        return Subspace(J)
    is_large = isinstance(J, MatrixJacobian) and J.m + J.n > MAX_DENSE_SIZE
    return (DualNewton if is_large else ActiveSet)(J.m, J.n)
