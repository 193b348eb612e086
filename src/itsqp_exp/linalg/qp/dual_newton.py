"""The nearest point of a large polyhedron, by Newton's method on the multipliers of its rows."""

import copy
from enum import Enum
from typing import Any

import numpy as np
from scipy import sparse

from itsqp_exp.errors import report_inexact
from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.linalg.jacobians.matrices import MatrixJacobian
from itsqp_exp.linalg.jacobians.sparse import UNRESOLVED, notify_unresolved
from itsqp_exp.linalg.qp.dual_point import DualPoint, Projection
from itsqp_exp.linalg.qp.gram import Gram, Mask
from itsqp_exp.linalg.qp.interior import InteriorPoint
from itsqp_exp.linalg.qp.polyhedron import Polyhedron
from itsqp_exp.linalg.qp.unit_rows import UnitRows
from itsqp_exp.linalg.vectors import dot, norm, norm_inf
from itsqp_exp.native.record import Vector

# A residual below the first share of the point's largest entry is rounding error. So is one below the second, if a
# Newton step cannot lower it to STALLED of itself.
ROUNDING, NEAR_ROUNDING, STALLED = 1e-14, 1e-11, 0.9
# Multipliers this many times as long as the move mean that rows contradict each other.
STRAIN = 1e8
# Small dampings are reached through these squares, since each makes the next one's active set easy to find.
SOFTNESSES = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
MAX_SOFTNESS = 1e18
SHORT = 0.5  # A round is cautious after one that took less than this share of its step.
# Where at most this share of at least this many rows is off, their surroundings are first solved by themselves.
FEW, MANY_ROWS = 0.02, 2_000
FORGET = 1e-3  # The last multipliers are dropped if the problem has shrunk to this share.
# After the first number of rounds an interior-point method gives a new start, from which the second is the cap.
PATIENCE, MAX_ROUNDS = 20, 60
ACCEPTABLE = 1e-7  # A solve that ends with a larger error, or at a larger softness than asked, counts as capped.


class Ending(Enum):
    SOLVED = "the residual is rounding error"
    SLOW = "the rounds ran out"
    STRAINED = "rows contradict each other, or nearly"


