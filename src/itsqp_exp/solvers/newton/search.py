"""The Newton search: what to sample next, and what to make of it."""

import numpy as np

from itsqp_exp.linalg.vectors import add_rows, dot, fill, norm, norm_inf, rows_times
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.newton.face import Face
from itsqp_exp.solvers.newton.guide import Guide
from itsqp_exp.solvers.newton.knobs import Knobs
from itsqp_exp.solvers.newton.metric import Metric
from itsqp_exp.solvers.newton.noise import Noise
from itsqp_exp.solvers.newton.referee import Referee
from itsqp_exp.solvers.newton.samples import Batch, Pool
from itsqp_exp.solvers.newton.subproblem import Subproblem
from itsqp_exp.solvers.newton.survey import Survey
from itsqp_exp.solvers.newton.units import Units

OPENING, AT_CENTRE, AT_TRIAL, PROBING, CONFIRMING = range(5)


class NewtonSearch(Record):
    def __init__(self, it: Iterate, tol: float, u: Vector) -> None:
        n, m = it.n, it.m
        self.k = Knobs()
        self.tol, self.u = tol, u
        self.batch, self.noise, self.pool, self.face, self.metric = Batch(n), Noise(n), Pool(m, n), Face(m, n), Metric(n)
        self.subproblem, self.survey, self.guide, self.referee = Subproblem(it), Survey(it), Guide(it), Referee()
        self.units = Units(self.guide.sizes)
        self.g, self.y = np.zeros(n), self.subproblem.y[:m]
        self.radius, self.size, self.phase = 1.0, 2.0, OPENING
        self.is_significant, self.is_escape, self.has_settled = False, False, False
        self.strikes, self.surveyed_at, self.surveyed_count, self.moves, self.crawls = 0, -(10**9), 0.0, 1, 0
        self.pushed, self.closing = False, False
        self.alpha, self.beta, self.done = np.nan, np.nan, False
        self.batch.begin(it.x, 2)

    def step(self, it: Iterate) -> None:
        it._moved = False
        if self.batch.add(it.sample_at(self.batch.point, self.batch.g)):
            self.advance(it)

    @compiled_once
    def advance(self, it: Iterate) -> None:
        batch = self.batch
        if self.phase == OPENING:
            self.open(it)
            return
        if self.phase == PROBING:
            point = self.survey.take(it, batch.mean())
            if self.survey.index < self.survey.count:
                batch.begin(point, self.survey.repeats)
                return
            self.survey.conclude(self.metric)
            self.surveyed_at, self.surveyed_count, self.moves = it.k, self.pool.count, 0
        else:
            self.noise.observe(batch)
            if self.phase == AT_TRIAL:
                self.judge(it)
            elif not batch.is_finite:
                fill(np.nan, it.x)
                it._moved = True
                return
            elif self.phase == CONFIRMING and not self.noise.is_random:
                self.done = True
                return
            else:
                self.pool.count = 0.0
                self.pool.add(self.guide.here.x, batch.mean(), self.guide.here.J, float(batch.count))
                self.radius = self.k.radius * np.sqrt(it.n)
        self.propose(it)

    @compiled_once
    def open(self, it: Iterate) -> None:
        batch = self.batch
        it._moved = True
        if not batch.is_finite:
            if self.pushed:
                fill(np.nan, it.x)
                return
            self.pushed = True
            self.guide.leave_bounds(it)
            batch.begin(it.x, 2)
            return
        wanted = max(2, min(24, it.budget // 25))
        if norm_inf(batch.squares) > 0.0 and batch.count < wanted:
            batch.wanted = wanted
            return
        self.noise.observe(batch)
        self.units.guess(it, self.noise)
        self.guide.leave_bounds(it)
        self.guide.find_feasible(it)
        self.arrive(it)
        self.phase = AT_CENTRE
        batch.begin(it.x, 2 if self.noise.is_random else 1)

    def arrive(self, it: Iterate) -> None:
        it.x, it._moved = self.guide.here.x, True
        self.units.renew(it, it.x, self.noise)

    def move(self, it: Iterate) -> None:
        self.guide.here.assign(self.guide.trial)
        self.arrive(it)

    @compiled_once
    def predict(self, x: Vector) -> Vector:
        return self.pool.lagrangian(self.y) + self.metric.times(x - self.pool.x)

    def growth(self) -> float:
        return min(self.k.growth, self.k.per / max(1, self.face.freedom))

    @compiled_once
    def estimate(self) -> None:
        here = self.guide.here
        lagrangian = self.predict(here.x) + self.metric.caution * self.metric.hidden(here.x - self.pool.x)
        self.g = add_rows(here.J, -1.0, self.y, lagrangian)

    @compiled_once
    def solve(self, it: Iterate) -> None:
        g, survey, sizes = self.g.copy(), self.survey, self.units.sizes
        self.is_escape = False
        if survey.downward > 0.0:
            slope, wanted = dot(g * sizes, survey.escape), survey.downward * self.radius
            if abs(slope) < 0.1 * wanted:
                g += (wanted if slope > 0.0 else -wanted) * survey.escape / sizes
                self.is_escape = True
        self.subproblem.solve(it, self.guide, self.metric, g, self.radius)

    @compiled_once
    def place_trial(self, it: Iterate) -> bool:
        """Shrink the radius until the step can be bent back onto the constraints."""
        sub, guide = self.subproblem, self.guide
        for _ in range(25):
            if not np.isfinite(sub.length):
                break
            if guide.bend(it, sub.endpoint(it, guide.here.x), sub.side, sub.length):
                return True
            if self.k.free > 0.0:
                d = guide.trial.x - guide.here.x
                change = add_rows(guide.trial.J, 1.0, self.y, add_rows(guide.here.J, -1.0, self.y, np.zeros(it.n)))
                if dot(d, change) > self.k.free * dot(d, self.metric.times(d)):
                    self.metric.update(d, change + self.metric.times(d))
            self.radius = 0.4 * min(self.radius, sub.length)
            if not self.radius > 1e-13:
                break
            self.solve(it)
        self.radius = max(self.radius, 1e-13)
        guide.trial.assign(guide.here)
        fill(0.0, sub.s)
        sub.length, sub.gain = 0.0, 0.0
        return False

    def is_late(self, it: Iterate) -> bool:
        return self.has_settled and it.k > self.k.late * it.budget

    @compiled_once
    def propose(self, it: Iterate) -> None:
        sub, random, count = self.subproblem, self.noise.is_random, self.pool.count
        self.metric.caution = min(1.0, self.k.kappa * max(2.0 / count, self.growth()))
        self.estimate()
        self.solve(it)
        if it.m and (self.radius < self.k.stall or sub.length < self.k.stall * self.k.a):
            if self.guide.widen(it, self.y, norm(self.g * self.units.sizes)):
                self.metric.clear()
                fill(0.0, sub.y)
                self.radius, sub.damping, self.crawls = 1e-3, 0.0, 0
                self.estimate()
                self.solve(it)
        self.face.take(self.guide.here.J, sub.side, self.units.scales)
        if self.wants_survey(it) and self.begin_survey(it):
            return
        radius = self.radius
        self.place_trial(it)
        self.survey.downward = 0.0
        if radius != self.radius:
            self.face.take(self.guide.here.J, sub.side, self.units.scales)
        rounding = 1e-15 * (np.abs(self.g) + rows_times(np.abs(self.metric.B), np.abs(it.x), np.empty(it.n)))
        chance = max(sub.chance_gain(self.metric, self.noise, 2.0) / count, 2.0 * self.noise.along(sub.s) / np.sqrt(count))
        ratio = sub.gain / (chance + 2.0 * norm(sub.s * rounding) + 1e-300)
        self.crawls = self.crawls + 1 if sub.length < 1e-9 else 0
        self.is_significant = ratio > 1.0 and sub.length > 1e-11 and self.crawls < 30
        self.alpha, self.beta, self.u = self.radius, self.size, sub.s
        if not random and not self.is_escape and not self.is_significant:
            self.closing = not (self.moves == 0 or self.closing) and self.can_survey(it) and self.begin_survey(it)
            if not self.closing:
                self.move(it)
                self.phase = CONFIRMING
                self.batch.begin(it.x, 3)
            return
        if sub.length > 1e-7:
            self.closing = False
        if self.is_significant and not (self.referee.is_consistent and (ratio < self.k.b or self.is_late(it))):
            self.size = max(2.0, self.size * (0.5 if ratio > self.k.signif else 0.9))
        else:
            self.has_settled = random
            self.size = min(max(2.0, it.budget / self.k.cap), max((1.0 + 0.8 * self.growth()) * self.size, self.growth() * count))
        self.phase = AT_TRIAL
        self.batch.begin(self.guide.trial.x, int(self.size) if random else 1)

    def survey_repeats(self) -> int:
        return max(1, int(max(self.size, self.k.spend * self.pool.count) / max(1, self.face.freedom))) if self.noise.is_random else 1

    def survey_cost(self) -> int:
        return (2 if self.noise.is_random else 1) * self.face.freedom * self.survey_repeats()

    def can_survey(self, it: Iterate) -> bool:
        return 0 < self.survey_cost() <= 0.25 * (it.budget - it.k)

    def wants_survey(self, it: Iterate) -> bool:
        if self.moves == 0 or not self.can_survey(it) or it.k - self.surveyed_at < self.k.share * self.survey_cost():
            return False
        if self.referee.is_consistent and self.noise.is_random:
            count = self.pool.count
            return self.k.resurvey * self.surveyed_count < count < self.k.last * it.budget and it.k - self.surveyed_at > self.k.c * self.survey_cost()
        return not self.referee.is_accurate and not self.is_late(it)

    @compiled_once
    def begin_survey(self, it: Iterate) -> bool:
        survey = self.survey
        survey.repeats, survey.y, survey.base = self.survey_repeats(), self.y, self.predict(self.guide.here.x)
        survey.plan(self.guide, self.subproblem.side, self.metric, self.noise, self.g, self.radius)
        if survey.count == 0:
            return False
        self.phase = PROBING
        self.batch.begin(survey.aim(it), survey.repeats)
        return True

    @compiled_once
    def judge(self, it: Iterate) -> None:
        sub, batch, pool, referee = self.subproblem, self.batch, self.pool, self.referee
        here, trial, length = self.guide.here, self.guide.trial, sub.length
        self.moves += 1
        if not batch.is_finite:
            self.radius = max(1e-14, 0.25 * length)
            return
        g, d = batch.mean(), trial.x - here.x
        before, after = self.predict(here.x), add_rows(trial.J, 1.0, self.y, g.copy())
        spread = 1.0 / pool.count + 1.0 / batch.count
        referee.compare(self.face, self.noise, spread, d, before, self.predict(trial.x), self.metric.hidden(trial.x - pool.x), after)
        gain = -dot(before, sub.s) if self.is_escape else sub.gain
        promised = sub.gain if self.is_escape else gain - 0.5 * dot(sub.s, self.metric.times(sub.s))
        ratio = (gain - 0.5 * dot(d, after - before)) / max(1e-300, promised)
        is_late, is_vague = self.is_late(it), self.noise.is_random and not self.is_significant
        consistent = referee.is_consistent
        if is_vague or is_late:
            accepted = consistent or not (referee.is_worse and referee.surprise > self.k.harm or ratio < 0.05 and not is_vague)
            is_poor = not consistent and referee.is_worse and (referee.is_stiffer or is_late)
        else:
            accepted, is_poor = consistent or ratio > 0.05, not consistent and ratio < 0.25
        accepted = accepted or self.guide.trial_is_nearer()
        if self.noise.is_random and self.k.trust > 0.0:
            far = trial.x - pool.x
            excess = max(0.0, dot(far, after - self.predict(trial.x)))
            self.metric.limit_doubt(far, excess + self.k.trust * np.sqrt(spread) * self.noise.along(far))
        if length > 0.0 and referee.surprise > self.k.secant and (accepted or ratio > -self.k.wild):
            self.metric.update(trial.x - pool.x, after - pool.lagrangian(self.y))
        if length > 0.0 and (is_poor or not accepted):
            least = max(1e-10, self.k.cut * self.radius) if self.noise.is_random else 1e-14
            self.radius = max(least, (0.5 if accepted and not is_late else 0.3) * length)
        elif self.is_significant and (consistent or ratio > 0.7):
            self.radius = min(1e3, max(self.radius, (self.k.regrow if is_late else self.k.grow) * length))
        if not accepted and (is_vague or is_late):
            self.strikes += 1
            accepted = self.strikes >= 3
        if not accepted:
            return
        self.strikes = 0
        if not self.noise.is_random:
            pool.count = 0.0
        elif not consistent:
            pool.count = 1.0 / (1.0 / pool.count + self.k.disc * referee.surprise * spread)
        pool.add(trial.x, g, trial.J, float(batch.count))
        self.move(it)

    def finish(self, it: Iterate) -> None:
        if self.phase == AT_TRIAL and self.batch.count > 0 and self.noise.is_random:
            self.judge(it)
        if self.pool.count > 0.0 and self.referee.is_consistent and not self.done:
            self.survey.downward, self.metric.caution = 0.0, 1.0
            self.estimate()
            self.solve(it)
            if self.place_trial(it):
                self.move(it)
        self.guide.end(it)

    def effective_samples(self) -> float:
        return self.pool.count
