"""The limits that hold a point, their multipliers, and the directions that they leave free."""

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itsqp_exp.interface.task import Task
from itsqp_exp.linalg.inexact_rank import without_spurious_rank
from itsqp_exp.linalg.jacobians.matrices import MatrixJacobian
from itsqp_exp.linalg.krylov import Identity
from itsqp_exp.linalg.qp.choice import polyhedron_for
from itsqp_exp.native.record import Vector

TOUCHING = 1e-6  # A limit is active within this distance, in the variables' sizes.
# A row of which the held bounds leave less than this share is rounding error, and forbids nothing more.
LEFT_OF_A_ROW = 1e-12

Mask = NDArray[np.bool_]


def scaled_jacobian(J: Any, rows: Vector | None, columns: Vector, preconditioner: Any = None) -> MatrixJacobian:
    scaled = MatrixJacobian(J.shape[0], J.shape[1], preconditioner or Identity())
    scaled.update(J, rows, columns)
    return scaled


def row_sizes(J: Any, sizes: Vector) -> Vector:
    """How much each row changes when x moves by its size."""
    return scaled_jacobian(J, None, sizes).row_norms(np.empty(J.shape[0]), 2.0)


class Point:
    """The constraints linearized at x. Steps and gradients are in the variables' sizes; masks are over (c, x)."""

    def __init__(self, task: Task, x: Vector, J: Any, sizes: Vector, preconditioner: Any = None) -> None:
        self.task, self.x, self.J, self.sizes, self.preconditioner = task, x, J, sizes, preconditioner
        self.m, self.lengths = J.shape[0], np.append(row_sizes(J, sizes), sizes)
        values = np.append(task.constraints.values(x), x)
        self.violations = (values - np.clip(values, task.lower, task.upper))[: self.m]  # With a sign.
        self.is_equality = task.lower == task.upper
        below, above = values - task.lower, task.upper - values
        self.at_lower = self.is_equality | (below <= np.minimum(TOUCHING * self.lengths, above))
        self.at_upper = self.is_equality | (above <= np.minimum(TOUCHING * self.lengths, below))

    def travel(self) -> float:
        """The largest distance from the start, in the variables' sizes. It is small if they have a large offset."""
        return float(min(1.0, np.abs((self.x - self.task.x0) / self.sizes).max()))

    def in_own_units(self) -> "Point":
        """The same active limits, with every size 1."""
        point = copy.copy(self)
        point.sizes = np.ones(self.x.size)
        point.lengths = np.append(row_sizes(self.J, point.sizes), point.sizes)
        return point

    def allowed(self, step: Vector) -> tuple[Vector, Mask]:
        """A step that crosses no active inequality or bound, nearest to this one; and the limits that hold it."""
        if np.array_equal(self.at_lower | self.at_upper, self.is_equality):
            return step, self.is_equality
        J = scaled_jacobian(self.J, None, self.sizes, self.preconditioner)
        cone = polyhedron_for(J)
        cone.load(J)
        cone.lower, cone.upper = np.where(self.at_lower, 0.0, -np.inf), np.where(self.at_upper, 0.0, np.inf)
        length = np.abs(step).max() or 1.0
        return length * cone.nearest(step / length, np.empty(step.size)), self.is_equality | (cone.working_set != 0.0)

    def sides(self, multipliers: Vector) -> NDArray[np.int64]:
        """-1 at a lower limit, 1 at an upper one, else 0. An equality has the side on which it is pressed."""
        return np.where(self.at_upper & ~(self.at_lower & ~(multipliers > 0.0)), 1, -self.at_lower.astype(np.int64))


class Face:
    """The directions that change none of the `held` limits."""

    def __init__(self, point: Point, held: Mask) -> None:
        self.point, self.held, self.free = point, held, ~held[point.m :]
        columns, J = point.sizes * self.free, point.J
        rows = held[: point.m] & (row_sizes(J, columns) > LEFT_OF_A_ROW * point.lengths[: point.m])
        if point.task.constraints.rough:
            J, columns = without_spurious_rank(J * columns * rows[:, None]), np.ones(columns.size)
        self.rows = scaled_jacobian(J, None if rows.all() else rows.astype(float), columns, point.preconditioner)

    def dimension(self) -> int:
        """An upper limit, where the rank is unknown."""
        return int(self.free.sum()) - max(0, self.rows.rank())

    def project(self, g: Vector) -> Vector:
        return self.free * self.rows.project(np.where(self.free, g, 0.0), np.empty(g.size))

    def project_rows(self, matrix: Vector) -> Vector:
        """In place."""
        for row in matrix:
            row[:] = self.project(row) if row.any() else 0.0
        return matrix

    def normal_step(self, violations: Vector) -> Vector:
        """The shortest step of the free variables that removes these violations of the held rows, as far as one can."""
        return -self.rows.least_squares(violations * self.held[: self.point.m], np.empty(self.free.size))

    def multipliers(self, g: Vector) -> Vector:
        """The (y, z) that come nearest to grad f + J'y + z = 0, in the caller's units."""
        point = self.point
        y = -self.rows.multipliers(np.where(self.free, g, 0.0), np.empty(point.m)) * self.held[: point.m]
        return np.append(y, np.where(self.free, 0.0, -g / point.sizes - point.J.T @ y)) + 0.0
