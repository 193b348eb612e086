"""The Newton search of `auto`: what to sample next, and what to make of it. docs/auto.md explains the parts."""

import numpy as np

from itsqp_exp.linalg.vectors import add_rows, add_scaled, copy, divide, dot, fill, multiply, norm, norm_inf
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.newton.estimate import Estimate
from itsqp_exp.solvers.auto.newton.face import Face
from itsqp_exp.solvers.auto.newton.guide import Guide
from itsqp_exp.solvers.auto.newton.noise import Noise
from itsqp_exp.solvers.auto.newton.pace import Pace
from itsqp_exp.solvers.auto.newton.parts import Parts
from itsqp_exp.solvers.auto.newton.referee import Referee
from itsqp_exp.solvers.auto.newton.samples import PAIRS, Batch
from itsqp_exp.solvers.auto.newton.stopping import Stopping
from itsqp_exp.solvers.auto.newton.subproblem import DETOUR, Subproblem
from itsqp_exp.solvers.auto.newton.survey import Survey
from itsqp_exp.solvers.auto.newton.units import Units
from itsqp_exp.solvers.iterate import Iterate

# What the present batch is for: the noise at x0, the first feasible point, a step, a survey, and the last point.
OPENING, FIRST_POINT, TRIAL, PROBING, CONFIRMING = range(5)
OPENING_SHARE = 0.04  # The most of the budget that goes into the first look at the noise.
CLEAR = 2.0  # A step's promise is clear of the noise at this many standard deviations.
LEVEL = 0.1  # A slope below this share of what negative curvature adds over the radius gives no way down.
BENDS, UNBENT = 25, 0.4  # A step that cannot be bent onto the constraints is cut to this share, so many times.
STALLED, RESTART = 1e-7, 1e-3  # At this radius the constraints may be degenerate; if they are, it is reset.
HUGE = 1e150  # The square of a larger size overflows.
MILD = 100.0  # A larger surprise comes from a long step, not from wandering.
FORGETTING = 1.5  # A surprise counts this many times against the pool, since it shows only the bias that is left.


