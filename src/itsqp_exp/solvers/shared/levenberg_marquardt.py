"""Feasibility restoration with bounds and inequalities (Nocedal and Wright, section 10.3)."""

import numpy as np

from itsqp_exp.linalg.qp.choice import polyhedron_for
from itsqp_exp.linalg.qp.polyhedron import Polyhedron
from itsqp_exp.linalg.vectors import add_scaled, clip, divide, excess, norm, pick
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.iterate import Iterate

# A step is taken if it gains this share of what its linearization promises. A long one must gain nearly all.
SUFFICIENT_GAIN, LONG_STEP_GAIN = 0.1, 0.9
# The damping, for rows of length 1, starts at the first after a failure, and moves by the factor.
LEAST_DAMPING, DAMPING_FACTOR, TRIALS = 1e-4, 4.0, 40
# A distance below this share of the point's size is rounding error; one below the second may be.
ROUNDING, NEAR_ROUNDING = 2e-16, 1e-11
STALLED = 1e-9  # The least share of the violation that a step must promise to remove.


class LevenbergMarquardt(Record):
    """Minimizes the constraints' violations within the bounds, by Newton steps that are damped where they fail.

    Rows count by their distances, so the constraints' units do not matter; lengths are those of x / `steps.scales`.
    With `own_units` the violations count as they are instead, which matters where they cannot all vanish. After
    `solve`, `steps` holds J at the point, `c` the values, and `distance` the norm of the rows' distances.
    """

    def __init__(self, it: Iterate, steps: Polyhedron | None = None) -> None:
        self.steps = steps or polyhedron_for(it.J)
        self.lower, self.upper = it.region.lower.copy(), it.region.upper.copy()
        self.margins = np.zeros(it.m + it.n)  # By which `lower` and `upper` are relaxed.
        self.c, self.other_c, self.work = np.zeros((3, it.m))
        self.p, self.trial, self.zero = np.zeros((3, it.n))
        self.distance, self.damping = 0.0, 0.0

    def fix_working_set(self, it: Iterate, working_set: Vector) -> None:
        """Treat these constraints and bounds as equalities."""
        self.free_working_set(it)
        pick(working_set, self.lower, self.upper, self.lower, self.lower)
        pick(working_set, self.lower, self.upper, self.upper, self.upper)

    def free_working_set(self, it: Iterate) -> None:
        add_scaled(it.region.lower, -1.0, self.margins, self.lower)
        add_scaled(it.region.upper, 1.0, self.margins, self.upper)

    def violation(self, c: Vector, own_units: bool) -> float:
        outside = excess(c, self.lower[: c.size], self.upper[: c.size], self.work)
        return norm(outside if own_units else divide(outside, self.steps.lengths, outside))

    def length(self, p: Vector) -> float:
        return norm(divide(p, self.steps.scales, self.trial))

    @compiled_once
    def solve(self, it: Iterate, x: Vector, radius: float, max_steps: int, own_units: bool) -> None:
        """Move x. A step longer than `radius`, or than x, is taken only where the constraints prove nearly linear."""
        clip(x, self.lower[it.m :], self.upper[it.m :], x)
        self.damping = 0.0
        for count in range(max_steps + 1):
            self.steps.load(it.jacobian_at(x, self.c))
            self.distance, size = self.violation(self.c, False), self.length(x)
            is_over = count == max_steps or not self.distance > ROUNDING * size
            if is_over or not self.improve(it, x, max(radius, size), own_units):
                return

    def improve(self, it: Iterate, x: Vector, radius: float, own_units: bool) -> bool:
        steps, before = self.steps, self.violation(self.c, own_units)
        steps.centre(self.c, x, self.lower, self.upper)
        slope = before / self.distance  # Of the violation that is minimized.
        for _ in range(TRIALS):
            if self.damping == 0.0 and not own_units:
                p = steps.nearest(self.zero, self.p)
            else:
                p = steps.damped(max(LEAST_DAMPING, self.damping) * slope, own_units, self.p)
            linearized = add_scaled(self.c, 1.0, it.trial_J.times(p, self.other_c), self.other_c)
            promise = before - self.violation(linearized, own_units)
            needed = SUFFICIENT_GAIN if self.length(p) <= radius else LONG_STEP_GAIN
            is_unresolved = steps.contradictory and self.distance < steps.resolution * radius
            if not promise > (SUFFICIENT_GAIN if is_unresolved else STALLED) * before:
                return False
            trial = add_scaled(x, 1.0, p, self.trial)
            pick(steps.working_set[it.m :], self.lower[it.m :], self.upper[it.m :], trial, trial)
            gain = before - self.violation(it.constraints_at(trial, self.other_c), own_units)
            if gain >= needed * promise:
                clip(trial, self.lower[it.m :], self.upper[it.m :], x)
                if gain >= 0.5 * promise:
                    self.damping = self.damping / DAMPING_FACTOR if self.damping > LEAST_DAMPING else 0.0
                return True
            if self.distance <= NEAR_ROUNDING * self.length(x):
                return False
            self.damping = max(LEAST_DAMPING, DAMPING_FACTOR * self.damping)
        return False

    @compiled_once
    def restore(self, it: Iterate, x: Vector, radius: float, max_steps: int) -> None:
        """Make x feasible, on the fixed working set if that can be; failing that, a least-squares point."""
        for attempt in range(3):
            self.solve(it, x, radius, max_steps, attempt == 2)
            self.free_working_set(it)
            if self.distance <= NEAR_ROUNDING * self.length(x):
                break
