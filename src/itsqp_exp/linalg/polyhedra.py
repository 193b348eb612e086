"""Picks the back end for a Jacobian's polyhedra."""

from itsqp_exp.linalg.active_set import ActiveSet
from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.linalg.polyhedron import Polyhedron


def polyhedron_for(J: Jacobian) -> Polyhedron:
    """J need not have entries yet."""
    return ActiveSet(J.m, J.n)
