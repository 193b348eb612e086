"""Projection and least squares for a Jacobian that is known only by its products."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr

from itsqp_exp.errors import report_inexact
from itsqp_exp.linalg.krylov import Identity
from itsqp_exp.linalg.vectors import dot, norm
from itsqp_exp.native.record import Vector

_TOLERANCE, _RESIDUAL, _UNCONVERGED = 1e-14, 1e-13, 1e-11


def reciprocal(lengths: Vector) -> Vector:
    return 1.0 / np.where(lengths > 0, lengths, np.inf)


def tight_lsmr(operator: LinearOperator, b: Vector) -> Vector:
    cap = 10 * min(operator.shape) + 50
    solution: Vector = lsmr(operator, b, atol=_TOLERANCE, btol=_TOLERANCE, conlim=1e12, maxiter=cap)[0]
    return solution


class OperatorFactor:
    """Solves with a matrix-free J by iteration. The rank stays unknown.

    `preconditioner.times` applies an M near (J J')^-1; without one, rows are scaled by `lengths`.
    """

    rank = -1

    def __init__(self, operator: LinearOperator, preconditioner: Identity | None, lengths: Vector) -> None:
        self.operator, self.preconditioner = operator, preconditioner
        self.weights = reciprocal(lengths) ** 2

    def weigh(self, r: Vector) -> Vector:
        if self.preconditioner is None or self.preconditioner.is_identity:
            return self.weights * r
        return self.preconditioner.times(r, np.empty_like(r))

    def fit(self, c: Vector, size: float = 0.0) -> tuple[Vector, Vector]:
        """The p = J'y that minimizes the M-norm of J p - c, and y, by conjugate gradients.

        If c is J times a vector of this size, the residual must vanish too: a small singular value shows only there.
        """
        J = self.operator
        r, p, y = c.copy(), np.zeros(J.shape[1]), np.zeros(c.size)
        dual = self.weigh(r)
        direction = J.T @ dual
        squared = dot(direction, direction)
        target, largest = max(_TOLERANCE**2 * squared, (1e-15 * size) ** 2), 0.0
        for _ in range(10 * min(J.shape) + 50):
            if not (squared > target or (squared > 0.0 and self.distance(r) > _RESIDUAL * size > 0.0)):
                break
            image = J @ direction
            a = squared / dot(image, self.weigh(image))
            p, y, r = p + a * direction, y + a * dual, r - a * image
            weighted = self.weigh(r)
            gradient = J.T @ weighted
            previous, squared, largest = squared, dot(gradient, gradient), max(largest, 1.0 / a)
            if squared <= _TOLERANCE**2 * largest * dot(r, weighted):  # What is left of r cannot be reached.
                break
            direction, dual = gradient + squared / previous * direction, weighted + squared / previous * dual
        if self.distance(r) > _UNCONVERGED * size > 0.0:
            report_inexact("A solve with the Jacobian's operator did not converge; give a preconditioner, or a matrix.")
        return p, y

    def distance(self, r: Vector) -> float:
        return float(np.sqrt(dot(r, self.weights * r)))

    def project(self, g: Vector) -> Vector:
        return g - self.fit(self.operator @ g, norm(g))[0]

    def multipliers(self, g: Vector) -> Vector:
        return self.fit(self.operator @ g, norm(g))[1]

    def least_squares(self, c: Vector) -> Vector:
        p = self.fit(c)[0]
        residual = c - self.operator @ p
        if norm(residual) > 1e-8 * norm(c):  # No solution, so M has changed the answer.
            p += tight_lsmr(self.operator, residual)
        return p
