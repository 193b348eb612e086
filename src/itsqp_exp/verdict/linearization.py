"""The constraints linearized at a point: the active set, a working set's null space, and its multipliers.

Steps and gradients are in scaled variables. Masks and multipliers are over (c, x): the constraints, then the bounds.
"""

import copy

import numpy as np
from numpy.typing import NDArray

from itsqp_exp.linalg.inexact_rank import without_spurious_rank
from itsqp_exp.linalg.jacobians.matrices import MatrixJacobian
from itsqp_exp.linalg.krylov import Identity
from itsqp_exp.linalg.qp.choice import polyhedron_for
from itsqp_exp.native.record import Matrix, Vector
from itsqp_exp.verdict.black_box import BlackBox
from itsqp_exp.verdict.functions import LinearMap, Mask

ACTIVE_DISTANCE = 1e-6  # A bound or an inequality is active within this scaled distance.
# A row with less than this share of its norm in the free variables is rounding error there, and is left out.
LEAST_FREE_SHARE = 1e-12


def scaled_jacobian(
    J: LinearMap, rows: Vector | None, columns: Vector, preconditioner: Identity | None = None
) -> MatrixJacobian:
    scaled = MatrixJacobian(J.shape[0], J.shape[1], preconditioner or Identity())
    scaled.update(J, rows, columns)
    return scaled


def scaled_row_norms(J: LinearMap, scales: Vector) -> Vector:
    """How much each constraint changes along a scaled step of length 1, at most."""
    return scaled_jacobian(J, None, scales).row_norms(np.empty(J.shape[0]), 2.0)


class Linearization:
    """`row_norms` are those of the scaled [J; I]. `at_lower` and `at_upper` mark the active set."""

    def __init__(
        self, problem: BlackBox, x: Vector, J: LinearMap, scales: Vector, preconditioner: Identity | None = None
    ) -> None:
        self.problem, self.x, self.J, self.scales, self.preconditioner = problem, x, J, scales, preconditioner
        self.m, self.row_norms = J.shape[0], np.append(scaled_row_norms(J, scales), scales)
        values = np.append(problem.constraints.values(x), x)
        self.violations: Vector = (values - np.clip(values, problem.lower, problem.upper))[: self.m]  # With a sign.
        self.is_equality: Mask = problem.lower == problem.upper
        below, above = values - problem.lower, problem.upper - values
        self.at_lower = self.is_equality | (below <= np.minimum(ACTIVE_DISTANCE * self.row_norms, above))
        self.at_upper = self.is_equality | (above <= np.minimum(ACTIVE_DISTANCE * self.row_norms, below))

    def distance_from_start(self) -> float:
        """Scaled, in the maximum norm, and at most 1. It is small if the variables have a large offset."""
        return float(min(1.0, np.abs((self.x - self.problem.x0) / self.scales).max()))

    def unscaled(self) -> "Linearization":
        """The same active set, with every scale 1."""
        point = copy.copy(self)
        point.scales = np.ones(self.x.size)
        point.row_norms = np.append(scaled_row_norms(self.J, point.scales), point.scales)
        return point

    def project_onto_cone(self, step: Vector) -> tuple[Vector, Mask]:
        """The nearest step that crosses no active inequality or bound, and the working set of that projection."""
        if np.array_equal(self.at_lower | self.at_upper, self.is_equality):
            return step, self.is_equality
        J = scaled_jacobian(self.J, None, self.scales, self.preconditioner)
        cone = polyhedron_for(J)
        cone.load(J)
        cone.lower, cone.upper = np.where(self.at_lower, 0.0, -np.inf), np.where(self.at_upper, 0.0, np.inf)
        length = np.abs(step).max() or 1.0
        return length * cone.nearest(step / length, np.empty(step.size)), self.is_equality | (cone.working_set != 0.0)

    def tangent_space(self, g: Vector) -> "TangentSpace":
        """That of the working set which blocks steepest descent for this gradient."""
        return TangentSpace(self, self.project_onto_cone(-g)[1])

    def active_signs(self, multipliers: Vector) -> NDArray[np.int64]:
        """-1 at a lower bound, 1 at an upper one, else 0. An equality has the sign of its multiplier."""
        return np.where(self.at_upper & ~(self.at_lower & ~(multipliers > 0.0)), 1, -self.at_lower.astype(np.int64))


class TangentSpace:
    """The null space of a working set. `free` marks the variables whose bounds are not in it."""

    def __init__(self, point: Linearization, working_set: Mask) -> None:
        self.point, self.working_set, self.free = point, working_set, ~working_set[point.m :]
        columns, J = point.scales * self.free, point.J
        rows = working_set[: point.m] & (scaled_row_norms(J, columns) > LEAST_FREE_SHARE * point.row_norms[: point.m])
        if point.problem.constraints.is_inexact:
            J, columns = without_spurious_rank(J * columns * rows[:, None]), np.ones(columns.size)
        self._J = scaled_jacobian(J, None if rows.all() else rows.astype(float), columns, point.preconditioner)

    def dimension(self) -> int:
        """An upper bound, where the rank is unknown."""
        return int(self.free.sum()) - max(0, self._J.rank())

    def project(self, g: Vector) -> Vector:
        return self.free * self._J.project(np.where(self.free, g, 0.0), np.empty(g.size))

    def project_rows(self, matrix: Matrix) -> Matrix:
        """In place."""
        for row in matrix:
            row[:] = self.project(row) if row.any() else 0.0
        return matrix

    def normal_step(self, violations: Vector) -> Vector:
        """The least-squares step of the free variables that removes these violations from the working set."""
        return -self._J.least_squares(violations * self.working_set[: self.point.m], np.empty(self.free.size))

    def multipliers(self, g: Vector) -> Vector:
        """The least-squares (y, z) of grad f + J'y + z = 0, in the problem's own units."""
        point = self.point
        y = -self._J.multipliers(np.where(self.free, g, 0.0), np.empty(point.m)) * self.working_set[: point.m]
        return np.append(y, np.where(self.free, 0.0, -g / point.scales - point.J.T @ y)) + 0.0
