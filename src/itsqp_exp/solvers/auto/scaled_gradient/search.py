"""Projected stochastic gradient steps with momentum, in learned units: what to sample next, and whether to go there."""

import numpy as np

from itsqp_exp.linalg.qp.choice import polyhedron_for
from itsqp_exp.linalg.vectors import add_scaled, copy, dot, draw_normal, fill, multiply, norm, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.scaled_gradient.momentum import Momentum
from itsqp_exp.solvers.auto.scaled_gradient.stopping import Certainty, Stillness
from itsqp_exp.solvers.auto.scaled_gradient.units import Survey
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.averaging import window_starts
from itsqp_exp.solvers.shared.feasibility import BOUND_PUSH, NEAR_ROUNDING, Feasibility, off_bounds
from itsqp_exp.solvers.shared.limited_average import LimitedAverage
from itsqp_exp.solvers.shared.restoration import CURVATURE, PULL_BACK_STEPS
from itsqp_exp.solvers.shared.step_sizes import StepSizes

NEW_UNITS = 0.3  # Units are taken over once the logarithm of one has changed by this much.
NUDGE = 1e-6  # The start moves at random by this share of itself, which takes it off a maximum or a saddle.
# Up to this many normal steps follow a step that ends further from the constraints than this share of its length.
RESTORING_STEPS, SLACK = 2, 0.01
ROUNDING = 1e-14  # The share of a step, or of x, by which it may miss a limit.
# Where a function is not finite, the step is cut to this share, at most this many times.
RETREAT, MAX_RETREATS = 0.25, 30
# So it is, a few times, where the gradient is this many times the largest of late. One such would ruin the step size.
WALL, WALL_MEMORY, WALL_RETREATS = 30.0, 0.99, 4


