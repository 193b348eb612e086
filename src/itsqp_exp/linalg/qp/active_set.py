"""A dense dual active-set method for the nearest point of a polyhedron. docs/methods.md explains it."""

import numpy as np
from numpy.typing import NDArray

from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.linalg.qp.polyhedron import Polyhedron
from itsqp_exp.linalg.vectors import (
    add_rows,
    add_scaled,
    clip,
    copy,
    divide,
    dot,
    excess,
    fill,
    least,
    multiply,
    norm,
    norm_inf,
    pick,
    rows_times,
    scaled,
)
from itsqp_exp.native.record import Vector, compiled_once

# Each row, of length 1, has its own slack column of this size, so that any set of rows has full rank and a solution.
REGULARIZATION = 1e-9
# Where rows are inconsistent, rounding error grows as 1e-16 / size^2, so the columns are at least this large.
INCONSISTENT_REGULARIZATION = 1e-6
# A row this near to the span of the others is left out if they imply it.
DEPENDENT = 1e-7
# A violation below this share of the sizes that went into it is rounding error.
ROUNDING = 1e-14
# At first all violated bounds and equalities are added at once; later one constraint is, which cannot cycle.
BLOCK_ITERATIONS = 12


class ActiveSet(Polyhedron):
    """Lawson and Hanson's method on the dual problem, which the slack columns make strictly convex.

    Active bounds fix their variables. The active rows, on the other variables and their slacks, are L Q, of which the
    first `factorized` rows are up to date. Inside, rows have length 1 and variables are divided by `scales`.
    """

    def __init__(self, m: int, n: int) -> None:
        super().__init__(m, n)
        self.rows, self.Q, self.L = np.zeros((m, n)), np.zeros((m, n + m)), np.zeros((m, m))
        self.order: NDArray[np.int64] = np.zeros(m, np.int64)
        self.count, self.factorized = 0, 0
        self.regularization = np.full(m, REGULARIZATION)
        self.divisors = np.ones(m + n)
        self.low, self.high, self.dual, self.trial, self.values, self.work, self.excluded = np.zeros((7, m + n))
        self.point = np.zeros(n + m)  # The variables, then the slacks of the active rows.
        self.z, self.free = np.zeros(n), np.ones(n)
        self.w, self.correction = np.zeros((2, m))
        self.tolerance = 0.0

    def load(self, J: Jacobian) -> None:
        J.write_to(self.rows)
        self.normalize()

    @compiled_once
    def normalize(self) -> None:
        """Call it after writing into `rows`."""
        for i in range(self.m):
            row = multiply(self.rows[i], self.scales, self.rows[i])
            length = norm(row)
            if not 1e-140 < length < 1e140:  # Its square is out of range.
                largest = norm_inf(row)
                length = largest * norm(scaled(1.0 / largest, row, self.z)) if largest > 1e-300 else 1.0
            scaled(1.0 / length, row, row)
            self.lengths[i] = self.divisors[i] = length
        copy(self.scales, self.divisors[self.m :])
        self.factorized = 0

    @compiled_once
    def nearest(self, z: Vector, out: Vector) -> Vector:
        m = self.m
        self.regularize(REGULARIZATION, False)
        self.scale_bounds()
        divide(z, self.scales, self.z)
        self.contradictory = not self.solve(True)
        if self.contradictory:
            self.regularize(INCONSISTENT_REGULARIZATION, False)
            fill(0.0, self.z)
            self.solve(False)
            reached = excess(self.values[:m], self.low[:m], self.high[:m], self.work[:m])
            for i in range(m):
                self.low[i] += min(0.0, reached[i])
                self.high[i] += max(0.0, reached[i])
            self.regularize(REGULARIZATION, False)
            divide(z, self.scales, self.z)
            self.solve(False)
        return self.unscale_solution(out)

    @compiled_once
    def damped(self, damping: float, unscaled: bool, out: Vector) -> Vector:
        self.regularize(damping, unscaled)
        clip(
            self.regularization,
            fill(INCONSISTENT_REGULARIZATION, self.w),
            fill(1.0 / REGULARIZATION, self.correction),
            self.regularization,
        )
        self.scale_bounds()
        fill(0.0, self.z)
        self.solve(False)
        self.regularize(REGULARIZATION, False)
        return self.unscale_solution(out)

    @compiled_once
    def project_null_space(self, z: Vector, out: Vector) -> Vector:
        self.factorize()
        multiply(divide(z, self.scales, out), self.free, out)
        add_rows(self.Q, -1.0, rows_times(self.Q, out, self.w[: self.count]), out)
        return multiply(out, self.scales, out)

    def impose(self, working_set: Vector) -> None:
        """Start from this working set."""
        self.clear()
        for i in np.nonzero(working_set)[0]:
            self.activate(int(i), working_set[i])

    def regularize(self, size: float, unscaled: bool) -> None:
        if unscaled or size != REGULARIZATION or norm_inf(self.regularization) != REGULARIZATION:
            fill(size, self.regularization)
            self.factorized = 0
        if unscaled:
            divide(self.regularization, self.lengths, self.regularization)

    def scale_bounds(self) -> None:
        divide(self.lower, self.divisors, self.low)
        divide(self.upper, self.divisors, self.high)

    def unscale_solution(self, out: Vector) -> Vector:
        m = self.m
        divide(self.dual, self.divisors, self.y)
        clip(multiply(self.point[: self.n], self.scales, out), self.lower[m:], self.upper[m:], out)
        return pick(self.working_set[m:], self.lower[m:], self.upper[m:], out, out)

    @compiled_once
    def solve(self, stops_if_inconsistent: bool) -> bool:
        """False if it `stops_if_inconsistent` and the rows are, which shows in slacks that are longer than the move.

        Each iteration adds violated constraints, which takes the point further from z, so no working set comes back.
        Where rounding error prevents that, the constraint is `excluded` until the distance has grown.
        """
        n = self.n
        fill(0.0, self.dual)
        if not np.isfinite(norm_inf(pick(self.working_set, self.low, self.high, self.dual, self.work))):
            self.clear()  # An active constraint's bound has become infinite.
        worst, furthest = 0, -1.0
        for iteration in range(BLOCK_ITERATIONS + 10 * (self.m + n)):
            self.restore_dual_feasibility()
            move, slack = add_scaled(self.point[:n], -1.0, self.z, self.work[:n]), norm(self.point[n : n + self.count])
            distance = dot(move, move) + slack * slack
            if stops_if_inconsistent and slack > norm(multiply(move, self.free, move)):
                return False
            if distance > furthest:
                furthest = distance
                fill(0.0, self.excluded)
            elif iteration > BLOCK_ITERATIONS:
                self.excluded[worst] = 1.0
            worst = self.add_violated(iteration < BLOCK_ITERATIONS)
            if worst < 0:
                return True
        self.capped += 1
        return True

    def clear(self) -> None:
        fill(0.0, self.working_set)
        fill(1.0, self.free)
        self.count, self.factorized = 0, 0

    def add_violated(self, many: bool) -> int:
        """Returns the most violated constraint, or -1."""
        m = self.m
        rows_times(self.rows, copy(self.point[: self.n], self.values[m:]), self.values[:m])
        violations = excess(self.values, self.low, self.high, self.work)
        if not np.isfinite(norm_inf(violations)):
            self.clear()
            fill(np.nan, self.point)
            return -1
        if norm_inf(violations) <= self.tolerance:
            return -1
        worst, largest = -1, self.tolerance
        for i in np.nonzero(np.abs(violations) > self.tolerance)[0]:
            if self.working_set[i] == 0.0 and self.excluded[i] == 0.0:
                if abs(violations[i]) > largest:
                    worst, largest = int(i), abs(violations[i])
                if many and (i >= m or self.low[i] == self.high[i]):
                    self.activate(int(i), violations[i])
        if worst >= 0 and self.working_set[worst] == 0.0:
            self.activate(worst, violations[worst])
        return worst

    def activate(self, i: int, violation: float) -> None:
        self.working_set[i] = 1.0 if violation > 0.0 else -1.0
        if i < self.m:
            self.order[self.count] = i
            self.count += 1
        else:
            self.free[i - self.m], self.factorized = 0.0, 0

    def drop(self, i: int) -> None:
        self.working_set[i], self.dual[i] = 0.0, 0.0
        if i >= self.m:
            self.free[i - self.m], self.factorized = 1.0, 0
            return
        self.count -= 1
        k, moved = self.count, self.order[self.count]
        while moved != i:
            k -= 1
            moved, self.order[k] = self.order[k], moved
        self.factorized = min(self.factorized, k)

    @compiled_once
    def restore_dual_feasibility(self) -> None:
        """Move the multipliers toward those of the working set, dropping each constraint whose sign would turn."""
        while True:
            self.solve_equality_qp()
            signed = multiply(self.working_set, self.trial, self.work)
            share = np.inf
            if least(signed) < 0.0:
                wrong = np.nonzero(signed < 0.0)[0]
                for i in wrong:  # Each entry becomes the share of the way at which its multiplier is zero.
                    signed[i] = self.dual[i] / (self.dual[i] - self.trial[i]) if self.low[i] < self.high[i] else np.inf
                    share = min(share, signed[i])
                if share < np.inf:
                    add_scaled(scaled(1.0 - share, self.dual, self.dual), share, self.trial, self.dual)
                    for i in wrong:
                        if signed[i] <= share:
                            self.drop(int(i))
            if not share < np.inf:
                copy(self.trial, self.dual)
                return

    @compiled_once
    def factorize(self) -> None:
        """Gram-Schmidt, with reorthogonalization of a row that cancels."""
        n = self.n
        for k in range(self.factorized, self.count):
            q, overlaps = fill(0.0, self.Q[k])[: n + k + 1], fill(0.0, self.L[k, :k])
            multiply(self.rows[self.order[k]], self.free, q[:n])
            q[n + k] = self.regularization[self.order[k]]
            length = norm(q)
            for _ in range(3 if k else 0):
                add_rows(self.Q, -1.0, rows_times(self.Q, q, self.correction[:k]), q)
                add_scaled(overlaps, 1.0, self.correction[:k], overlaps)
                before, length = length, norm(q)
                if length > 0.5 * before:
                    break
            self.L[k, k] = length
            scaled(1.0 / length, q, q)
        self.factorized = self.count

    @compiled_once
    def solve_equality_qp(self) -> None:
        """`point` is nearest to z with the working set as equalities, and `trial` has their multipliers."""
        m, n = self.m, self.n
        p = self.point[:n]
        while True:
            self.factorize()
            pick(self.working_set[m:], self.low[m:], self.high[m:], self.z, fill(0.0, self.point)[:n])
            fill(0.0, self.w)
            self.tolerance = ROUNDING * norm(p)
            if self.correct(True):
                break
        self.tolerance = max(self.tolerance, ROUNDING * norm(p))
        self.correct(False)  # Refinement, which matters where z is much longer than the point.
        y, bound_multipliers = fill(0.0, self.trial), add_scaled(self.z, -1.0, p, self.trial[m:])
        for k in range(self.count - 1, -1, -1):
            i = self.order[k]
            y[i] = -self.w[k] / self.L[k, k]
            add_scaled(self.w[:k], y[i], self.L[k, :k], self.w[:k])
        add_rows(self.rows, -1.0, y[:m], bound_multipliers)
        add_scaled(bound_multipliers, -1.0, multiply(bound_multipliers, self.free, self.work[:n]), bound_multipliers)

    @compiled_once
    def correct(self, may_drop: bool) -> bool:
        """Move the point onto the active rows. False if it has instead dropped one that the others imply."""
        n, step = self.n, self.correction[: self.count]
        for k in range(self.count):
            i = self.order[k]
            target = self.high[i] if self.working_set[i] > 0.0 else self.low[i]
            gap = target - dot(self.rows[i], self.point[:n]) - self.regularization[i] * self.point[n + k]
            gap -= dot(self.L[k, :k], step[:k])
            may_be_implied = may_drop and self.L[k, k] < DEPENDENT and self.dual[i] == 0.0
            if may_be_implied and abs(gap) <= max(self.tolerance, ROUNDING * norm(step[:k])):
                self.drop(i)
                return False
            step[k] = gap / self.L[k, k]
        add_rows(self.Q, 1.0, step, self.point[: n + self.count])
        add_scaled(self.w[: self.count], 1.0, step, self.w[: self.count])
        return True
