"""The nearest point of a large polyhedron, by Newton's method on the multipliers of its rows."""

import copy
from enum import Enum

import numpy as np
from scipy import sparse

from itsqp_exp.errors import report_inexact
from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.linalg.jacobians.matrices import MatrixJacobian
from itsqp_exp.linalg.jacobians.sparse import UNRESOLVED, notify_unresolved
from itsqp_exp.linalg.qp.dual_point import DualPoint, ProjectionQp
from itsqp_exp.linalg.qp.gram import Gram
from itsqp_exp.linalg.qp.interior import InteriorPoint
from itsqp_exp.linalg.qp.polyhedron import Polyhedron
from itsqp_exp.linalg.qp.unit_rows import Indices, Mask, UnitRows
from itsqp_exp.linalg.vectors import dot, norm, norm_inf
from itsqp_exp.native.record import Vector

# A residual below the first share of the point's largest entry is rounding error. So is one below the second, if a
# Newton step cannot lower it to STALLED of itself.
ROUNDING, NEAR_ROUNDING, STALLED = 1e-14, 1e-11, 0.9
# Multipliers this many times as long as the move mean that rows are inconsistent.
MAX_MULTIPLIER_RATIO = 1e8
# Small dampings are reached through these squares, since each makes the next one's active set easy to find.
REGULARIZATIONS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
MAX_REGULARIZATION = 1e18
SHORT_STEP = 0.5  # After a step length below this, the next iteration takes secants across the kinks.
# If at most this share of at least this many rows has a residual, the multipliers of their neighbourhood are
# optimized separately, with the others fixed.
MAX_BLOCK_SHARE, MIN_ROWS_FOR_BLOCKS = 0.02, 2_000
COLD_START_SHARE = 1e-3  # The last multipliers are dropped if the problem has shrunk to this share.
# After the first number of iterations an interior-point method gives a new start, from which the second is the cap.
RESTART_AFTER, MAX_ITERATIONS = 20, 60
ACCEPTABLE = 1e-7  # A solve that ends with a larger error, or more regularized than asked, counts as capped.


class AscentStatus(Enum):
    SOLVED = "the residual is rounding error"
    SLOW = "the iterations ran out"
    INCONSISTENT = "rows are inconsistent, or nearly"


