"""The scaled gradient algorithm of `auto`. The numbers of lines are those of its pseudocode in docs/auto.md."""

import numpy as np

from itsqp_exp.linalg.qp.choice import polyhedron_for
from itsqp_exp.linalg.vectors import add_scaled, copy, dot, draw_normal, fill, multiply, norm
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.scaled_gradient import constants as const
from itsqp_exp.solvers.auto.scaled_gradient.equilibration import Equilibration
from itsqp_exp.solvers.auto.scaled_gradient.momentum import Momentum
from itsqp_exp.solvers.auto.scaled_gradient.termination import RandomScalingTest, StationarityTest
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.averaging.inequalities import InequalityAverage
from itsqp_exp.solvers.shared.bound_push import BOUND_PUSH, off_bounds
from itsqp_exp.solvers.shared.damped_newton import ALLOWED_DRIFT, RESTORATION_STEPS
from itsqp_exp.solvers.shared.levenberg_marquardt import NEAR_ROUNDING, LevenbergMarquardt
from itsqp_exp.solvers.shared.step_sizes import StepSizes


class ScaledGradient(Record):
    """A call of `step` draws one sample: for the scaling, or at the trial point. `g` is the gradient at x."""

    def __init__(
        self, it: Iterate, sizes: StepSizes, learns_scales: bool, averaging: str, tol: float, uses: Heuristics,
        u: Vector, v: Vector,
    ) -> None:  # fmt: skip
        self.equilibration, self.momentum = Equilibration(it, learns_scales, uses), Momentum(it, sizes, uses, u)
        self.restoration = LevenbergMarquardt(it, polyhedron_for(it.J, it.has_limits))
        self.average = InequalityAverage(it, averaging, self.restoration)
        self.stationarity, self.intervals = StationarityTest(), RandomScalingTest(it.n, tol)
        self.scales, self.uses, self.v = self.momentum.scales, uses, v
        self.g, self.trial_g, self.trial, self.work = np.zeros((4, it.n))
        self.has_gradient, self.has_begun, self.backtracks, self.largest_gradient = False, False, 0, 0.0
        self.needs_check = False  # Whether c and J may be undefined at the trial point.
        self.alpha, self.beta, self.done = np.nan, np.nan, False
        if uses.bound_push:
            it.x = np.where((it.x == it.x_lower) | (it.x == it.x_upper), off_bounds(it, BOUND_PUSH), it.x)
        copy(it.x, self.trial)

    def step(self, it: Iterate) -> None:
        if self.has_gradient and self.backtracks == 0:
            if self.equilibration.is_due(it):
                self.update_scaling(it)  # Line 1
                return
            if self.has_begun:
                d = self.tangential_step(it)  # Lines 2 and 3
                self.second_order_correction(it, d)  # Line 4
            else:
                self.find_feasible_start(it)
        self.test_trial_point(it)  # Lines 5 and 6

    def finish(self, it: Iterate) -> None:
        """Line 7."""
        intervals = self.intervals
        if intervals.is_met:
            self.average.finish_at(it, intervals.x, intervals.g, intervals.count)
        elif self.done:
            self.average.finish_at(it, it.x, self.average.last_g, 1)
        else:
            self.average.finish(it)

    def effective_samples(self) -> float:
        return self.average.chosen

    # The stages, in the order of their lines.

    @compiled_once
    def update_scaling(self, it: Iterate) -> None:
        it.moved = False
        equilibration, momentum = self.equilibration, self.momentum
        if not equilibration.add_sample(it):
            return
        if np.abs(np.log(equilibration.scales / self.scales)).max() > const.RESCALING:
            momentum.rescale(equilibration.scales)
            copy(equilibration.scales, self.restoration.steps.scales)
        equilibration.set_multipliers(momentum.multipliers(it, self.g), momentum.row_lengths())

    @compiled_once
    def find_feasible_start(self, it: Iterate) -> None:
        direction = np.where(it.x == 0.0, self.scales, it.x) * draw_normal(it.rng, self.work)
        add_scaled(it.x, const.PERTURBATION if self.uses.perturbed_start else 0.0, direction, self.trial)
        self.restoration.solve(it, self.trial, 1.0, RESTORATION_STEPS, False)
        self.alpha, self.has_begun, self.needs_check = 1.0, True, True

    @compiled_once
    def tangential_step(self, it: Iterate) -> Vector:
        """Returns it in scaled variables, and sets the trial point."""
        momentum = self.momentum
        if momentum.count == 0:
            momentum.begin(it, self.g, self.equilibration.curvature)
        self.average.add(it, it.x, self.g, it.k)
        d = momentum.compute(it, self.g, self.average.noise.variance / it.n)
        it.region.snap(add_scaled(it.x, 1.0, multiply(d, self.scales, self.work), self.trial), it.x, const.ROUNDING)
        self.alpha, self.beta, self.needs_check = 1.0, momentum.beta, momentum.reaches_constraint
        return d

    @compiled_once
    def second_order_correction(self, it: Iterate, d: Vector) -> None:
        """The step is cut until its end can be moved back onto the constraints."""
        if it.m == 0 or not np.isfinite(self.momentum.length):
            return
        share = 1.0
        for _ in range(const.MAX_BACKTRACKS):
            if self.correct(it, share * self.momentum.length):
                break
            share *= const.BACKTRACK
            add_scaled(it.x, share, multiply(d, self.scales, self.work), self.trial)
            self.momentum.cone.forget_multipliers()
        self.alpha = share

    def correct(self, it: Iterate, length: float) -> bool:
        """After a step of this length. False if its end stays off the constraints."""
        solver, size = self.restoration, self.momentum.size
        copy(self.momentum.row_lengths(), solver.steps.lengths)
        before, after = solver.violation(it.c, False), solver.violation(it.constraints_at(self.trial, solver.c), False)
        fill(0.0, self.v)
        if after <= const.UNCORRECTED_DRIFT * length + const.ROUNDING * size:
            return True
        copy(self.trial, self.v)
        solver.solve(it, self.trial, size, const.CORRECTION_STEPS, False)
        add_scaled(self.trial, -1.0, self.v, self.v)
        self.needs_check, allowed = True, ALLOWED_DRIFT * length + NEAR_ROUNDING * size
        copy(self.momentum.row_lengths(), solver.steps.lengths)
        return solver.violation(solver.c, False) <= before + allowed

    @compiled_once
    def test_trial_point(self, it: Iterate) -> None:
        """Move there if all is finite and the gradient has not jumped; else backtrack."""
        if self.backtracks > const.MAX_BACKTRACKS or not np.isfinite(dot(self.trial, self.trial)):
            fill(np.nan, it.x)
            return
        g, has_stepped = it.sample_at(self.trial, self.trial_g), self.momentum.count > 0
        slope = norm(multiply(g, self.scales, self.work))
        may_jump = has_stepped and self.backtracks < const.JUMP_BACKTRACKS and self.uses.gradient_jump_test
        if (may_jump and slope > const.GRADIENT_JUMP * self.largest_gradient) or not self.is_defined(it, slope):
            self.backtrack(it)
            return
        self.largest_gradient = max(slope, const.GRADIENT_MEMORY * self.largest_gradient)
        if has_stepped:
            self.momentum.after_step(self.alpha)
            self.done = self.may_stop(it)
        it.x, self.g, self.has_gradient, self.backtracks = self.trial, g, True, 0

    def is_defined(self, it: Iterate, slope: float) -> bool:
        """At the trial point. After a plain step within a working set, the value of c from `correct` must do."""
        if it.m > 0 and self.needs_check:
            c = self.restoration.c
            J = it.jacobian_at(self.trial, c)
            slope += norm(c) + norm(J.times(self.scales, self.restoration.other_c))
        return bool(np.isfinite(slope))

    def backtrack(self, it: Iterate) -> None:
        self.momentum.cone.forget_multipliers()
        add_scaled(it.x, const.BACKTRACK, add_scaled(self.trial, -1.0, it.x, self.trial), self.trial)
        self.alpha, self.backtracks = const.BACKTRACK * self.alpha, self.backtracks + 1
        self.needs_check, it.moved = True, False

    def may_stop(self, it: Iterate) -> bool:
        solver, momentum = self.restoration, self.momentum
        if self.intervals.tol > 0.0 and self.intervals.add(it.x, self.g, momentum.u, momentum.noise.variance):
            return True
        change = multiply(add_scaled(self.trial_g, -1.0, self.g, self.work), self.scales, self.work)
        residual = max(norm(momentum.u), momentum.hessian.gain * norm(change))
        moved = solver.length(add_scaled(self.trial, -1.0, it.x, self.work))
        return self.stationarity.add(moved, solver.length(it.x), residual, norm(momentum.descent))