class DiagonalSearch(Record):
    """A step samples the gradient at a trial point, and x moves there only if all is finite. `g` is that at x."""

    def __init__(
        self, it: Iterate, sizes: StepSizes, learns: bool, averaging: str, tol: float, u: Vector, v: Vector
    ) -> None:
        self.survey, self.momentum = Survey(it, learns), Momentum(it, sizes, u)
        self.feasibility = Feasibility(it, polyhedron_for(it.J, it.has_limits))
        self.average = LimitedAverage(it, window_starts(averaging), self.feasibility)
        self.stillness, self.certainty = Stillness(), Certainty(it.n, tol)
        self.units, self.v, self.may_average = self.momentum.units, v, averaging != "none"
        self.g, self.trial_g, self.trial, self.work = np.zeros((4, it.n))
        self.has_gradient, self.has_begun, self.retreats, self.steepest = False, False, 0, 0.0
        self.is_new_ground = False  # Whether the trial point is on a new limit, or has been bent.
        self.alpha, self.beta, self.done = np.nan, np.nan, False
        it.x = np.where((it.x == it.x_lower) | (it.x == it.x_upper), off_bounds(it, BOUND_PUSH), it.x)
        copy(it.x, self.trial)

    def step(self, it: Iterate) -> None:
        if self.has_gradient and self.retreats == 0:
            if self.survey.is_due(it):
                it.moved = False
                if self.survey.sample(it):
                    self.take_units(it)
                return
            if self.has_begun:
                self.plan_step(it)
            else:
                self.plan_start(it)
        self.visit_trial(it)

    @compiled_once
    def take_units(self, it: Iterate) -> None:
        survey, steps = self.survey, self.momentum.tangents.steps
        if np.abs(np.log(survey.units / self.units)).max() > NEW_UNITS:
            self.momentum.rescale(survey.units)
            self.feasibility.steps.scales = survey.units
        time = self.momentum.find_face(it, self.g)
        scaled(1.0 / time, steps.y[: it.m], survey.y)
        survey.row_lengths = steps.lengths

    @compiled_once
    def plan_start(self, it: Iterate) -> None:
        """The trial point is a feasible one near the start."""
        nudge = np.where(it.x == 0.0, self.units, it.x) * draw_normal(it.rng, self.work)
        add_scaled(it.x, NUDGE, nudge, self.trial)
        self.feasibility.restore(it, self.trial, 1.0, PULL_BACK_STEPS)
        self.alpha, self.has_begun, self.is_new_ground = 1.0, True, True

    @compiled_once
    def plan_step(self, it: Iterate) -> None:
        momentum = self.momentum
        if momentum.count == 0:
            momentum.begin(it, self.g, self.survey.curvature)
        self.average.add(it.x, self.g, it.k)
        d = momentum.propose(it, self.g, self.average.noise.variance / it.n)
        it.region.snap(add_scaled(it.x, 1.0, multiply(d, self.units, self.work), self.trial), it.x, ROUNDING)
        self.alpha, self.beta, self.is_new_ground = 1.0, momentum.beta, momentum.has_arrived
        if it.m == 0 or not np.isfinite(momentum.length):
            return
        share = 1.0
        for _ in range(MAX_RETREATS):
            if self.bend(it, share * momentum.length):
                break
            share *= RETREAT
            add_scaled(it.x, share, multiply(d, self.units, self.work), self.trial)
            momentum.tangents.release()
        self.alpha *= share

    @compiled_once
    def bend(self, it: Iterate, length: float) -> bool:
        """Bring the trial point back to the constraints, after a step of this length. False if that fails.

        `alpha` becomes the share of the step that their curvature would have allowed.
        """
        f, size = self.feasibility, self.momentum.size
        f.steps.lengths = self.momentum.tangents.steps.lengths
        before, after = f.violation(it.c, False), f.violation(it.constraints_at(self.trial, f.c), False)
        fill(0.0, self.v)
        if after <= SLACK * length + ROUNDING * size:
            return True
        copy(self.trial, self.v)
        f.restore(it, self.trial, size, RESTORING_STEPS)
        correction = f.length(add_scaled(self.trial, -1.0, self.v, self.v))
        drift = max(after - before, correction if before <= CURVATURE * length else 0.0)
        self.is_new_ground = True
        allowed = CURVATURE * length + NEAR_ROUNDING * size
        f.steps.lengths = self.momentum.tangents.steps.lengths
        if not f.violation(f.c, False) <= before + allowed:
            return False
        self.alpha = max(0.5, allowed / drift) if drift > allowed else 1.0
        return True

    @compiled_once
    def visit_trial(self, it: Iterate) -> None:
        if self.retreats > MAX_RETREATS or not np.isfinite(dot(self.trial, self.trial)):
            fill(np.nan, it.x)
            return
        g = it.sample_at(self.trial, self.trial_g)
        slope = norm(multiply(g, self.units, self.work))
        is_wall = slope > WALL * self.steepest and self.momentum.count > 0 and self.retreats < WALL_RETREATS
        if not is_wall and np.isfinite(slope + self.constraint_sizes(it)):
            self.steepest = max(slope, WALL_MEMORY * self.steepest)
            if self.momentum.count > 0:
                self.momentum.after_step(self.alpha)
                self.done = self.may_stop(it)
            it.x, self.g, self.has_gradient, self.retreats = self.trial, g, True, 0
            return
        self.momentum.tangents.open_bounds(it, self.trial, g)
        self.momentum.tangents.release()
        add_scaled(it.x, RETREAT, add_scaled(self.trial, -1.0, it.x, self.trial), self.trial)
        self.alpha, self.retreats, it.moved = RETREAT * self.alpha, self.retreats + 1, False
        self.is_new_ground = True

    def constraint_sizes(self, it: Iterate) -> float:
        """Finite if c and J are at the trial point. After a plain step along a face, `bend`'s look at c must do."""
        if it.m == 0 or not self.is_new_ground:
            return 0.0
        c = self.feasibility.c
        J = it.jacobian_at(self.trial, c)
        return norm(c) + norm(J.times(self.units, self.feasibility.other_c))

    def may_stop(self, it: Iterate) -> bool:
        f, momentum = self.feasibility, self.momentum
        if self.certainty.tol > 0.0 and self.certainty.add(it.x, self.g, momentum.u, momentum.noise.variance):
            return True
        change = multiply(add_scaled(self.trial_g, -1.0, self.g, self.work), self.units, self.work)
        unrest = max(norm(momentum.u), momentum.user_metric.gain * norm(change))
        moved = f.length(add_scaled(self.trial, -1.0, it.x, self.work))
        return self.stillness.is_reached(moved, f.length(it.x), unrest, norm(momentum.descent))

    def finish(self, it: Iterate) -> None:
        certainty = self.certainty
        if certainty.is_reached:
            self.average.finish_at(it, certainty.x, certainty.g, certainty.count)
        else:
            self.average.finish(it, self.may_average and not self.done)

    def effective_samples(self) -> float:
        return self.average.sums.chosen