class DualNewton(Polyhedron):
    """For a `MatrixJacobian` of any storage. Inside, rows have length 1 and variables are divided by `scales`.

    A semismooth Newton method. Given the rows' multipliers y, the point is clip(z - A'y), so any number of bounds and
    rows change at once. Each iteration raises the dual function or halves the residual, and there is one restart at
    most. Singular values of the active rows below about 1e-6 count as zero.
    """

    def __init__(self, m: int, n: int) -> None:
        super().__init__(m, n)
        self.A: UnitRows
        self.gram, self.resolution = Gram(), 1e-6
        self.dual, self.unregularized, self.scale = (
            np.zeros(m),
            np.zeros(m),
            0.0,
        )  # `dual` solved a problem of this scale.

    def load(self, J: Jacobian) -> None:
        assert isinstance(J, MatrixJacobian)
        if not (hasattr(self, "A") and self.A.is_of(J, self.scales)):
            with np.errstate(all="ignore"):
                self.A = UnitRows(J, self.scales)
            self.lengths = self.A.lengths

    @np.errstate(all="ignore")
    def nearest(self, z: Vector, out: Vector) -> Vector:
        qp, self.contradictory = self.scaled_qp(z / self.scales, self.unregularized), False
        if not _is_defined(qp):
            return self.undefined(out)
        point = self.warm_start(qp)
        if self.solve(point, RESTART_AFTER) is not AscentStatus.SOLVED:
            closest = self.least_squares(qp, np.full(self.m, REGULARIZATIONS[-1]))
            values = closest.values
            self.contradictory = (
                norm(values - np.clip(values, qp.low, qp.high)) > norm(closest.p) / MAX_MULTIPLIER_RATIO
            )
            point = DualPoint(qp._replace(low=np.minimum(qp.low, values), high=np.maximum(qp.high, values)))
            self.solve(point, MAX_ITERATIONS)
            if not point.error <= ACCEPTABLE * max(norm_inf(point.p), norm_inf(qp.z)):
                self.report_unconverged()
        return self.unscale_solution(point, out)

    @np.errstate(all="ignore")
    def damped(self, damping: float, unscaled: bool, out: Vector) -> Vector:
        regularization = (damping / (self.lengths if unscaled else np.ones(self.m))) ** 2
        qp = self.scaled_qp(np.zeros(self.n), np.clip(regularization, REGULARIZATIONS[-1], MAX_REGULARIZATION))
        if not _is_defined(qp):
            return self.undefined(out)
        return self.unscale_solution(self.least_squares(qp, qp.regularization), out)

    @np.errstate(all="ignore")
    def project_null_space(self, z: Vector, out: Vector) -> Vector:
        rows, D = self.working_set[: self.m] != 0.0, (self.working_set[self.m :] == 0.0).astype(float)
        p = D * z / self.scales
        if not (self.A.is_finite and np.isfinite(tolerance := ROUNDING * norm_inf(p))):
            out[:] = np.nan
            return out
        previous, error, length = np.inf, 0.0, norm(p)
        while rows.any() and tolerance < (error := norm(r := rows * (self.A.matrix @ p))) < STALLED * previous:
            p -= D * (self.A.transposed @ self.gram.solve(self.A, rows, D, self.unregularized, r))
            previous = error
        if error > UNRESOLVED * length:
            notify_unresolved()
        return np.multiply(p, self.scales, out=out)

    def report_unconverged(self) -> None:
        self.capped += 1
        report_inexact(
            "A projection onto the linearized constraints did not converge, so a step was inexact. Check the final "
            "errors; rescaling variables or removing nearly dependent constraints helps."
        )

    def scaled_qp(self, z: Vector, regularization: Vector) -> ProjectionQp:
        m, lower, upper = self.m, self.lower, self.upper
        rows = lower[:m] / self.lengths, upper[:m] / self.lengths
        return ProjectionQp(self.A, z, *rows, lower[m:] / self.scales, upper[m:] / self.scales, regularization)

    def undefined(self, out: Vector) -> Vector:
        self.working_set[:], self.dual[:], self.y[:], out[:] = 0.0, 0.0, np.nan, np.nan
        return out

    def unscale_solution(self, point: DualPoint, out: Vector) -> Vector:
        m, qp, bound_multipliers = self.m, point.qp, point.w - point.p
        self.dual = point.y
        self.y[:m], self.y[m:] = point.y / self.lengths, bound_multipliers / self.scales
        self.working_set[:m] = np.where(point.is_equality & (point.y == 0.0), 1.0, np.sign(point.y))
        self.working_set[m:] = np.where(
            (qp.p_low == qp.p_high) & (bound_multipliers == 0.0), 1.0, np.sign(bound_multipliers)
        )
        np.clip(point.p * self.scales, self.lower[m:], self.upper[m:], out=out)
        np.copyto(out, self.lower[m:], where=point.p == qp.p_low)
        np.copyto(out, self.upper[m:], where=point.p == qp.p_high)
        return out

    def least_squares(self, qp: ProjectionQp, regularization: Vector) -> DualPoint:
        """Where rounding error defeats the last of the small dampings, the one before it stands."""
        point = DualPoint(qp._replace(z=np.zeros(self.n)))
        first = max(point.error, norm_inf(point.p))
        for least in REGULARIZATIONS:
            trial = copy.copy(point)
            trial.qp = point.qp._replace(regularization=np.maximum(regularization, least))
            trial.evaluate()
            if self.solve(trial, MAX_ITERATIONS) is AscentStatus.SLOW and trial.error > ACCEPTABLE * first:
                if least < ACCEPTABLE:
                    break
                self.report_unconverged()
            point = trial
            if (regularization >= least).all():
                break
        return point

    def warm_start(self, qp: ProjectionQp) -> DualPoint:
        """The best of three: no multipliers, the last ones, and those that the last working set now gives."""
        m, point = self.m, DualPoint(qp)
        before, self.scale = self.scale, max(norm_inf(qp.z), point.error)
        signs, targets = self.working_set[:m], np.where(self.working_set[:m] > 0.0, qp.high, qp.low)
        rows = (signs != 0.0) & np.isfinite(targets)
        if point.error == 0.0 or not rows.any():
            return point
        last = self.dual * rows if self.scale > COLD_START_SHARE * before else np.zeros(m)
        active_bounds = np.where(self.working_set[m:] > 0.0, qp.p_high, qp.p_low)
        free = (self.working_set[m:] == 0.0) | ~np.isfinite(active_bounds)
        p = np.where(free, qp.z + point.shift_of(last), active_bounds)
        solved = last + self.gram.solve(qp.A, rows, free.astype(float), self.unregularized, qp.A.matrix @ p - targets)
        solved[(signs * solved < 0.0) & ~point.is_equality] = 0.0
        slopes, best, chosen = np.where(rows, point.values - targets, 0.0), 0.0, None
        for y in (last, solved):
            shift = point.shift_of(y)
            gain = dot(slopes, y) - point.loss(y, shift)
            if gain > best and norm(y) < MAX_MULTIPLIER_RATIO * norm(shift):
                best, chosen = gain, (y, shift)
        if chosen is not None:
            point.move(*chosen)
        return point

    def solve(self, point: DualPoint, iterations: int) -> AscentStatus:
        """Newton's method; and where that is slow, at most `iterations` more from an interior-point method's result."""
        status = self.ascend(point, RESTART_AFTER)
        if status is AscentStatus.SLOW:
            point.restart(InteriorPoint(point, self.gram).multipliers())
            status = self.ascend(point, iterations)
        return status

    def ascend(self, point: DualPoint, iterations: int) -> AscentStatus:
        """Maximize the dual function."""
        qp = point.qp
        size, is_unregularized = norm_inf(np.clip(qp.z, qp.p_low, qp.p_high)), not qp.regularization.any()
        uses_secant, uses_blocks = False, point.y.size >= MIN_ROWS_FOR_BLOCKS and sparse.issparse(qp.A.matrix)
        tries_full_step = uses_blocks
        for _ in range(iterations):
            scale = max(size, norm_inf(point.p), norm_inf(qp.regularization * point.y))
            if point.error <= ROUNDING * scale:
                return AscentStatus.SOLVED
            rows, before = _working_rows(point, ROUNDING * scale), norm(point.residual)
            d = self.gram.solve(qp.A, rows, point.clip_derivative(uses_secant), qp.regularization, point.residual)
            start = copy.copy(point) if tries_full_step and not uses_secant else None
            uses_secant = (share := point.search(d, self.gram.shift)) < SHORT_STEP
            if start and share < 1.0:
                tries_full_step = (
                    _full_step(start, d, NEAR_ROUNDING * scale) and norm(start.residual) < SHORT_STEP * before
                )
                if tries_full_step:
                    point.y, point.w, uses_secant = start.y, start.w, False
                    point.evaluate()
            if is_unregularized and norm(point.y) > MAX_MULTIPLIER_RATIO * max(
                norm(point.p - qp.z), norm(point.residual)
            ):
                return AscentStatus.INCONSISTENT
            has_stalled = not norm(point.residual) < STALLED * before
            if has_stalled and point.error <= max(NEAR_ROUNDING * scale, ROUNDING * norm_inf(qp.z)):
                return AscentStatus.SOLVED
            if uses_blocks and (near := _neighbourhood(point, NEAR_ROUNDING * scale)):
                uses_secant &= not _solve_block(point, *near)
        return AscentStatus.SOLVED if point.error <= ROUNDING * size else AscentStatus.SLOW