class DualNewton(Polyhedron):
    """For a `MatrixJacobian` of any storage. Inside, rows have length 1 and variables are in their units.

    Given the rows' multipliers y, the point is clip(z - A'y), so any number of bounds and rows change in one round.
    Each round raises the dual function or halves the residual, and there is one restart at most. Singular values of the
    active rows below about 1e-6 count as zero.
    """

    def __init__(self, m: int, n: int) -> None:
        super().__init__(m, n)
        self.A: UnitRows
        self.gram, self.resolution = Gram(), 1e-6
        self.dual, self.hard, self.scale = np.zeros(m), np.zeros(m), 0.0  # `dual` solved a problem of this scale.

    def load(self, J: Jacobian) -> None:
        assert isinstance(J, MatrixJacobian)
        if not (hasattr(self, "A") and self.A.is_of(J, self.scales)):
            with np.errstate(all="ignore"):
                self.A = UnitRows(J, self.scales)
            self.lengths = self.A.lengths

    @np.errstate(all="ignore")
    def nearest(self, z: Vector, out: Vector) -> Vector:
        task, self.contradictory = self.task(z / self.scales, self.hard), False
        if not _is_defined(task):
            return self.undefined(out)
        point = self.warm_start(task)
        if self.solve(point, PATIENCE) is not Ending.SOLVED:
            closest = self.least_squares(task, np.full(self.m, SOFTNESSES[-1]))
            values = closest.values
            self.contradictory = norm(values - np.clip(values, task.low, task.high)) > norm(closest.p) / STRAIN
            point = DualPoint(task._replace(low=np.minimum(task.low, values), high=np.maximum(task.high, values)))
            self.solve(point, MAX_ROUNDS)
            if not point.error <= ACCEPTABLE * max(norm_inf(point.p), norm_inf(task.z)):
                self.give_up()
        return self.answer(point, out)

    @np.errstate(all="ignore")
    def damped(self, damping: float, own_units: bool, out: Vector) -> Vector:
        softness = (damping / (self.lengths if own_units else np.ones(self.m))) ** 2
        task = self.task(np.zeros(self.n), np.clip(softness, SOFTNESSES[-1], MAX_SOFTNESS))
        if not _is_defined(task):
            return self.undefined(out)
        return self.answer(self.least_squares(task, task.softness), out)

    @np.errstate(all="ignore")
    def project_null_space(self, z: Vector, out: Vector) -> Vector:
        rows, D = self.working_set[: self.m] != 0.0, (self.working_set[self.m :] == 0.0).astype(float)
        p = D * z / self.scales
        if not (self.A.is_finite and np.isfinite(tolerance := ROUNDING * norm_inf(p))):
            out[:] = np.nan
            return out
        previous, error, length = np.inf, 0.0, norm(p)
        while rows.any() and tolerance < (error := norm(r := rows * (self.A.matrix @ p))) < STALLED * previous:
            p -= D * (self.A.transposed @ self.gram.solve(self.A, rows, D, self.hard, r))
            previous = error
        if error > UNRESOLVED * length:
            notify_unresolved()
        return np.multiply(p, self.scales, out=out)

    def give_up(self) -> None:
        self.capped += 1
        report_inexact(
            "A projection onto the linearized constraints did not converge, so a step was inexact. Check the final "
            "errors; rescaling variables or removing nearly dependent constraints helps."
        )

    def task(self, z: Vector, softness: Vector) -> Projection:
        m, lower, upper = self.m, self.lower, self.upper
        rows = lower[:m] / self.lengths, upper[:m] / self.lengths
        return Projection(self.A, z, *rows, lower[m:] / self.scales, upper[m:] / self.scales, softness)

    def undefined(self, out: Vector) -> Vector:
        self.working_set[:], self.dual[:], self.y[:], out[:] = 0.0, 0.0, np.nan, np.nan
        return out

    def answer(self, point: DualPoint, out: Vector) -> Vector:
        m, task, pull = self.m, point.task, point.w - point.p
        self.dual = point.y
        self.y[:m], self.y[m:] = point.y / self.lengths, pull / self.scales
        self.working_set[:m] = np.where(point.is_equality & (point.y == 0.0), 1.0, np.sign(point.y))
        self.working_set[m:] = np.where((task.p_low == task.p_high) & (pull == 0.0), 1.0, np.sign(pull))
        np.clip(point.p * self.scales, self.lower[m:], self.upper[m:], out=out)
        np.copyto(out, self.lower[m:], where=point.p == task.p_low)
        np.copyto(out, self.upper[m:], where=point.p == task.p_high)
        return out

    def least_squares(self, task: Projection, softness: Vector) -> DualPoint:
        """Where rounding error defeats the last of the small dampings, the one before it stands."""
        point = DualPoint(task._replace(z=np.zeros(self.n)))
        first = max(point.error, norm_inf(point.p))
        for least in SOFTNESSES:
            trial = copy.copy(point)
            trial.task = point.task._replace(softness=np.maximum(softness, least))
            trial.evaluate()
            if self.solve(trial, MAX_ROUNDS) is Ending.SLOW and trial.error > ACCEPTABLE * first:
                if least < ACCEPTABLE:
                    break
                self.give_up()
            point = trial
            if (softness >= least).all():
                break
        return point

    def warm_start(self, task: Projection) -> DualPoint:
        """The best of three: no multipliers, the last ones, and those that the last sides now give."""
        m, point = self.m, DualPoint(task)
        before, self.scale = self.scale, max(norm_inf(task.z), point.error)
        side, targets = self.working_set[:m], np.where(self.working_set[:m] > 0.0, task.high, task.low)
        rows = (side != 0.0) & np.isfinite(targets)
        if point.error == 0.0 or not rows.any():
            return point
        last = self.dual * rows if self.scale > FORGET * before else np.zeros(m)
        held = np.where(self.working_set[m:] > 0.0, task.p_high, task.p_low)
        free = (self.working_set[m:] == 0.0) | ~np.isfinite(held)
        p = np.where(free, task.z + point.shift_of(last), held)
        solved = last + self.gram.solve(task.A, rows, free.astype(float), self.hard, task.A.matrix @ p - targets)
        solved[(side * solved < 0.0) & ~point.is_equality] = 0.0
        slopes, best, chosen = np.where(rows, point.values - targets, 0.0), 0.0, None
        for y in (last, solved):
            shift = point.shift_of(y)
            gain = dot(slopes, y) - point.loss(y, shift)
            if gain > best and norm(y) < STRAIN * norm(shift):
                best, chosen = gain, (y, shift)
        if chosen is not None:
            point.move(*chosen)
        return point

    def solve(self, point: DualPoint, rounds: int) -> Ending:
        """Newton's method; and where that is slow, at most `rounds` more from an interior-point method's result."""
        ending = self.ascend(point, PATIENCE)
        if ending is Ending.SLOW:
            point.restart(InteriorPoint(point, self.gram).multipliers())
            ending = self.ascend(point, rounds)
        return ending

    def ascend(self, point: DualPoint, rounds: int) -> Ending:
        """Maximize the dual function."""
        task = point.task
        size, is_hard = norm_inf(np.clip(task.z, task.p_low, task.p_high)), not task.softness.any()
        is_cautious, is_local = False, point.y.size >= MANY_ROWS and sparse.issparse(task.A.matrix)
        may_leap = is_local
        for _ in range(rounds):
            scale = max(size, norm_inf(point.p), norm_inf(task.softness * point.y))
            if point.error <= ROUNDING * scale:
                return Ending.SOLVED
            rows, before = _working_rows(point, ROUNDING * scale), norm(point.residual)
            d = self.gram.solve(task.A, rows, point.yielding(is_cautious), task.softness, point.residual)
            start = copy.copy(point) if may_leap and not is_cautious else None
            is_cautious = (share := point.search(d, self.gram.shift)) < SHORT
            if start and share < 1.0:
                may_leap = _leap(start, d, NEAR_ROUNDING * scale) and norm(start.residual) < SHORT * before
                if may_leap:
                    point.y, point.w, is_cautious = start.y, start.w, False
                    point.evaluate()
            if is_hard and norm(point.y) > STRAIN * max(norm(point.p - task.z), norm(point.residual)):
                return Ending.STRAINED
            has_stalled = not norm(point.residual) < STALLED * before
            if has_stalled and point.error <= max(NEAR_ROUNDING * scale, ROUNDING * norm_inf(task.z)):
                return Ending.SOLVED
            if is_local and (near := _surroundings(point, NEAR_ROUNDING * scale)):
                is_cautious &= not _mend(point, *near)
        return Ending.SOLVED if point.error <= ROUNDING * size else Ending.SLOW


