"""The Newton search with sampled constraints. docs/sampled.md explains how it differs."""

import numpy as np

from itsqp_exp.linalg.vectors import add_rows, add_scaled, copy, fill, norm, norm_inf
from itsqp_exp.native.record import Vector, compiled_once
from itsqp_exp.solvers.auto.newton.guide import BENT
from itsqp_exp.solvers.auto.newton.parts import Parts
from itsqp_exp.solvers.auto.newton.referee import MIN_NOISY_RADIUS
from itsqp_exp.solvers.auto.newton.samples import PAIRS
from itsqp_exp.solvers.auto.newton.search import (
    FIRST_POINT,
    OPENING,
    OPENING_SHARE,
    PROBING,
    TRIAL,
    UNBENT,
    NewtonSearch,
)
from itsqp_exp.solvers.auto.newton.stopping import Stopping
from itsqp_exp.solvers.auto.sampled_newton.approach import Approach
from itsqp_exp.solvers.auto.sampled_newton.coupling import CoupledEstimate, CoupledSurvey
from itsqp_exp.solvers.auto.sampled_newton.pilot import Pilot
from itsqp_exp.solvers.auto.sampled_newton.track import Reading, Track
from itsqp_exp.solvers.iterate import Iterate

# Further phases: on the way to the constraints, the first samples at a trial point, and the last points.
APPROACH, LOOK, LANDING = range(5, 8)
LOOK_SHARE = 8  # A look takes one in so many of a trial's samples.
# A trial point may be this share of its step away from the constraints. Beyond that it is corrected, so many times.
SLACK, BENDS = 0.05, 4
LEAST_REACH = 0.1  # Of a correction, in the variables' sizes.
LEAST_RADIUS = 1e-4  # Nor is the radius below a correction's length: then the step is not what fails.
PATIENCE = 0.05  # After an approach has failed, the search goes on for this share of the budget before another.
FOLLOWING = 3.0  # In the landing, a step along the face may be this many times the correction that calls for it.
LEAST_BATCH_SHARE = 0.01  # Of the samples so far. The values need large batches even if the gradient has no noise.
# The landing takes at least the first share of the budget, and brings each value's samples up to the second.
LANDING_SHARE, WANTED_SHARE = 0.03, 0.15