def _neighbourhood(point: DualPoint, tolerance: float) -> tuple[Indices, Indices, UnitRows] | None:
    """That of the rows with a residual, if they are few."""
    has_residual = ~(np.abs(point.residual) <= tolerance)
    return (
        point.qp.A.neighbourhood(has_residual)
        if 0 < has_residual.sum() <= MAX_BLOCK_SHARE * has_residual.size
        else None
    )


def _full_step(point: DualPoint, d: Vector, tolerance: float) -> bool:
    """Take the full step on all rows but those where it fails, and optimize their multipliers separately.

    Otherwise a few rows would shorten the step of all.
    """
    d, whole = np.where(point.signs() * (point.y + d) < 0.0, -point.y, d), copy.copy(point)
    whole.move(d, whole.shift_of(d))
    if not (near := _neighbourhood(whole, max(tolerance, ACCEPTABLE * point.error))):
        return False
    d[near[0]] = 0.0
    point.move(d, point.shift_of(d))
    return _solve_block(point, *near)


def _solve_block(point: DualPoint, rows: Indices, columns: Indices, A: UnitRows) -> bool:
    """Optimize the multipliers of this block, with the others fixed."""
    qp = point.qp
    w = point.w[columns]
    bounds = qp.p_low[columns], qp.p_high[columns]
    z = w + A.transposed @ point.y[rows]
    local = DualPoint(ProjectionQp(A, z, qp.low[rows], qp.high[rows], *bounds, qp.regularization[rows]))
    local.y, local.w = point.y[rows], w
    local.evaluate()
    if DualNewton(0, 0).solve(local, RESTART_AFTER) is not AscentStatus.SOLVED:
        return False
    point.y, point.w = point.y.copy(), point.w.copy()
    point.y[rows], point.w[columns] = local.y, local.w
    point.evaluate()
    return True


def _is_defined(qp: ProjectionQp) -> bool:
    parts = (qp.low, qp.high, qp.p_low, qp.p_high, qp.regularization)
    if not (qp.A.is_finite and np.isfinite(qp.z).all()) or any(np.isnan(part).any() for part in parts):
        return False
    return not ((qp.low == np.inf).any() or (qp.high == -np.inf).any())


def _working_rows(point: DualPoint, tolerance: float) -> Mask:
    """Rows with multipliers, and violated ones. Of those, only the worst join if they far outnumber the variables."""
    rows = point.is_equality | (point.y != 0.0)
    joining = np.flatnonzero(~rows & (np.abs(point.residual) > tolerance))
    room = max(point.p.size, int(rows.sum()))
    if joining.size > room:
        joining = joining[np.argpartition(-np.abs(point.residual[joining]), room)[:room]]
    rows[joining] = True
    return rows
