"""The Newton algorithm for sampled constraints. The numbers of lines are those of its pseudocode in docs/auto.md."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, copy, fill, norm, norm_inf
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.newton.batch import Batch, initial_size
from itsqp_exp.solvers.auto.newton.constants import CORRECTION_CUT, LONGEST_CORRECTION, MIN_NOISY_RADIUS
from itsqp_exp.solvers.auto.newton.model import QuadraticModel
from itsqp_exp.solvers.auto.newton.point import Point
from itsqp_exp.solvers.auto.newton.relaxation import Relaxation
from itsqp_exp.solvers.auto.newton.starts import StartingPoints
from itsqp_exp.solvers.auto.sampled_newton import constants as const
from itsqp_exp.solvers.auto.sampled_newton.constraint_batch import ConstraintBatch
from itsqp_exp.solvers.auto.sampled_newton.coupling import Coupling
from itsqp_exp.solvers.auto.sampled_newton.feasibility import FeasibilityPhase
from itsqp_exp.solvers.auto.sampled_newton.kalman import KalmanFilter
from itsqp_exp.solvers.auto.sampled_newton.normal_step import NormalStep
from itsqp_exp.solvers.iterate import Iterate

# Where the present batch is drawn: at x0, in the feasibility phase, at its end, at a trial point (its first samples,
# and the rest), at an end of a finite difference, or in the final phase.
START, FEASIBILITY, FIRST_POINT, SCREENING, TRIAL, DIFFERENCE, FINAL = range(7)


class SampledNewton(Record):
    """As in `Newton`, a call of `step` draws one sample, here of both the gradient and the constraints.

    A batch holds g + J'y with the multipliers from before it, so its variance is the whole noise and its mean has no
    bias. `estimate` is at the accepted point, `it.x`, and `here` is that point after its normal step.
    """

    def __init__(self, it: Iterate, uses: Heuristics, u: Vector) -> None:
        it.draws_constraints = False
        m, n, self.uses, self.scales = it.m, it.n, uses, np.ones(it.n)
        self.here, self.trial, self.batch, self.constraints = Point(m, n), Point(m, n), Batch(n), ConstraintBatch(m, n)
        self.model = QuadraticModel(it, self.scales, Coupling(n, uses.hessian_coupling), uses)
        self.starts, self.no_relaxation = StartingPoints(it.x, self.scales, uses), Relaxation(np.zeros(m))
        self.normal, self.feasibility = NormalStep(it, self.scales, uses), FeasibilityPhase(it, self.starts, uses)
        # At the accepted point, along a trial point's corrections, and with the present batch.
        self.estimate, self.trial_estimate, self.with_batch = (KalmanFilter(m, n, uses) for _ in range(3))
        self.y, self.working_set, self.work = np.zeros(m), np.zeros(m + n), np.zeros(n)
        self.trial_size, self.corrections, self.corrected_length = 0, 0, 0.0  # Of the present trial point.
        self.gap, self.is_infeasible, self.next_restoration = 0.0, False, 0  # Of the accepted point.
        self.u, self.alpha, self.beta, self.done = u, np.nan, np.nan, False  # The step, the radius and the sample size.
        self.request(START, it.x, 2)

    def request(self, purpose: int, x: Vector, size: int) -> None:
        self.purpose = purpose
        self.batch.begin(x, size)
        self.constraints.begin(x)
        copy(self.model.step.y, self.y)

    def step(self, it: Iterate) -> None:
        it.moved = False
        batch, constraints = self.batch, self.constraints
        it.draw_constraints()
        J = it.jacobian_at(batch.point, constraints.c)
        needs_gradient = self.purpose != FEASIBILITY and self.purpose != FINAL
        g = it.sample_at(batch.point, batch.g) if needs_gradient else fill(0.0, batch.g)
        add_scaled(g, 1.0, J.transpose_times(self.y, self.work), g)
        g[0] += 0.0 * norm_inf(constraints.c)  # So that a value which is not finite spoils the batch.
        constraints.add(J)
        if batch.add(g):
            self.iterate(it)
        self.done = self.done or it.constraint_samples >= it.budget

    @compiled_once
    def iterate(self, it: Iterate) -> None:
        model = self.model
        self.constraints.take_means()
        if not self.take_batch(it):  # Lines 1 to 6
            return
        if it.budget - it.k <= self.final_samples(it):
            self.request_final_batch(it)  # Line 12
            return
        if self.is_infeasible and it.k > self.next_restoration and self.uses.repeated_restoration:
            self.resume_feasibility_phase(it)  # Back to line 1
            return
        dimension = self.solve_subproblem(it)  # Line 7
        if model.differences_are_due(it, dimension) and self.begin_differences(it, dimension):  # Line 8
            return
        model.test_significance(self.here.x, 0.0)  # Line 9
        self.alpha, self.beta, self.u = model.trust.radius, model.sample_size.size, model.step.s  # For the trace.
        self.request_trial_point(it, model.next_sample_size(it, dimension))  # Line 10

    def take_batch(self, it: Iterate) -> bool:
        """True if a new step is to follow."""
        if self.purpose == START:
            self.initialize(it)  # Line 1
        elif self.purpose == FEASIBILITY:
            self.advance_feasibility_phase(it)  # Line 1
        elif self.purpose == FIRST_POINT:
            return self.start_from_batch(it)  # Line 1
        elif self.purpose == DIFFERENCE:
            return self.add_difference(it)  # Line 8
        elif self.purpose == FINAL:
            self.advance_final_phase(it)  # Line 12
        elif self.purpose == SCREENING and self.is_off_constraints(it):
            return not self.correct_trial_point(it)  # Line 11
        else:
            self.purpose = TRIAL
            self.batch.extend(self.trial_size)
            if self.batch.is_complete():
                self.test_trial_point(it)
                return True
        return False

    @compiled_once
    def test_trial_point(self, it: Iterate) -> None:
        model, batch, trial = self.model, self.batch, self.trial
        self.read_batch(it)  # Line 2
        model.schedule.after_step()
        if not batch.is_finite:
            if not model.rescale_from_undefined(it, self.here, batch):
                model.trust.shrink_from_undefined(model.step.length)
            return
        gradient = model.compare(self.here, trial, batch.mean(), batch.count)  # Line 3
        model.update_hessian(trial.x, gradient)  # Line 4
        if model.accept_or_reject():  # Line 5
            model.add_to_average(trial, batch.mean(), batch.count)  # Line 6
            self.move(it)
        else:
            self.stay(it)

    def finish(self, it: Iterate) -> None:
        if self.model.average.count > 0.0:
            it.x = self.trial.x if self.purpose == FINAL else self.here.x

    def effective_samples(self) -> float:
        return self.model.average.count

    def effective_constraint_samples(self) -> float:
        """Of the least known among the noisy values that are nearly active."""
        return 1.0 / max(1e-300, norm_inf(self.estimate.c_share * self.normal.is_near * np.sign(self.normal.errors)))

    # The stages, in the order of their lines.

    @compiled_once
    def initialize(self, it: Iterate) -> None:
        it.moved = True
        if not self.batch.is_finite:
            self.request(START, self.starts.recover_from_undefined(it), 2)
        elif self.batch.count < initial_size(it.budget):
            self.batch.extend(initial_size(it.budget))
        else:
            self.model.initialize(it, self.batch)
            self.feasibility.begin(it, self.estimate)
            self.request(FEASIBILITY, self.feasibility.point, self.feasibility.batch_size)

    def resume_feasibility_phase(self, it: Iterate) -> None:
        self.normal.fix_working_set(it, fill(0.0, self.working_set))
        self.feasibility.resume(it, self.estimate)
        self.request(FEASIBILITY, self.feasibility.point, self.feasibility.batch_size)

    @compiled_once
    def advance_feasibility_phase(self, it: Iterate) -> None:
        phase, estimate, attempts = self.feasibility, self.estimate, self.feasibility.attempts
        is_over = phase.advance(it, self.constraints, self.batch.is_finite, estimate, self.normal)
        if phase.attempts > attempts and self.uses.scale_growth_at_restart:
            self.model.scaling.grow_to_largest(phase.x0)
        if estimate.has_estimate():
            it.x, it.moved = estimate.x, True
        self.model.rescale(it, it.x)
        if is_over:
            pause = self.normal.is_violated * int(const.RESTORATION_PAUSE * it.budget)
            self.next_restoration = it.k + (it.k - phase.began) + pause
            self.trial_estimate.assign(estimate)
            self.request(FIRST_POINT, it.x, 2 * phase.batch_size)
        else:
            self.request(FEASIBILITY, phase.point, phase.batch_size)

    @compiled_once
    def start_from_batch(self, it: Iterate) -> bool:
        self.read_batch(it)
        if not self.batch.is_finite:
            self.estimate.clear()
            self.trial_estimate.clear()
            self.request(FIRST_POINT, self.starts.recover_from_undefined(it), 2)
            return False
        fill(0.0, self.model.step.working_set)
        self.model.restart_average(self.trial, self.batch.mean(), self.batch.count)
        self.move(it)
        return True

    def read_batch(self, it: Iterate) -> None:
        """Take the noise from g + J'y, and then leave the mean of g in the batch, and that of J in `trial`."""
        self.model.update_noise(it, self.batch)
        self.batch.subtract_rows(self.constraints.J, self.y)
        self.trial.x, self.trial.J = self.constraints.x, self.constraints.J

    @compiled_once
    def move(self, it: Iterate) -> None:
        self.trial_estimate.move_to(self.constraints, self.scales)
        self.estimate.assign(self.trial_estimate)
        it.x, it.moved = self.estimate.x, True
        self.model.scaling.grow(it.x)
        self.model.rescale(it, it.x)
        copy(self.model.step.working_set, self.working_set)
        self.take_normal_step(it)

    def stay(self, it: Iterate) -> None:
        self.estimate.stay(self.constraints, self.scales)
        self.take_normal_step(it)

    @compiled_once
    def take_normal_step(self, it: Iterate) -> None:
        """From the accepted point to `here`."""
        normal, trust = self.normal, self.model.trust
        normal.fix_working_set(it, self.working_set)
        normal.compute(self.estimate, 0.0, max(const.NORMAL_RADIUS, trust.radius))
        normal.write_end(self.here)
        self.gap = min(const.NORMAL_RADIUS, normal.gap())
        self.is_infeasible = normal.is_violated and normal.gap() > const.NORMAL_RADIUS
        trust.set(max(trust.radius, const.LEAST_RADIUS, self.gap))

    @compiled_once
    def solve_subproblem(self, it: Iterate) -> int:
        """Returns the number of directions that steps can take."""
        model, weight = self.model, self.model.uncertainty_weight()
        model.compute_step(it, self.here, self.no_relaxation, weight)
        if model.is_stalled(self.here) and model.has_blown_up():
            model.reset_hessian(False)
            model.compute_step(it, self.here, self.no_relaxation, weight)
        if self.uses.least_noisy_multipliers:
            self.normal.rank.least_noisy_multipliers(model.step.y, norm(model.average.g * self.scales))
        return model.null_space.dimension

    @compiled_once
    def begin_differences(self, it: Iterate, dimension: int) -> bool:
        """Around the accepted point, where the gradient has been sampled. They wait until the noise of J'y is known."""
        model = self.model
        for i in range(0 if model.noise.is_random else it.m):
            if model.step.y[i] != 0.0 and self.estimate.row_variance(i, self.scales) > 0.0:
                return False
        has_begun = model.begin_differences(it, self.estimate.x, self.here, model.step.working_set, dimension)
        if has_begun:
            self.request(DIFFERENCE, model.differences.point(), model.differences.batch_size)
        return has_begun

    def add_difference(self, it: Iterate) -> bool:
        """True once the Hessian is complete."""
        differences = self.model.differences
        differences.add(it, self.batch.mean())
        if differences.is_complete():
            self.model.end_differences(it)
        else:
            self.request(DIFFERENCE, differences.point(), differences.batch_size)
        return differences.is_complete()

    def request_trial_point(self, it: Iterate, size: int) -> None:
        size = max(2, size, int(const.LEAST_BATCH_SHARE * it.k) if self.uses.min_batch_for_constraints else 0)
        self.trial_size = min(size, max(2, it.budget - it.k - self.final_samples(it)))
        self.corrections, self.corrected_length = 0, 0.0
        self.trial_estimate.assign(self.estimate)
        self.request(SCREENING, self.endpoint(it), max(2, self.trial_size // const.SCREENING_SHARE))

    def endpoint(self, it: Iterate) -> Vector:
        if not np.isfinite(self.model.step.length):
            self.model.step.set_to_zero()
        return it.region.inside(self.model.step.endpoint(it, self.here.x))

    @compiled_once
    def is_off_constraints(self, it: Iterate) -> bool:
        """By the trial point's first samples. If so, `normal` holds its second-order correction."""
        normal, length = self.normal, self.model.step.length
        if not self.batch.is_finite:
            return False
        self.with_batch.assign(self.trial_estimate)
        self.with_batch.move_to(self.constraints, self.scales)
        normal.fix_working_set(it, self.model.step.working_set)
        normal.measure(self.with_batch)
        if not (normal.is_violated and self.uses.screening):
            return False
        normal.compute(self.with_batch, 0.0, max(const.NORMAL_RADIUS, length))
        if not normal.gap() > const.ALLOWED_DRIFT * length + self.gap:
            return False
        # Where so short a step cannot be corrected, the estimates are at fault, and they need the whole batch.
        return self.can_correct() or length > 2.0 * self.gap

    def can_correct(self) -> bool:
        longest = LONGEST_CORRECTION * self.model.step.length + 2.0 * self.gap
        return self.corrections < const.MAX_CORRECTIONS and self.corrected_length + self.normal.gap() <= longest

    def correct_trial_point(self, it: Iterate) -> bool:
        """False if it is rejected instead."""
        model = self.model
        if not self.can_correct():
            model.trust.shrink(CORRECTION_CUT * min(model.trust.radius, model.step.length), True)
            self.stay(it)
            return False
        self.corrections, self.corrected_length = self.corrections + 1, self.corrected_length + self.normal.gap()
        self.trial_estimate.assign(self.with_batch)
        self.request(SCREENING, self.normal.x, self.batch.count)
        return True

    def final_samples(self, it: Iterate) -> int:
        lacking = const.VALUE_SHARE * it.budget - self.effective_constraint_samples()
        return int(max(const.FINAL_SHARE * it.budget, lacking if self.uses.longer_final_phase else 0.0))

    @compiled_once
    def request_final_batch(self, it: Iterate) -> None:
        """Take the step that the whole average supports, and spend half of what is left on the constraints there."""
        model = self.model
        if model.test.is_consistent or model.test.is_accurate:
            y = model.step.y.copy()  # No gradient is drawn any more that would check new ones.
            model.compute_last_step(it, self.here, self.no_relaxation)
            copy(y, model.step.y)
        else:
            model.step.set_to_zero()
        copy(self.endpoint(it), self.trial.x)
        self.trial_estimate.assign(self.estimate)
        self.request(FINAL, self.trial.x, max(1, (it.budget - it.k) // 2))

    def advance_final_phase(self, it: Iterate) -> None:
        trust = self.model.trust
        if self.batch.is_finite:
            self.move(it)
            trust.set(max(MIN_NOISY_RADIUS, min(trust.radius, const.FINAL_RADIUS * self.gap)))
            self.request_final_batch(it)
        else:
            self.trial.x, self.done = it.x, True