class SampledSearch(NewtonSearch):
    """A step takes one sample of the constraints and one of the gradient, at one point.

    A batch holds g + J'y with the multipliers from before it, so its scatter is the whole noise and its mean has no
    bias. The present point is the last accepted one, corrected onto the estimated constraints.
    """

    def __init__(self, it: Iterate, stopping: Stopping, u: Vector, parts: Parts) -> None:
        super().__init__(it, stopping, u, parts)
        it.draws_constraints, parts.margins = False, False
        survey, metric = CoupledSurvey(it), self.estimate.metric
        self.survey, self.estimate = survey, CoupledEstimate(self.estimate.y, survey.coupling)
        self.estimate.metric = metric  # It may hold the caller's Hessian.
        self.reading, self.pilot = Reading(it.m, it.n), Pilot(it, self.guide.sizes)
        # At the accepted point, along a trial's corrections, and with the present batch.
        self.track, self.path, self.candidate = (Track(it.m, it.n) for _ in range(3))
        self.approach = Approach(it, self.track, self.candidate, self.path, self.pilot)
        self.y, self.working_set, self.work = np.zeros(it.m), np.zeros(it.m + it.n), np.zeros(it.n)
        self.wanted, self.bends, self.bent, self.gap = 0, 0, 0.0, 0.0
        self.has_strayed, self.may_approach = False, 0
        self.pilot.hold(it, self.working_set)
        self.reading.begin(it.x)

    def step(self, it: Iterate) -> None:
        it.moved = False
        batch, reading = self.batch, self.reading
        it.draw_constraints()
        J = it.jacobian_at(batch.point, reading.c)
        g = (
            fill(0.0, batch.g)
            if self.phase == APPROACH or self.phase == LANDING
            else it.sample_at(batch.point, batch.g)
        )
        add_scaled(g, 1.0, J.transpose_times(self.y, self.work), g)
        g[0] += 0.0 * norm_inf(reading.c)  # So that a value which is not finite spoils the batch.
        reading.add(J)
        if batch.add(g):
            self.after_batch(it)
        self.done = self.done or it.constraint_samples >= it.budget

    def sample(self, phase: int, x: Vector, count: int) -> None:
        self.phase = phase
        self.batch.begin(x, count)
        self.reading.begin(x)
        copy(self.estimate.y, self.y)

    @compiled_once
    def after_batch(self, it: Iterate) -> None:
        batch, reading, trial = self.batch, self.reading, self.guide.trial
        reading.close()
        if self.phase == OPENING:
            self.open(it)
        elif self.phase == APPROACH:
            self.go_on_approaching(it)
        elif self.phase == PROBING:
            self.probe(it)
        elif self.phase == LANDING:
            self.land(it)
        elif self.phase != LOOK or self.look(it):
            self.observe(it)
            add_rows(reading.J, -1.0, self.y, batch.first)
            copy(reading.x, trial.x)
            trial.J = reading.J
            if self.phase == FIRST_POINT:
                self.settle(it)
                return
            self.judge(it)
            if batch.is_finite and not it.moved:
                self.track.stay(reading, self.guide.sizes)
                self.correct(it)
            self.propose(it)

    @compiled_once
    def open(self, it: Iterate) -> None:
        batch, wanted = self.batch, min(2 * PAIRS, int(OPENING_SHARE * it.budget))
        it.moved = True
        if not batch.is_finite:
            self.sample(OPENING, self.guide.start_elsewhere(it), 2)
        elif batch.count < wanted:
            batch.wanted = wanted
        else:
            self.noise.observe(batch)
            self.units.guess(it, self.noise)
            self.approach.begin(it, self.guide)
            self.sample(APPROACH, self.approach.point, self.approach.count)

    def go_on_approaching(self, it: Iterate) -> None:
        approach, track, attempt = self.approach, self.track, self.approach.attempt
        is_over = approach.advance(it, self.guide, self.reading, self.batch.is_finite)
        if approach.attempt > attempt:
            self.units.widen(approach.x0)
        if track.last_count:
            it.x, it.moved = track.x, True
        self.units.renew(it, it.x, self.noise)
        if is_over:
            self.may_approach = it.k + (it.k - approach.began) + self.pilot.is_off * int(PATIENCE * it.budget)
            self.path.assign(track)
            self.sample(FIRST_POINT, it.x, 2 * approach.count)
        else:
            self.sample(APPROACH, approach.point, approach.count)

    def settle(self, it: Iterate) -> None:
        batch, trial = self.batch, self.guide.trial
        if batch.is_finite:
            self.estimate.pool.count = 0.0
            fill(0.0, self.subproblem.working_set)
            self.estimate.pool.add(trial.x, batch.mean(), trial.J, float(batch.count))
            self.move(it)
            self.propose(it)
        else:
            self.track.clear()
            self.path.clear()
            self.sample(FIRST_POINT, self.guide.start_elsewhere(it), 2)

    @compiled_once
    def move(self, it: Iterate) -> None:
        self.path.move_to(self.reading, self.guide.sizes)
        self.track.assign(self.path)
        it.x, it.moved = self.track.x, True
        self.units.grow(it.x)
        self.units.renew(it, it.x, self.noise)
        copy(self.subproblem.working_set, self.working_set)
        self.correct(it)

    def correct(self, it: Iterate) -> None:
        pilot = self.pilot
        pilot.hold(it, self.working_set)
        pilot.aim(self.track, 0.0, max(LEAST_REACH, self.referee.radius))
        if it.has_limits and pilot.is_off and pilot.falls_short():  # The held limits may stand in another one's way.
            pilot.hold(it, fill(0.0, self.working_set))
            pilot.aim(self.track, 0.0, max(LEAST_REACH, self.referee.radius))
        pilot.write(self.guide.here)
        gap = max(pilot.length, pilot.distance)
        self.gap, self.has_strayed = min(LEAST_REACH, gap), pilot.is_off and gap > LEAST_REACH
        self.referee.radius = max(self.referee.radius, LEAST_RADIUS, self.gap)

    @compiled_once
    def propose(self, it: Iterate) -> None:
        """Choose between a survey, a step and the landing."""
        pace, sub = self.pace, self.subproblem
        if it.budget - it.k <= self.landing_samples(it):
            self.begin_landing(it)
            return
        if self.has_strayed and it.k > self.may_approach:
            self.pilot.hold(it, fill(0.0, self.working_set))
            self.approach.resume(it)
            self.sample(APPROACH, self.approach.point, self.approach.count)
            return
        self.plan_step(it)
        self.pilot.rank.quieten(self.estimate.y, norm(self.estimate.pool.g * self.guide.sizes))
        if pace.wants_survey(it, self.referee) and self.knows_noise() and self.begin_survey_at_sample(it):
            return
        self.survey.curvature.downward = 0.0
        is_moving = self.stopping.is_moving(sub.length, sub.gain, 0.0)
        clearness = self.clearness() if is_moving else 0.0
        self.is_clear = clearness > 1.0
        self.alpha, self.beta, self.u = self.referee.radius, pace.size, sub.s
        size = max(2, pace.next_batch(it, clearness, self.referee.is_consistent), int(LEAST_BATCH_SHARE * it.k))
        self.wanted, self.bends, self.bent = min(size, max(2, it.budget - it.k - self.landing_samples(it))), 0, 0.0
        self.path.assign(self.track)
        self.sample(LOOK, self.endpoint(it), max(2, self.wanted // LOOK_SHARE))

    def knows_noise(self) -> bool:
        """Batches show none of J's noise until they have multipliers."""
        if not self.noise.is_random:
            for i in range(self.y.size):
                if self.estimate.y[i] != 0.0 and self.track.row_variance(i, self.guide.sizes) > 0.0:
                    return False
        return True

    def begin_survey_at_sample(self, it: Iterate) -> bool:
        """Probes are compared with the gradient between them, which is known well only where it was sampled."""
        here = self.guide.here
        corrected, here.x = here.x.copy(), self.track.x
        has_begun = self.begin_survey(it)
        here.x = corrected
        return has_begun

    def endpoint(self, it: Iterate) -> Vector:
        if not np.isfinite(self.subproblem.length):
            self.subproblem.stay()
        return it.region.inside(self.subproblem.endpoint(it, self.guide.here.x))

    @compiled_once
    def look(self, it: Iterate) -> bool:
        """Go on with the batch, correct the trial point, or give it up. True if the batch is ready to be judged."""
        batch, pilot, length = self.batch, self.pilot, self.subproblem.length
        if batch.is_finite:
            self.candidate.assign(self.path)
            self.candidate.move_to(self.reading, self.guide.sizes)
            pilot.hold(it, self.subproblem.working_set)
            pilot.measure(self.candidate)
            if pilot.is_off:
                pilot.aim(self.candidate, 0.0, max(LEAST_REACH, length))
            gap = max(pilot.length, pilot.distance)
            if pilot.is_off and gap > SLACK * length + self.gap:
                self.bends, self.bent = self.bends + 1, self.bent + gap
                if self.bends <= BENDS and self.bent <= BENT * length + 2.0 * self.gap:
                    self.path.assign(self.candidate)
                    self.sample(LOOK, pilot.x, batch.count)
                    return False
                if length > 2.0 * self.gap:  # Else the estimates are at fault, and need the whole batch.
                    self.give_up(it)
                    return False
        self.phase, batch.wanted = TRIAL, self.wanted
        return batch.count >= batch.wanted or not batch.is_finite

    def give_up(self, it: Iterate) -> None:
        self.referee.shrink(UNBENT * min(self.referee.radius, self.subproblem.length), True)
        self.track.stay(self.reading, self.guide.sizes)
        self.correct(it)
        self.propose(it)

    def landing_samples(self, it: Iterate) -> int:
        return int(max(LANDING_SHARE * it.budget, WANTED_SHARE * it.budget - self.effective_constraint_samples()))

    def effective_constraint_samples(self) -> float:
        """Of the least known among the noisy values that are near a limit."""
        return 1.0 / max(1e-300, norm_inf(self.track.spread * self.pilot.is_near * np.sign(self.pilot.errors)))

    @compiled_once
    def begin_landing(self, it: Iterate) -> None:
        """Take the step that the whole pool supports, and spend half of what is left on the constraints there."""
        self.last_step(it)
        self.path.assign(self.track)
        self.sample(LANDING, self.guide.trial.x, max(1, (it.budget - it.k) // 2))

    def last_step(self, it: Iterate) -> None:
        self.survey.curvature.downward = 0.0
        if self.referee.is_consistent or self.referee.is_accurate:
            self.estimate.be_cautious(1.0, self.noise, self.guide.sizes)
            self.estimate.renew(self.guide.here)
            y = self.estimate.y.copy()  # No gradient is drawn any more that would check new ones.
            self.solve(it)
            copy(y, self.estimate.y)
        else:
            self.subproblem.stay()
        copy(self.endpoint(it), self.guide.trial.x)

    def land(self, it: Iterate) -> None:
        if self.batch.is_finite:
            self.move(it)
            self.referee.radius = max(MIN_NOISY_RADIUS, min(self.referee.radius, FOLLOWING * self.gap))
            self.begin_landing(it)
        else:
            self.guide.trial.x, self.done = it.x, True

    def finish(self, it: Iterate) -> None:
        if self.estimate.pool.count > 0.0:
            it.x = self.guide.trial.x if self.phase == LANDING else self.guide.here.x
