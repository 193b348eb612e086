"""Picks the back end for a Jacobian's polyhedra."""

from itsqp_exp.linalg.active_set import ActiveSet
from itsqp_exp.linalg.dual_newton import DualNewton
from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.linalg.matrices import MatrixJacobian
from itsqp_exp.linalg.polyhedron import Polyhedron

# Uncompiled, the dense back end is the slower one beyond this many variables and rows, though it resolves more.
DENSE_LIMITS = 300


def polyhedron_for(J: Jacobian) -> Polyhedron:
    """J need not have entries yet."""
    is_large = isinstance(J, MatrixJacobian) and J.m + J.n > DENSE_LIMITS
    return (DualNewton if is_large else ActiveSet)(J.m, J.n)