class NewtonSearch(Record):
    """One step takes one sample. `it.x` is the last accepted point, and the samples are taken at others."""

    def __init__(self, it: Iterate, stopping: Stopping, u: Vector, parts: Parts) -> None:
        self.batch, self.noise, self.face = Batch(it.n), Noise(it.n), Face(it.m, it.n)
        self.guide, self.subproblem, self.survey = Guide(it), Subproblem(it), Survey(it)
        self.units, self.estimate = Units(self.guide.sizes, parts.units), Estimate(self.subproblem.y[: it.m], it.n)
        self.referee, self.pace, self.stopping, self.parts = Referee(it.n), Pace(), stopping, parts
        self.phase, self.is_clear, self.is_escape = OPENING, False, False
        self.u, self.alpha, self.beta, self.done = u, np.nan, np.nan, False
        self.batch.begin(it.x, 2)
        if not it.H.is_identity:  # The caller's Hessian stands in for surveys, until a gradient contradicts it.
            self.estimate.metric.start_from(it.hessian_at(it.x))
            self.referee.is_accurate, self.pace.surveyed_count = True, np.inf

    def step(self, it: Iterate) -> None:
        it.moved = False
        if self.batch.add(it.sample_at(self.batch.point, self.batch.g)):
            self.after_batch(it)

    @compiled_once
    def after_batch(self, it: Iterate) -> None:
        if self.phase == OPENING:
            self.open(it)
        elif self.phase == PROBING:
            self.probe(it)
        else:
            self.observe(it)
            if self.phase == TRIAL:
                self.judge(it)
                self.propose(it)
            else:
                self.settle(it)

    def observe(self, it: Iterate) -> None:
        was_random = self.noise.is_random
        self.noise.observe(self.batch)
        if self.noise.is_hidden:
            self.pace.raise_least(it)
        if self.noise.is_random and not was_random:  # What single samples have taught was noise.
            self.estimate.metric.clear()
            self.referee.reset(it.n)
            self.subproblem.is_first = True
            self.pace.raise_least(it)

    def sample(self, phase: int, x: Vector, count: int) -> None:
        self.phase = phase
        self.batch.begin(x, count)

    def move(self, it: Iterate) -> None:
        self.guide.accept()
        it.x, it.moved = self.guide.here.x, True
        if self.noise.is_random:
            self.units.grow(it.x)
        self.units.renew(it, it.x, self.noise)

    @compiled_once
    def open(self, it: Iterate) -> None:
        """Learn the noise and the units at x0, and go to the constraints."""
        batch, wanted = self.batch, min(2 * PAIRS, int(OPENING_SHARE * it.budget))
        it.moved = True
        if not batch.is_finite:
            self.sample(OPENING, self.guide.start_elsewhere(it), 2)
        elif norm_inf(batch.squares) > 0.0 and batch.count < wanted:
            batch.wanted = wanted
        else:
            self.noise.observe(batch)
            self.units.guess(it, self.noise)
            self.guide.find_feasible(it)
            if self.guide.trial.is_outside():
                self.try_other_units(it)
            self.sample(FIRST_POINT, self.guide.trial.x, 2 if self.noise.is_random else 1)

    @compiled_once
    def try_other_units(self, it: Iterate) -> None:
        """Restoration crawls in the wrong units, so it gets those that the constraints suggest, if they succeed."""
        units, guide, before = self.units, self.guide, self.units.base.copy()
        units.guess_from_rows(it, guide.trial.x, guide.trial.J, self.noise)
        if not guide.go_on_restoring(it):
            units.base = before
            units.renew(it, it.x, self.noise)

    @compiled_once
    def settle(self, it: Iterate) -> None:
        """At the first point, or at one that seemed the last."""
        batch, trial, pool = self.batch, self.guide.trial, self.estimate.pool
        if batch.is_finite:
            pool.count = 0.0
            pool.add(trial.x, batch.mean(), trial.J, float(batch.count))
            self.move(it)
        if self.phase == FIRST_POINT:
            self.stopping.first_gradient = pool.g
        if self.phase == CONFIRMING and not self.noise.is_random:
            self.done = True
        elif batch.is_finite or self.phase == CONFIRMING:
            self.propose(it)
        else:
            self.guide.approach_slowly(it)
            self.sample(FIRST_POINT, trial.x, 2)

    @compiled_once
    def propose(self, it: Iterate) -> None:
        """Choose between a survey, a step and the end."""
        pace, sub = self.pace, self.subproblem
        self.plan_step(it)
        if pace.wants_survey(it, self.referee) and self.begin_survey(it):
            return
        self.place_trial(it)
        self.survey.curvature.downward = 0.0
        is_moving = self.stopping.is_moving(sub.length, sub.gain, norm(self.estimate.g * it.x))
        clearness = self.clearness() if is_moving else 0.0
        self.is_clear = clearness > 1.0
        self.alpha, self.beta, self.u = self.referee.radius, pace.size, sub.s
        if self.noise.is_random or self.is_clear or self.is_escape or self.guide.is_approaching():
            self.done = self.is_certain(it)
            self.sample(TRIAL, self.guide.trial.x, pace.next_batch(it, clearness, self.referee.is_consistent))
        elif not (self.stopping.wants_last_look() and pace.can_survey(it) and self.begin_survey(it)):
            self.sample(CONFIRMING, self.guide.trial.x, self.stopping.samples_to_end(self.face, self.estimate))

    @compiled_once
    def plan_step(self, it: Iterate) -> None:
        estimate, referee, guide, sub = self.estimate, self.referee, self.guide, self.subproblem
        self.pace.tell(self.face.freedom, estimate.pool.count, self.noise.is_random)
        estimate.be_cautious(self.pace.caution(), self.noise, guide.sizes)
        guide.tighten(it)
        estimate.renew(guide.here)
        self.solve(it)
        is_stuck = self.stopping.is_stuck(sub.length, self.face, self.noise, estimate, guide.here)
        if (is_stuck or referee.radius < STALLED) and self.parts.margins and guide.widen(it, estimate.y, estimate.g):
            fill(0.0, sub.y)
            self.start_afresh(it)
        elif is_stuck and self.noise.is_random and self.stopping.is_jammed(sub.length):
            self.start_afresh(it)
        freedom = it.n if guide.is_approaching() else self.face.freedom
        self.pace.tell(freedom, estimate.pool.count, self.noise.is_random)

    def start_afresh(self, it: Iterate) -> None:
        self.estimate.metric.clear()
        self.referee.radius, self.subproblem.is_first = RESTART, True
        self.estimate.renew(self.guide.here)
        self.solve(it)

    @compiled_once
    def solve(self, it: Iterate) -> None:
        """The step within the radius. Where the curvature is negative and the ground level, it tilts the ground."""
        g, curvature, sizes, radius = (
            self.estimate.g.copy(),
            self.survey.curvature,
            self.guide.sizes,
            self.referee.radius,
        )
        slope, wanted = dot(g * sizes, curvature.axes[0]), curvature.downward * radius
        self.is_escape = abs(slope) < LEVEL * wanted
        if self.is_escape:
            add_scaled(g, wanted if slope > 0.0 else -wanted, divide(curvature.axes[0], sizes, np.empty(it.n)), g)
        self.subproblem.solve(it, self.guide, self.estimate.metric, g, radius)
        self.face.take(self.guide.here.J, self.subproblem.working_set, self.units.scales)

    @compiled_once
    def place_trial(self, it: Iterate) -> None:
        """Shrink the radius until the step can be bent back onto the constraints; failing that, stay."""
        sub, guide, referee = self.subproblem, self.guide, self.referee
        for _ in range(BENDS):
            if not np.isfinite(sub.length):
                break
            if guide.bend(it, sub.endpoint(it, guide.here.x), sub.working_set, sub.length):
                return
            radius = referee.radius
            referee.shrink(UNBENT * min(radius, sub.length), False)
            if not referee.radius < radius:
                break
            self.solve(it)
        guide.trial.assign(guide.here)
        sub.stay()

    @compiled_once
    def clearness(self) -> float:
        """The step's promise, over what noise or rounding error alone could promise."""
        sub, estimate, count = self.subproblem, self.estimate, self.estimate.pool.count
        by_noise = max(
            sub.chance_gain(estimate.metric, self.noise, CLEAR) / count,
            CLEAR * self.noise.along(sub.s) / np.sqrt(count),
        )
        rounding = estimate.rounding(self.guide.here.x)
        return float(sub.gain / (by_noise + CLEAR * norm(multiply(sub.s, rounding, rounding)) + 1e-200))

    def is_certain(self, it: Iterate) -> bool:
        is_quiet = self.noise.is_random and self.referee.is_consistent and not self.is_clear
        return is_quiet and self.stopping.is_certain(it, self.guide, self.subproblem, self.estimate, self.noise)

    def begin_survey(self, it: Iterate) -> bool:
        survey = self.survey
        if not (self.parts.surveys and norm_inf(self.guide.sizes) < HUGE):
            return False
        survey.plan(
            self.guide, self.subproblem.working_set, self.estimate, self.noise, self.referee.radius, self.pace.repeats()
        )
        if survey.count > 0:
            self.sample(PROBING, survey.aim(it), survey.repeats)
        return survey.count > 0

    def probe(self, it: Iterate) -> None:
        survey = self.survey
        point = survey.take(it, self.batch.mean())
        if survey.index < survey.count:
            self.sample(PROBING, point, survey.repeats)
            return
        survey.conclude(self.estimate.metric, self.parts.doubt)
        self.pace.after_survey(it, self.estimate.tether.find_quiet(survey.curvature, self.guide.sizes, self.noise))
        self.guide.narrow(it)
        self.propose(it)

    @compiled_once
    def judge(self, it: Iterate) -> None:
        """Learn from the batch at the trial point, and move there if the step was good."""
        batch, estimate, referee, guide = self.batch, self.estimate, self.referee, self.guide
        length, is_random = self.subproblem.length, self.noise.is_random
        self.pace.is_fresh = False
        guide.after_trial(batch.is_finite)
        if not batch.is_finite:
            self.back_away(it)
            return
        after = add_rows(guide.trial.J, 1.0, estimate.y, copy(batch.mean(), np.empty(it.n)))
        spread = 1.0 / estimate.pool.count + 1.0 / batch.count
        referee.compare(estimate, guide, self.face, self.noise, after, spread)
        self.rate()
        self.learn(after, spread)
        radius = referee.radius
        if not referee.decide(length, self.is_clear, self.pace.is_late(it), is_random):
            if not guide.trial_is_nearer():
                return
            referee.radius = radius if guide.is_approaching() else referee.radius
        if not (is_random and self.parts.pool):
            estimate.pool.count = 0.0
        elif not referee.is_consistent:
            estimate.pool.discount(FORGETTING * referee.surprise * spread)
        estimate.pool.add(guide.trial.x, batch.mean(), guide.trial.J, float(batch.count))
        self.move(it)

    def learn(self, after: Vector, spread: float) -> None:
        """What the Lagrangian's gradient at the trial point says about the curvature, and about how far it holds."""
        estimate, referee, x = self.estimate, self.referee, self.guide.trial.x
        is_stiffer = self.noise.is_random and estimate.limit_doubt(x, after, self.noise, spread)
        is_telling = referee.is_telling() or (referee.is_consistent and is_stiffer)
        if self.subproblem.length > 0.0 and is_telling and self.parts.secants:
            estimate.take_secant(x, after)
        if self.noise.is_random and referee.is_worse and 1.0 < referee.surprise < MILD:
            estimate.tighten(x, self.guide.sizes, self.face.freedom)
        elif self.is_clear:
            estimate.tether.loosen()

    def back_away(self, it: Iterate) -> None:
        """From a trial point where the gradient is not finite. Of the possible causes, one is dealt with."""
        guide, referee, length = self.guide, self.referee, self.subproblem.length
        if self.units.learn_domain(guide.here.x, guide.trial.x, self.batch.total):
            self.units.renew(it, guide.here.x, self.noise)
        elif not (guide.is_approaching() and DETOUR * guide.here.distance > length):
            referee.back_away(length if length > 0.0 else referee.radius)

    def rate(self) -> None:
        sub, estimate = self.subproblem, self.estimate
        if self.is_escape:  # The tilt stood for the negative curvature, which the metric does not hold.
            self.referee.rate(-dot(estimate.at(self.guide.here.x), sub.s), sub.gain)
        else:
            self.referee.rate(sub.gain, sub.gain - 0.5 * dot(sub.s, estimate.metric.times(sub.s)))

    @compiled_once
    def finish(self, it: Iterate) -> None:
        """Use the last samples, and take the step that the whole pool supports."""
        if self.phase == TRIAL and self.batch.count > 0 and self.noise.is_random:
            self.judge(it)
        if self.referee.is_consistent and self.noise.is_random and not self.guide.is_approaching():
            self.survey.curvature.downward = 0.0
            self.estimate.be_cautious(1.0, self.noise, self.guide.sizes)
            self.estimate.renew(self.guide.here)
            self.solve(it)
            self.place_trial(it)
            self.move(it)
        self.guide.end(it)

    def effective_samples(self) -> float:
        return self.estimate.pool.count
