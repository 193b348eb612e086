"""A size for each variable and each row that changes with its unit, so that ratios to it do not."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from itsqp_exp.interface.task import Task
from itsqp_exp.linalg.krylov import Identity
from itsqp_exp.linalg.matrices import MatrixJacobian
from itsqp_exp.native.record import Vector


def _implied(rows: Any, own: Vector) -> Vector:
    """The least move of each variable that changes one of these linear functions as much as the largest term does."""
    terms = sparse.coo_array(rows)
    slopes, largest = np.abs(terms.data), np.zeros(terms.shape[0])
    np.fmax.at(largest, terms.row, slopes * own[terms.col])
    moves, implied = largest[terms.row] / slopes, np.full(own.size, np.inf)
    np.fmin.at(implied, terms.col, np.where(moves > 0.0, moves, np.inf))
    return implied


def variable_sizes(task: Task, x: Vector, J: Any, slopes: Vector) -> Vector:
    """The larger of |x| and |x0|, within the bounds' width. `slopes` is the root mean square of the gradients at x.

    A variable that starts at zero takes its size from those that share a constraint or the objective with it. An
    operator's columns are unknown and its preconditioner is for unscaled ones, so there all sizes are equal.
    """
    own = np.maximum(np.abs(x), np.abs(task.x0))
    if isinstance(J, LinearOperator):
        return np.full(x.size, own.max() or 1.0)
    implied = np.minimum(_implied(J, own), _implied(np.array([task.first_gradient, slopes]), own))
    sizes = np.where(task.x0 == 0.0, np.maximum(own, np.minimum(implied, own.max() or 1.0)), own)
    return np.where(task.box.width > 0.0, np.minimum(sizes, task.box.width), sizes)


def scaled_jacobian(J: Any, rows: Vector | None, columns: Vector, preconditioner: Any = None) -> MatrixJacobian:
    scaled = MatrixJacobian(J.shape[0], J.shape[1], preconditioner or Identity())
    scaled.update(J, rows, columns)
    return scaled


def row_sizes(J: Any, sizes: Vector) -> Vector:
    """How much each row changes when x moves by its size."""
    return scaled_jacobian(J, None, sizes).row_norms(np.empty(J.shape[0]), 2.0)
