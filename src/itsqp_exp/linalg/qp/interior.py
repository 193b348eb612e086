"""Nearly optimal multipliers of a projection, by Mehrotra's interior-point method.

Its number of iterations hardly depends on the polyhedron, so it takes over where the working set is slow to settle.
"""

import numpy as np

from itsqp_exp.linalg.qp.dual_point import DualPoint
from itsqp_exp.linalg.qp.gram import Gram
from itsqp_exp.linalg.vectors import dot, norm_inf
from itsqp_exp.native.record import Vector

MAX_ITERATIONS = 60
FRACTION_TO_BOUNDARY = 0.99
# It ends once complementarity has fallen to this share; the active constraints are then plain.
COMPLEMENTARITY_TOLERANCE = 1e-20
MIN_STEP = 1e-6  # Or once a step is this short, as where rows are inconsistent.


class InteriorPoint:
    """v holds the rows' values and then the point. Each finite bound on an entry has a slack and a dual variable."""

    def __init__(self, start: DualPoint, gram: Gram) -> None:
        """`start` gives the QP, and the size of the multipliers where regularized rows make them large."""
        qp = start.qp
        self.qp, self.gram, self.m = qp, gram, qp.low.size
        low, high = np.append(qp.low, qp.p_low), np.append(qp.high, qp.p_high)
        self.is_inequality, self.rows = low < high, np.isfinite(qp.low) | np.isfinite(qp.high)
        below, above = (np.flatnonzero(np.isfinite(bound) & self.is_inequality) for bound in (low, high))
        self.entries, self.bounds = np.append(below, above), np.append(low[below], high[above])
        self.signs = np.repeat([-1.0, 1.0], [below.size, above.size])
        p = np.clip(qp.z, qp.p_low, qp.p_high)
        values = qp.A.matrix @ p
        self.v, self.y = np.clip(np.append(values, p), low, high), np.zeros(self.m)
        scale = max(norm_inf(p - qp.z), norm_inf(values - self.v[: self.m]))
        self.slacks = self.signs * (self.bounds - self.v[self.entries]) + scale
        self.duals = scale * max(scale, norm_inf(start.y) if qp.regularization.any() else 0.0) / self.slacks

    def multipliers(self) -> Vector:
        """Zero for the rows that are not active."""
        first = dot(self.slacks, self.duals)
        for _ in range(MAX_ITERATIONS):
            if not (dot(self.slacks, self.duals) > COMPLEMENTARITY_TOLERANCE * first and self.advance() > MIN_STEP):
                break
        is_active = ~self.is_inequality | (self.total(self.duals > self.slacks) > 0.0)
        return np.where(is_active[: self.m], self.y, 0.0)

    def total(self, by_bound: Vector) -> Vector:
        return np.bincount(self.entries, by_bound, self.v.size).astype(float)

    def advance(self) -> float:
        """A predictor and a corrector. Returns the step length."""
        products = self.slacks * self.duals
        _, _, slacks, duals = self.direction(-products)
        t = self.step_to_boundary(slacks, duals)
        centring = (dot(self.slacks + t * slacks, self.duals + t * duals) / products.sum()) ** 3
        v, y, slacks, duals = self.direction(centring * products.mean() - products - t * slacks * duals)
        if not np.isfinite(y).all():
            return 0.0
        t = FRACTION_TO_BOUNDARY * self.step_to_boundary(slacks, duals)
        self.v, self.y = self.v + t * v, self.y + t * y
        self.slacks, self.duals = self.slacks + t * slacks, self.duals + t * duals
        return t

    def step_to_boundary(self, slacks: Vector, duals: Vector) -> float:
        return 1.0 / max(1.0, float((-slacks / self.slacks).max()), float((-duals / self.duals).max()))

    def direction(self, change: Vector) -> tuple[Vector, Vector, Vector, Vector]:
        """Newton's step in v, y, the slacks and the duals, for this change in the products of the last two."""
        qp, m, A = self.qp, self.m, self.qp.A
        slack_residual = self.signs * (self.bounds - self.v[self.entries]) - self.slacks
        curvature = self.total(self.duals / self.slacks)
        curvature[m:] += 1.0
        inverse_curvature = np.where(self.is_inequality & (curvature > 0.0), 1.0 / curvature, 0.0)
        rhs = np.append(self.y, qp.z - self.v[m:] - A.transposed @ self.y)
        rhs -= self.total(self.signs * (self.duals + (change - self.duals * slack_residual) / self.slacks))
        predicted = self.v + inverse_curvature * rhs
        residual = A.matrix @ predicted[m:] - predicted[:m] - qp.regularization * self.y
        y = self.gram.solve(A, self.rows, inverse_curvature[m:], inverse_curvature[:m] + qp.regularization, residual)
        v = inverse_curvature * (rhs + np.append(y, -(A.transposed @ y)))
        slacks = slack_residual - self.signs * v[self.entries]
        return v, y, slacks, (change - self.duals * slacks) / self.slacks
