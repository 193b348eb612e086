"""Nearly optimal multipliers of a projection, by Mehrotra's interior-point method.

Its number of rounds hardly depends on the polyhedron, so it takes over where a search among faces makes slow progress.
"""

import numpy as np

from itsqp_exp.linalg.qp.dual_point import DualPoint
from itsqp_exp.linalg.qp.gram import Gram
from itsqp_exp.linalg.vectors import dot, norm_inf
from itsqp_exp.native.record import Vector

MAX_ROUNDS = 60
TO_BOUNDARY = 0.99
# It ends once the mean product of gap and force has fallen to this share; the active limits are then plain.
CLOSED = 1e-20
JAMMED = 1e-6  # Or once a step is this short, as where rows contradict each other.


class InteriorPoint:
    """v holds the rows' values and then the point. Each finite limit on an entry of v has a gap and a force."""

    def __init__(self, start: DualPoint, gram: Gram) -> None:
        """`start` gives the task, and the size of the multipliers where soft rows make them large."""
        task = start.task
        self.task, self.gram, self.m = task, gram, task.low.size
        low, high = np.append(task.low, task.p_low), np.append(task.high, task.p_high)
        self.is_loose, self.rows = low < high, np.isfinite(task.low) | np.isfinite(task.high)
        below, above = (np.flatnonzero(np.isfinite(limit) & self.is_loose) for limit in (low, high))
        self.entries, self.limits = np.append(below, above), np.append(low[below], high[above])
        self.signs = np.repeat([-1.0, 1.0], [below.size, above.size])
        p = np.clip(task.z, task.p_low, task.p_high)
        values = task.A.matrix @ p
        self.v, self.y = np.clip(np.append(values, p), low, high), np.zeros(self.m)
        scale = max(norm_inf(p - task.z), norm_inf(values - self.v[: self.m]))
        self.gaps = self.signs * (self.limits - self.v[self.entries]) + scale
        self.forces = scale * max(scale, norm_inf(start.y) if task.softness.any() else 0.0) / self.gaps

    def multipliers(self) -> Vector:
        """Zero for the rows that are not active."""
        first = dot(self.gaps, self.forces)
        for _ in range(MAX_ROUNDS):
            if not (dot(self.gaps, self.forces) > CLOSED * first and self.advance() > JAMMED):
                break
        is_active = ~self.is_loose | (self.total(self.forces > self.gaps) > 0.0)
        return np.where(is_active[: self.m], self.y, 0.0)

    def total(self, by_limit: Vector) -> Vector:
        return np.bincount(self.entries, by_limit, self.v.size).astype(float)

    def advance(self) -> float:
        """A predictor and a corrector. Returns the share of the step that was taken."""
        products = self.gaps * self.forces
        _, _, gaps, forces = self.direction(-products)
        t = self.longest(gaps, forces)
        centring = (dot(self.gaps + t * gaps, self.forces + t * forces) / products.sum()) ** 3
        v, y, gaps, forces = self.direction(centring * products.mean() - products - t * gaps * forces)
        if not np.isfinite(y).all():
            return 0.0
        t = TO_BOUNDARY * self.longest(gaps, forces)
        self.v, self.y = self.v + t * v, self.y + t * y
        self.gaps, self.forces = self.gaps + t * gaps, self.forces + t * forces
        return t

    def longest(self, gaps: Vector, forces: Vector) -> float:
        return 1.0 / max(1.0, float((-gaps / self.gaps).max()), float((-forces / self.forces).max()))

    def direction(self, change: Vector) -> tuple[Vector, Vector, Vector, Vector]:
        """Newton's step in v, y, the gaps and the forces, for this change in the products of the last two."""
        task, m, A = self.task, self.m, self.task.A
        missing = self.signs * (self.limits - self.v[self.entries]) - self.gaps
        curvature = self.total(self.forces / self.gaps)
        curvature[m:] += 1.0
        yielding = np.where(self.is_loose & (curvature > 0.0), 1.0 / curvature, 0.0)
        push = np.append(self.y, task.z - self.v[m:] - A.transposed @ self.y)
        push -= self.total(self.signs * (self.forces + (change - self.forces * missing) / self.gaps))
        ahead = self.v + yielding * push
        residual = A.matrix @ ahead[m:] - ahead[:m] - task.softness * self.y
        y = self.gram.solve(A, self.rows, yielding[m:], yielding[:m] + task.softness, residual)
        v = yielding * (push + np.append(y, -(A.transposed @ y)))
        gaps = missing - self.signs * v[self.entries]
        return v, y, gaps, (change - self.forces * gaps) / self.gaps
