"""Feasibility restoration and second-order corrections (Nocedal and Wright, sections 15.4 and 15.6).

They evaluate only the constraints, and so cost no samples.
"""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, copy, divide, multiply, norm
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.newton import constants as const
from itsqp_exp.solvers.auto.newton.point import Point
from itsqp_exp.solvers.auto.newton.starts import StartingPoints
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.levenberg_marquardt import NEAR_ROUNDING, LevenbergMarquardt


class Restoration(Record):
    """The caller keeps `scales`, those of the variables, and `margins`, those of a `Relaxation`, up to date."""

    def __init__(self, it: Iterate, uses: Heuristics) -> None:
        self.solver, self.uses = LevenbergMarquardt(it), uses
        self.scales, self.margins = self.solver.steps.scales, self.solver.margins[: it.m]
        self.spare, self.work = Point(it.m, it.n), np.zeros(it.n)

    def complete(self, it: Iterate, point: Point) -> None:
        """Fill in c, J and the distance of a point that the solver has just left."""
        solver = self.solver
        it.trial_J.write_to(point.J)
        solver.free_working_set(it)
        copy(solver.c, point.c)
        point.distance, point.violation = solver.violation(point.c, False), solver.violation(point.c, True)

    def evaluate(self, it: Iterate, x: Vector, out: Point) -> None:
        """x as it is."""
        self.solver.solve(it, copy(x, out.x), 0.0, 0, False)
        self.complete(it, out)

    @compiled_once
    def update_distance(self, it: Iterate, point: Point) -> None:
        """After a change of margins."""
        solver = self.solver
        solver.free_working_set(it)
        solver.steps.load(it.jacobian_at(point.x, solver.c))
        point.distance, point.violation = solver.violation(point.c, False), solver.violation(point.c, True)

    @compiled_once
    def restore(self, it: Iterate, x: Vector, out: Point) -> bool:
        """A feasible point near x. False if it is only one of least violation."""
        self.solver.restore(it, copy(x, out.x), np.sqrt(it.n), const.FIRST_RESTORATION_STEPS)
        self.complete(it, out)
        return bool(out.distance <= NEAR_ROUNDING * np.sqrt(it.n))

    @compiled_once
    def find_feasible(self, it: Iterate, starts: StartingPoints, out: Point) -> None:
        """From `it.x`, and then from random points near it; failing that, the least violation found."""
        found = self.spare
        for attempt in range(starts.attempts):
            self.restore(it, starts.restart(it, it.x, attempt), found)
            if attempt == 0 or found.violation < const.LOWER_VIOLATION * out.violation or np.isnan(out.violation):
                out.assign(found)
            if out.distance <= NEAR_ROUNDING * np.sqrt(it.n):
                break

    def restore_further(self, it: Iterate, point: Point) -> bool:
        """After `find_feasible` has failed. Unless this succeeds, the point stays as it was."""
        has_arrived = self.restore(it, point.x, self.spare)
        if has_arrived:
            point.assign(self.spare)
        return has_arrived

    @compiled_once
    def correct(self, it: Iterate, here: Point, end: Vector, working_set: Vector, length: float, out: Point) -> bool:
        """Move the `end` of a step of this length back onto its working set. False if that fails, or is far."""
        solver = self.solver
        copy(it.region.inside(end), out.x)
        if it.m == 0:
            return True
        solver.fix_working_set(it, working_set)
        before = length
        for _ in range(const.CORRECTION_ROUNDS if self.uses.repeated_corrections else 1):
            solver.solve(it, out.x, max(length, here.distance), const.CORRECTION_STEPS, here.is_infeasible())
            if not const.ON_CONSTRAINTS < solver.distance < const.CORRECTION_RATE * before:
                break
            before = solver.distance
        self.complete(it, out)
        if here.is_infeasible() and out.violation <= const.EQUAL_VIOLATION * here.violation:
            return True
        correction = norm(divide(add_scaled(out.x, -1.0, end, self.work), self.scales, self.work))
        is_short = correction <= const.LONGEST_CORRECTION * length + 2.0 * here.distance + NEAR_ROUNDING
        allowed = max(const.ON_CONSTRAINTS, here.distance, min(const.INFEASIBLE, const.CORRECTION_RATE**2 * length))
        return is_short and solver.distance <= allowed

    @compiled_once
    def row_sizes(self, it: Iterate, here: Point, starts: StartingPoints) -> Vector:
        """How much each constraint changes over a scaled distance of 1, to second order."""
        near, sizes, work = self.spare, np.empty(it.m), self.work
        it.jacobian_at(starts.random_point(it, here.x, const.ROW_CURVATURE_STEP), near.c).write_to(near.J)
        for i in range(it.m):
            turn = norm(multiply(add_scaled(near.J[i], -1.0, here.J[i], work), self.scales, work))
            sizes[i] = norm(multiply(here.J[i], self.scales, work)) + turn / const.ROW_CURVATURE_STEP
        return sizes

    @compiled_once
    def finish(self, it: Iterate) -> None:
        """Move `it.x` onto the constraints, within their margins."""
        self.solver.free_working_set(it)
        self.solver.restore(it, it.x, np.sqrt(it.n), const.LAST_RESTORATION_STEPS)
