"""The dual function of a projection onto a polyhedron, and searches along it."""

from typing import NamedTuple

import numpy as np

from itsqp_exp.linalg.qp.unit_rows import UnitRows
from itsqp_exp.linalg.vectors import dot
from itsqp_exp.native.record import Vector

SUFFICIENT = 0.1  # The share of its first-order gain that a step must keep.
BACKTRACK, BACKTRACKS = 0.25, 4  # For a step that drops several rows.
WIDENING = 10.0  # Of the interval in which a line's maximum is sought.
NEARLY_FLAT = 0.3  # A whole step is kept if it leaves this share of the slope: most rows are then solved exactly.


class ProjectionQp(NamedTuple):
    """Minimize |p - z|^2 + sum(violation^2 / regularization) subject to p_low <= p <= p_high.

    A violation is that of low <= A p <= high. A row whose regularization is 0 must hold.
    """

    A: UnitRows
    z: Vector
    low: Vector
    high: Vector
    p_low: Vector
    p_high: Vector
    regularization: Vector


class DualPoint:
    """Multipliers y of the rows, with w = z - A'y and the point p that is w within the bounds.

    The dual function is concave and piecewise quadratic, with a kink where the multiplier of an inequality is 0.
    `residual` is its steepest slope, which vanishes only at the solution. w follows y by increments, so that the
    rounding error of a large y shifts z, and not the rows' values.
    """

    def __init__(self, qp: ProjectionQp) -> None:
        self.qp, self.is_equality = qp, qp.low == qp.high
        self.y, self.w = np.zeros(qp.low.size), qp.z.copy()
        self.evaluate()

    def evaluate(self) -> None:
        qp, y = self.qp, self.y
        self.p = np.clip(self.w, qp.p_low, qp.p_high)
        self.values: Vector = qp.A.matrix @ self.p
        nearest = np.clip(self.values, qp.low, qp.high)
        self.residual = self.values - np.where(y > 0.0, qp.high, np.where(y < 0.0, qp.low, nearest))
        self.residual -= qp.regularization * y
        self.error = float(np.abs(self.residual).max(initial=0.0))

    def move(self, d: Vector, shift: Vector) -> None:
        """`shift` is -A'd."""
        self.y, self.w = self.y + d, self.w + shift
        self.evaluate()

    def restart(self, y: Vector) -> None:
        """Go to these multipliers, less any whose sign belongs to an infinite bound."""
        self.y = np.where(np.isfinite(np.where(y > 0.0, self.qp.high, self.qp.low)), y, 0.0)
        self.w = self.qp.z + self.shift_of(self.y)
        self.evaluate()

    def shift_of(self, d: Vector) -> Vector:
        shift: Vector = self.qp.A.transposed @ -d
        return shift

    def clip_derivative(self, uses_secant: bool) -> Vector:
        """The generalized derivative of p with respect to w: 1 for a free variable, and 0 on a bound.

        A row whose variables are all on bounds then gets a huge Newton step, whose first kink stops all other rows too.
        So if it `uses_secant`, a variable that the residual would move gets the slope of a secant across its kink.
        """
        qp, gap = self.qp, np.abs(self.w - self.p)
        D = (gap == 0.0).astype(float)
        if uses_secant:
            change = np.abs(self.shift_of(self.residual))
            np.divide(change, change + gap, out=D, where=gap > 0.0)
        return D * (qp.p_low < qp.p_high)

    def signs(self) -> Vector:
        """The sign that each multiplier must keep in a step; 0 for an equality."""
        return np.where(self.is_equality, 0.0, np.sign(np.where(self.y != 0.0, self.y, self.residual)))

    def loss(self, d: Vector, shift: Vector) -> float:
        """What curvature takes from a step's first-order gain. No large values are subtracted."""
        qp = self.qp
        beyond = (self.w - self.p) + shift
        moved = np.clip(beyond, qp.p_low - self.p, qp.p_high - self.p)
        return dot(moved, beyond - 0.5 * moved) + 0.5 * dot(d, qp.regularization * d)

    def search(self, d: Vector, damping: float) -> float:
        """A projected search along d, which holds at 0 each multiplier that gets there. Returns the step length.

        `damping` adds curvature, which keeps the step finite where the rows are inconsistent.
        """
        signs = self.signs()
        d = np.where((self.y == 0.0) & (signs * d < 0.0), 0.0, d)
        falling = np.flatnonzero(signs * d < 0.0)
        zero_at = -self.y[falling] / d[falling]
        first = float(zero_at.min(initial=np.inf))

        def step(t: float) -> Vector:
            projected, stopped = t * d, falling[zero_at <= t]
            projected[stopped] = -self.y[stopped]
            return projected

        for t in BACKTRACK ** np.arange(BACKTRACKS):
            if t <= first:
                break
            projected = step(t)
            shift = self.shift_of(projected)
            if self.loss(projected, shift) < (1.0 - SUFFICIENT) * dot(self.residual, projected):
                self.move(projected, shift)
                return float(t)
        if not dot(self.residual, d) > 0.0:
            return 0.0
        shift = self.shift_of(d)
        t = self.line_search(d, shift, damping, first)
        self.move(step(t), t * shift)
        return t

    def line_search(self, d: Vector, shift: Vector, damping: float, longest: float) -> float:
        """The best step length up to `longest`; or 1, if that is nearly as good."""
        qp = self.qp
        rise, curvature = dot(self.residual, d), dot(d, np.maximum(qp.regularization, damping) * d)
        gap, below, above = self.w - self.p, qp.p_low - self.p, qp.p_high - self.p

        def slope(t: float) -> float:
            return rise - t * curvature - dot(shift, np.clip(gap + t * shift, below, above))

        end = min(1.0, longest)
        at_end = slope(end)
        if end == 1.0 and abs(at_end) <= NEARLY_FLAT * rise and self.loss(d, shift) < (1.0 - SUFFICIENT) * rise:
            return 1.0
        while at_end > 0.0 and end < longest:
            end = min(WIDENING * end, longest)
            at_end = slope(end)
        if not at_end < 0.0:
            return end
        # Only variables that meet a bound on the way change the curvature, so `slope` now leaves out the others.
        kinks = np.stack([below - gap, above - gap]) / shift
        within = (kinks > 0.0) & (kinks < end)
        meets, halfway = within.any(axis=0), gap + 0.5 * end * shift
        always_free = shift[~meets & (below < halfway) & (halfway < above)]
        curvature += dot(always_free, always_free)
        gap, below, above, shift = gap[meets], below[meets], above[meets], shift[meets]
        times = np.concatenate([[0.0], np.sort(kinks[within]), [end]])
        left, right, at_left = 0, times.size - 1, rise
        while right - left > 1:
            middle = (left + right) // 2
            if (at_middle := slope(times[middle])) > 0.0:
                left, at_left = middle, at_middle
            else:
                right, at_end = middle, at_middle
        return float(times[left] + (times[right] - times[left]) * at_left / (at_left - at_end))