def _surroundings(point: DualPoint, tolerance: float) -> tuple[Any, Any, UnitRows] | None:
    """Those of the rows that are off, if they are few."""
    is_off = ~(np.abs(point.residual) <= tolerance)
    return point.task.A.around(is_off) if 0 < is_off.sum() <= FEW * is_off.size else None


def _leap(point: DualPoint, d: Vector, tolerance: float) -> bool:
    """Take the whole step except where it fails, and solve there. Else the worst spot sets the step of all rows."""
    d, whole = np.where(point.signs() * (point.y + d) < 0.0, -point.y, d), copy.copy(point)
    whole.move(d, whole.shift_of(d))
    if not (near := _surroundings(whole, max(tolerance, ACCEPTABLE * point.error))):
        return False
    d[near[0]] = 0.0
    point.move(d, point.shift_of(d))
    return _mend(point, *near)


def _mend(point: DualPoint, rows: Any, columns: Any, A: UnitRows) -> bool:
    """Optimize the multipliers of this block, with the others fixed."""
    task = point.task
    w = point.w[columns]
    bounds = task.p_low[columns], task.p_high[columns]
    z = w + A.transposed @ point.y[rows]
    local = DualPoint(Projection(A, z, task.low[rows], task.high[rows], *bounds, task.softness[rows]))
    local.y, local.w = point.y[rows], w
    local.evaluate()
    if DualNewton(0, 0).solve(local, PATIENCE) is not Ending.SOLVED:
        return False
    point.y, point.w = point.y.copy(), point.w.copy()
    point.y[rows], point.w[columns] = local.y, local.w
    point.evaluate()
    return True


def _is_defined(task: Projection) -> bool:
    limits = (task.low, task.high, task.p_low, task.p_high, task.softness)
    if not (task.A.is_finite and np.isfinite(task.z).all()) or any(np.isnan(part).any() for part in limits):
        return False
    return not ((task.low == np.inf).any() or (task.high == -np.inf).any())


def _working_rows(point: DualPoint, tolerance: float) -> Mask:
    """Rows with multipliers, and violated ones. Of those, only the worst join if they far outnumber the variables."""
    rows = point.is_equality | (point.y != 0.0)
    joining = np.flatnonzero(~rows & (np.abs(point.residual) > tolerance))
    room = max(point.p.size, int(rows.sum()))
    if joining.size > room:
        joining = joining[np.argpartition(-np.abs(point.residual[joining]), room)[:room]]
    rows[joining] = True
    return rows
