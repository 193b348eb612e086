"""The Newton algorithm of `auto`. The numbers of lines are those of its pseudocode in docs/auto.md."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, copy, fill, norm, norm_inf
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.newton import constants as const
from itsqp_exp.solvers.auto.newton.batch import Batch, initial_size
from itsqp_exp.solvers.auto.newton.gradient import NoCoupling
from itsqp_exp.solvers.auto.newton.model import QuadraticModel
from itsqp_exp.solvers.auto.newton.point import Point
from itsqp_exp.solvers.auto.newton.relaxation import Relaxation
from itsqp_exp.solvers.auto.newton.restoration import Restoration
from itsqp_exp.solvers.auto.newton.starts import StartingPoints
from itsqp_exp.solvers.auto.newton.termination import Termination
from itsqp_exp.solvers.iterate import Iterate

# Where the present batch is drawn: at x0, the first feasible point, a trial point, an end of a finite difference, or a
# point that seems to be the solution.
START, FIRST_POINT, TRIAL, DIFFERENCE, LAST_POINT = range(5)


class Newton(Record):
    """Trust-region SQP on feasible iterates. `here` is the accepted point, which is also `it.x`.

    A call of `step` draws one sample, so that the engine can count it and stop at any time. A stage that needs samples
    therefore calls `request` and returns, and `iterate` goes on when that batch is complete.
    """

    def __init__(self, it: Iterate, tol: float, confirmations: int, uses: Heuristics, u: Vector) -> None:
        self.here, self.trial, self.batch, self.uses = Point(it.m, it.n), Point(it.m, it.n), Batch(it.n), uses
        self.restoration = Restoration(it, uses)
        self.relaxation = Relaxation(self.restoration.margins)
        self.starts = StartingPoints(it.x, self.restoration.scales, uses)
        self.model = QuadraticModel(it, self.restoration.scales, NoCoupling(), uses)
        self.termination = Termination(it.n, tol, confirmations, uses)
        self.x0, self.work_m = it.x.copy(), np.zeros(it.m)
        self.u, self.alpha, self.beta, self.done = u, np.nan, np.nan, False  # The step, the radius and the sample size.
        self.request(START, it.x, 2)

    def request(self, purpose: int, x: Vector, size: int) -> None:
        self.purpose = purpose
        self.batch.begin(x, size)

    def step(self, it: Iterate) -> None:
        it.moved = False
        if self.batch.add(it.sample_at(self.batch.point, self.batch.g)):
            self.iterate(it)

    @compiled_once
    def iterate(self, it: Iterate) -> None:
        model = self.model
        if self.purpose == START:
            self.initialize(it)  # Line 1
            return
        if self.purpose == TRIAL:
            model.update_noise(it, self.batch)  # Line 2
            self.test_trial_point(it)  # Lines 3 to 6
        elif self.purpose == DIFFERENCE:
            if not self.add_difference(it):  # Line 8, until the Hessian is complete.
                return
        elif not self.start_from_batch(it):  # The end of line 1, or of line 10.
            return
        dimension = self.solve_subproblem(it)  # Line 7
        if model.differences_are_due(it, dimension) and self.begin_differences(it, dimension):  # Line 8
            return
        self.second_order_correction(it)  # Line 9
        model.test_significance(self.here.x, norm(model.g * it.x))  # Line 10
        self.alpha, self.beta, self.u = model.trust.radius, model.sample_size.size, model.step.s  # For the trace.
        if not self.test_termination(it, dimension):
            self.request(TRIAL, self.trial.x, model.next_sample_size(it, dimension))  # Line 11

    @compiled_once
    def test_trial_point(self, it: Iterate) -> None:
        model, batch, here, trial = self.model, self.batch, self.here, self.trial
        model.schedule.after_step()
        self.relaxation.adapt_homotopy(trial, batch.is_finite)
        if not batch.is_finite:
            self.recover_from_undefined(it)
            return
        gradient = model.compare(here, trial, batch.mean(), batch.count)  # Line 3
        model.update_hessian(trial.x, gradient)  # Line 4
        if self.accept_or_reject():  # Line 5
            model.add_to_average(trial, batch.mean(), batch.count)  # Line 6
            self.move(it)

    @compiled_once
    def finish(self, it: Iterate) -> None:
        """Line 12: use the last samples, take the step that the whole average supports, and restore feasibility."""
        model = self.model
        if model.noise.is_random:
            if self.purpose == TRIAL and self.batch.count > 0:
                self.test_trial_point(it)
            if model.test.is_consistent and not self.relaxation.is_homotopy() and self.uses.final_step:
                model.compute_last_step(it, self.here, self.relaxation)
                self.second_order_correction(it)
                self.move(it)
        self.restoration.finish(it)

    def effective_samples(self) -> float:
        return self.model.average.count

    # The stages, in the order of their lines.

    @compiled_once
    def initialize(self, it: Iterate) -> None:
        """Estimate the noise at x0, scale the variables, and find a feasible point."""
        batch, model, trial = self.batch, self.model, self.trial
        it.moved = True
        if not batch.is_finite:
            self.request(START, self.starts.recover_from_undefined(it), 2)
        elif batch.varies() and batch.count < initial_size(it.budget):
            batch.extend(initial_size(it.budget))
        else:
            model.initialize(it, batch)
            copy(it.x, self.x0)
            self.starts.push_off_bounds(it)
            self.restoration.find_feasible(it, self.starts, trial)
            self.here.assign(trial)
            if trial.is_infeasible() and self.uses.jacobian_scaling:  # Restoration crawls if the scales are wrong.
                earlier = model.scaling.typical.copy()
                model.scaling.guess_from_jacobian(it, trial.x, trial.J, model.noise.deviation)
                if not self.restoration.restore_further(it, trial):
                    model.scaling.restore_guess(it, earlier, model.noise.deviation)
            self.request(FIRST_POINT, trial.x, 2 if model.noise.is_random else 1)

    @compiled_once
    def start_from_batch(self, it: Iterate) -> bool:
        """At the first feasible point, or at one that seemed the last. True if a step is to follow."""
        batch, model = self.batch, self.model
        model.update_noise(it, batch)
        if batch.is_finite:
            model.restart_average(self.trial, batch.mean(), batch.count)
            self.move(it)
        if self.purpose == LAST_POINT:
            self.done = not model.noise.is_random
            return not self.done
        self.termination.begin(model.average.g)
        if not batch.is_finite:
            self.begin_homotopy(it)
        return batch.is_finite

    def begin_homotopy(self, it: Iterate) -> None:
        """Go back to x0. If the gradient is not finite there either, the run has diverged."""
        if self.relaxation.is_homotopy() or not self.uses.homotopy:
            fill(np.nan, it.x)
            it.moved = True
        self.relaxation.begin_homotopy()
        self.restoration.evaluate(it, self.x0, self.trial)
        self.request(FIRST_POINT, self.trial.x, 2)

    def recover_from_undefined(self, it: Iterate) -> None:
        """After a trial point where the gradient is not finite. Of the possible causes, one is dealt with."""
        model, length = self.model, self.model.step.length
        is_homotopy_step = self.relaxation.is_homotopy() and const.HOMOTOPY_RADIUS * self.here.distance > length
        if not (model.rescale_from_undefined(it, self.here, self.batch) or is_homotopy_step):
            model.trust.shrink_from_undefined(length)

    def accept_or_reject(self) -> bool:
        """From an infeasible point, also a step that only lowers the violation."""
        model, here, radius = self.model, self.here, self.model.trust.radius
        if model.accept_or_reject():
            return True
        is_nearer = here.is_infeasible() and self.trial.violation < const.LOWER_VIOLATION * here.violation
        if is_nearer and self.uses.feasibility_steps and self.relaxation.is_homotopy():
            model.trust.set(radius)
        return is_nearer and self.uses.feasibility_steps

    def move(self, it: Iterate) -> None:
        self.here.assign(self.trial)
        it.x, it.moved = self.here.x, True
        if self.model.noise.is_random:
            self.model.scaling.grow(it.x)
        self.model.rescale(it, it.x)

    @compiled_once
    def solve_subproblem(self, it: Iterate) -> int:
        """If the step stalls, relax degenerate rows or reset B, and solve again. Returns the null space's dimension."""
        model, here, relaxation = self.model, self.here, self.relaxation
        if relaxation.is_homotopy():
            relaxation.advance_homotopy(it, here.c)
            self.restoration.update_distance(it, here)
        weight = model.uncertainty_weight()
        model.compute_step(it, here, relaxation, weight)
        is_stalled = model.is_stalled(here)
        is_degenerate = (is_stalled or model.trust.radius < const.STALLED_RADIUS) and self.relax_degenerate_rows(it)
        if is_degenerate or (is_stalled and model.has_blown_up()):
            model.reset_hessian(is_degenerate)
            model.compute_step(it, here, relaxation, weight)
        return it.n if relaxation.is_homotopy() else model.null_space.dimension

    def relax_degenerate_rows(self, it: Iterate) -> bool:
        model = self.model
        if it.m == 0 or self.relaxation.is_homotopy() or not self.uses.constraint_relaxation:
            return False
        sizes = self.restoration.row_sizes(it, self.here, self.starts)
        found = self.relaxation.relax_degenerate_rows(model.step.y, sizes, norm(model.g * model.scales))
        if found:
            self.restoration.update_distance(it, self.here)
        return found

    @compiled_once
    def begin_differences(self, it: Iterate, dimension: int) -> bool:
        model, working_set = self.model, self.model.step.working_set.copy()
        if self.relaxation.is_homotopy():  # Steps then cross the constraints, and need the curvature there.
            fill(0.0, working_set[: it.m])
        has_begun = model.begin_differences(it, self.here.x, self.here, working_set, dimension)
        if has_begun:
            self.request(DIFFERENCE, model.differences.point(), model.differences.batch_size)
        return has_begun

    @compiled_once
    def add_difference(self, it: Iterate) -> bool:
        """True once the Hessian is complete."""
        model, differences, g = self.model, self.model.differences, self.batch.mean()
        if norm_inf(model.step.y) > 0.0:
            J = it.jacobian_at(self.batch.point, self.work_m)
            add_scaled(g, 1.0, J.transpose_times(model.step.y, np.empty(it.n)), g)
        differences.add(it, g)
        if not differences.is_complete():
            self.request(DIFFERENCE, differences.point(), differences.batch_size)
            return False
        model.end_differences(it)
        return True

    @compiled_once
    def second_order_correction(self, it: Iterate) -> None:
        """Set the trial point. The radius shrinks until the step can be moved back onto the constraints."""
        model, here, step = self.model, self.here, self.model.step
        for _ in range(const.CORRECTION_CUTS):
            if not np.isfinite(step.length):
                break
            if self.restoration.correct(it, here, step.endpoint(it, here.x), step.working_set, step.length, self.trial):
                return
            radius = model.trust.radius
            model.trust.shrink(const.CORRECTION_CUT * min(radius, step.length), False)
            if not model.trust.radius < radius:
                break
            model.solve(it, here, self.relaxation)
        self.trial.assign(here)
        step.set_to_zero()

    def test_termination(self, it: Iterate, dimension: int) -> bool:
        """True at a stationary point without noise, where it requests samples to check that. It also tests `tol`."""
        model, termination = self.model, self.termination
        termination.after_step(model.step.length)
        if model.noise.is_random or model.is_significant or model.follows_curvature or self.relaxation.is_homotopy():
            self.done = termination.tol > 0.0 and self.meets_tolerance(it)
            return False
        is_affordable = model.schedule.can_afford(it, model.difference_cost(dimension))
        if not (termination.wants_curvature_check() and is_affordable and self.begin_differences(it, dimension)):
            self.request(LAST_POINT, self.trial.x, termination.confirming_samples(model.average.g, model.null_space))
        return True

    @compiled_once
    def meets_tolerance(self, it: Iterate) -> bool:
        model, count = self.model, self.model.average.count
        is_within_noise = model.noise.is_random and model.test.is_consistent and not model.is_significant
        if not is_within_noise or count < const.LEAST_AVERAGED or self.relaxation.is_homotopy():
            return False
        deviations, unmeasured = model.subproblem.step_deviations(model.hessian, model.noise.count())
        is_measured = unmeasured <= const.UNMEASURED_SHARE
        return is_measured and self.termination.meets_tolerance(
            it.x, model.step.s, model.scales, deviations / np.sqrt(count)
        )
