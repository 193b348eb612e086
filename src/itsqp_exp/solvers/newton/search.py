"""The Newton search: what to sample next, and what to make of it."""

import os

import numpy as np

from itsqp_exp.linalg.vectors import add_rows, clip, copy, dot, draw_normal, fill, norm, norm_inf, rows_times
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.feasibility import BOUND_PUSH, NEAR_ROUNDING, Feasibility
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.newton.face import Face, chance_limit
from itsqp_exp.solvers.newton.metric import Metric
from itsqp_exp.solvers.newton.samples import Batch, Noise, Pool
from itsqp_exp.solvers.newton.subproblem import Subproblem
from itsqp_exp.solvers.newton.survey import Survey

OPENING, AT_CENTRE, AT_TRIAL, PROBING, CONFIRMING = range(5)
KNOBS = dict(
    radius=0.3,
    contrast=30.0,
    signif=4.0,
    dev=3.0,
    growth=0.25,
    share=1.0,
    late=0.8,
    rel=1.0,
    grow=2.5,
    cap=16.0,
    accurate=0.1,
    restarts=6.0,
    debug=0.0,
    a=0.0, gamma=0.5, harm=4.0, cond=1e-13, lates=0.1, secant=4.0, disc=4.0, resurvey=4.0,
    b=0.1,
    c=0.0,
)


class Knobs(Record):
    def __init__(self) -> None:
        vars(self).update(KNOBS)


class NewtonSearch(Record):
    def __init__(self, it: Iterate, tol: float, u: Vector) -> None:
        n, m = it.n, it.m
        self.k = Knobs()
        self.tol, self.u = tol, u
        self.batch, self.noise, self.face, self.metric = Batch(n), Noise(n), Face(m, n), Metric(n)
        self.subproblem, self.survey, self.feasibility = Subproblem(it), Survey(it), Feasibility(it)
        self.g, self.variance, self.trial, self.base = np.zeros((4, n))
        self.units = self.feasibility.steps.units
        self.J, self.trial_J = np.zeros((2, m, n))
        self.c, self.trial_c = np.zeros((2, m))
        self.along, self.across, self.count, self.boost = Pool(m, n), Pool(m, n), 0.0, 1.0
        self.radius, self.size, self.phase = 1.0, 2.0, OPENING
        self.distance, self.violation, self.trial_distance, self.trial_violation = 0.0, 0.0, 0.0, 0.0
        self.is_significant, self.is_accurate, self.is_consistent, self.is_escape = False, False, False, False
        self.strikes, self.surveyed_at, self.surveyed_count, self.moves = 0, -(10**9), 0.0, 1
        self.pushed, self.closing = False, False
        self.alpha, self.beta, self.done = np.nan, np.nan, False
        self.batch.begin(it.x, 2)

    def step(self, it: Iterate) -> None:
        it._moved = False
        if self.batch.add(it.sample_at(self.batch.point, self.batch.g)):
            self.advance(it)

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
            self.survey.conclude(self.metric, self.face)
            self.surveyed_at, self.surveyed_count, self.moves = it.k, self.count, 0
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
                self.along.count, self.across.count = 0.0, 0.0
                self.along.add(it.x, batch.mean(), self.J, float(batch.count))
                self.across.add(it.x, batch.mean(), self.J, float(batch.count))
                self.g, self.count = batch.mean(), batch.count
                self.radius = self.k.radius * norm(self.units * 0.0 + 1.0)
        self.propose(it)

    @compiled_once
    def open(self, it: Iterate) -> None:
        batch = self.batch
        if not batch.is_finite:
            it._moved = True
            if self.pushed:
                fill(np.nan, it.x)
                return
            self.pushed = True
            self.push(it)
            batch.begin(it.x, 2)
            return
        wanted = max(2, min(24, it.budget // 25))
        if norm_inf(batch.squares) > 0.0 and batch.count < wanted:
            batch.wanted = wanted
            return
        self.noise.observe(batch)
        self.first_units(it)
        self.push(it)
        self.find_feasible(it)
        self.phase = AT_CENTRE
        batch.begin(it.x, 2 if self.noise.is_random else 1)

    def push(self, it: Iterate) -> None:
        for j in range(it.n):
            margin = BOUND_PUSH * min(it.x_upper[j] - it.x_lower[j], self.units[j])
            it.x[j] += margin if it.x[j] == it.x_lower[j] else -margin if it.x[j] == it.x_upper[j] else 0.0

    def first_units(self, it: Iterate) -> None:
        base = fill(1.0, self.base)
        if self.noise.variance.min() > 0.0:
            base[:] = self.noise.variance**-0.5
            base /= np.exp(np.log(base).sum() / it.n)
        total, count = 0.0, 0
        for j in range(it.n):
            if it.x[j] != 0.0:
                total, count = total + np.log(abs(it.x[j]) / base[j]), count + 1
        if count:
            base *= np.exp(total / count)
        self.renew_units(it)

    def renew_units(self, it: Iterate) -> None:
        for j in range(it.n):
            self.units[j] = max(self.base[j], self.k.rel * abs(it.x[j]))
            if self.k.a > 0.0:
                self.units[j] = max(min(self.units[j], it.x_upper[j] - it.x_lower[j]), 1e-6 * self.units[j])

    def find_feasible(self, it: Iterate) -> None:
        f, reach = self.feasibility, np.sqrt(it.n)
        start = it.x.copy()
        f.release(it)
        least = np.inf
        for attempt in range(1 + int(self.k.restarts)):
            x = start + (0.0 if attempt == 0 else 0.03 * 3.0 ** ((attempt - 1) % 5)) * self.units * draw_normal(
                it.rng, self.trial
            )
            f.pull_back(it, x, reach, 200)
            violation = f.violation(f.c, True)
            if violation < 0.9 * least or attempt == 0:
                least = violation
                self.trial = x
                self.note_trial(it)
                self.move(it)
            if self.distance <= NEAR_ROUNDING * reach:
                break

    def note_trial(self, it: Iterate) -> None:
        f = self.feasibility
        it._other_J.write_to(self.trial_J)
        f.release(it)
        self.trial_c, self.trial_distance, self.trial_violation = f.c, f.violation(f.c, False), f.violation(f.c, True)

    def move(self, it: Iterate) -> None:
        it.x, it._moved = self.trial, True
        for i in range(it.m):
            copy(self.trial_J[i], self.J[i])
        self.c, self.distance, self.violation = self.trial_c, self.trial_distance, self.trial_violation
        self.renew_units(it)

    def lagrangian(self, g: Vector, J: Vector) -> Vector:
        return add_rows(J, 1.0, self.subproblem.y[: J.shape[0]], g.copy())

    @compiled_once
    def predict(self, pool: Pool, x: Vector) -> Vector:
        return self.lagrangian(pool.g, pool.J) + self.metric.times(x - pool.x)

    @compiled_once
    def estimate(self, it: Iterate) -> None:
        rest = self.predict(self.across, it.x)
        lagrangian = rest + self.face.part(self.predict(self.along, it.x) - rest)
        self.g, self.count = add_rows(self.J, -1.0, self.subproblem.y[: it.m], lagrangian), self.along.count

    def solve(self, it: Iterate) -> None:
        g, survey = self.g.copy(), self.survey
        if self.boost > 1.0:
            g += (self.boost - 1.0) * self.face.part(self.lagrangian(self.along.g, self.along.J))
        self.is_escape = False
        if survey.downward > 0.0:
            slope, wanted = dot(g * self.units, survey.escape), survey.downward * self.radius
            if abs(slope) < 0.1 * wanted:
                g += (wanted if slope > 0.0 else -wanted) * survey.escape / self.units
                self.is_escape = True
        self.subproblem.solve(it, self.metric, g, self.J, self.c, self.units, self.radius)

    @compiled_once
    def place_trial(self, it: Iterate) -> bool:
        """Shrink the radius until the step can be bent back onto the constraints."""
        sub, f = self.subproblem, self.feasibility
        is_outside = self.distance > 1e-8
        for _ in range(25):
            if not np.isfinite(sub.length):
                break
            end = sub.endpoint(it, self.trial).copy()
            if it.m == 0:
                self.trial = it._region.inside(end)
                return True
            f.hold(it, sub.side)
            f.own_units = is_outside
            f.restore(it, self.trial, max(sub.length, self.distance), 10)
            held = f.distance
            self.note_trial(it)
            if is_outside and self.trial_violation <= 1.001 * self.violation:
                return True
            if (
                held <= max(1e-12, self.distance)
                and norm((self.trial - end) / self.units) <= 0.5 * sub.length + 2.0 * self.distance + 1e-10
            ):
                return True
            self.radius = 0.4 * min(self.radius, sub.length)
            if not self.radius > 1e-13:
                break
            self.solve(it)
        self.radius = max(self.radius, 1e-13)
        return False

    def stay(self, it: Iterate) -> None:
        self.trial, self.trial_c, self.trial_distance, self.trial_violation = (
            it.x,
            self.c,
            self.distance,
            self.violation,
        )
        for i in range(it.m):
            copy(self.J[i], self.trial_J[i])
        fill(0.0, self.subproblem.s)
        self.subproblem.length, self.subproblem.gain = 0.0, 0.0

    @compiled_once
    def propose(self, it: Iterate) -> None:
        sub, random = self.subproblem, self.noise.is_random
        rounding = 1e-15 * (np.abs(self.g) + rows_times(np.abs(self.metric.B), np.abs(it.x), np.empty(it.n)))
        self.variance = self.noise.variance + rounding * rounding
        self.estimate(it)
        self.boost = max(1.0, self.k.gamma * self.count / self.size) if self.is_consistent and random else 1.0
        sub.least = self.k.cond
        self.solve(it)
        self.face.take(self.J, sub.side, self.units, self.variance)
        is_still = not self.is_escape and (sub.length <= 1e-11 or self.face.score(self.g) + sub.gain * 0.0 < 0.0)
        if self.wants_survey(it, is_still):
            self.begin_survey(it)
            return
        if not self.place_trial(it):
            self.stay(it)
        self.survey.downward = 0.0
        self.face.take(self.J, sub.side, self.units, self.variance)
        chance = sub.chance_gain(self.metric, self.variance) * self.boost**2 / self.count
        deviation = self.boost * np.sqrt(dot(sub.s * sub.s, self.variance) / self.count)
        freedom = max(1.0, self.face.freedom)
        ratio = sub.gain / max(1e-300, chance * chance_limit(freedom, 2.0) / freedom, 2.0 * deviation)
        self.is_significant = ratio > 1.0 and sub.length > 1e-11
        self.alpha, self.beta, self.u = self.radius, self.size, sub.s
        if not random and not self.is_escape and (not self.is_significant):
            if self.moves == 0 or self.closing or self.face.freedom == 0 or not self.can_survey(it):
                self.move(it)
                self.phase = CONFIRMING
                self.batch.begin(it.x, 3)
                return
            self.begin_survey(it)
            self.closing = True
            return
        if sub.length > 1e-7:
            self.closing = False
        if self.is_significant:
            self.size = max(2.0, self.size * (0.5 if ratio > self.k.signif else 0.9))
        else:
            self.size = min(max(2.0, it.budget / self.k.cap), max(1.2 * self.size, self.k.growth * self.count))
        self.phase = AT_TRIAL
        self.batch.begin(self.trial, int(self.size) if random else 1)

    def survey_cost(self) -> int:
        if not self.noise.is_random:
            return self.face.freedom
        return 2 * self.face.freedom * max(1, int(self.size / max(1, self.face.freedom)))

    def can_survey(self, it: Iterate) -> bool:
        return 0 < self.survey_cost() <= 0.25 * (it.budget - it.k)

    def wants_survey(self, it: Iterate, is_still: bool) -> bool:
        if self.moves == 0 or not self.can_survey(it) or it.k - self.surveyed_at < self.k.share * self.survey_cost():
            return False
        if self.is_consistent and self.noise.is_random:
            return self.count > self.k.resurvey * self.surveyed_count and self.count < 0.1 * it.budget
        return not self.is_accurate

    @compiled_once
    def begin_survey(self, it: Iterate) -> None:
        survey, sub = self.survey, self.subproblem
        survey.is_central = self.noise.is_random
        survey.repeats = max(1, self.survey_cost() // (2 * self.face.freedom))
        survey.y, survey.base = sub.y[: it.m], self.lagrangian(self.g, self.J)
        contrast = self.k.contrast * np.sqrt(self.face.freedom) if survey.is_central else 1e6
        reach = max(min(1.0, self.radius), self.k.b)
        survey.plan(
            self.metric,
            self.face,
            self.variance,
            sub.damping,
            reach if survey.is_central else min(self.radius, 1e-4),
            contrast,
        )
        self.phase = PROBING
        self.batch.begin(survey.aim(it), survey.repeats)

    @compiled_once
    def judge(self, it: Iterate) -> None:
        sub, face, batch = self.subproblem, self.face, self.batch
        length = sub.length
        self.moves += 1
        if not batch.is_finite:
            self.radius = max(1e-14, 0.25 * length)
            return
        g, d = batch.mean().copy(), self.trial - it.x
        before, after = self.lagrangian(self.g, self.J), self.lagrangian(g, self.trial_J)
        change = after - before
        error = change - self.metric.times(d)
        spread = 1.0 / self.count + 1.0 / batch.count
        surprise, limit = face.score(error) / spread, chance_limit(face.freedom, self.k.dev)
        slope = face.score(before)
        gain = -dot(before, sub.s) if self.is_escape or self.boost > 1.0 else sub.gain
        promised = gain - 0.5 * dot(sub.s, self.metric.times(sub.s))
        achieved = gain - 0.5 * dot(d, change)
        doubt = 0.5 * np.sqrt(spread * dot(d * d, self.variance))
        self.is_consistent = surprise <= limit and abs(dot(d, error)) <= 2.0 * (self.k.dev + np.sqrt(face.freedom)) * doubt
        self.is_accurate = face.score(error) <= self.k.accurate**2 * slope
        ratio = achieved / max(1e-300, sub.gain if self.is_escape else promised)
        is_late = it.k > self.k.late * it.budget and self.noise.is_random
        is_vague = self.noise.is_random and not self.is_significant
        is_worse = face.score(after) > slope + limit * spread
        if is_vague or is_late:
            accepted = self.is_consistent or not (is_worse and surprise > self.k.harm * limit or ratio < 0.05 and not is_vague)
            is_poor = not self.is_consistent and is_worse and dot(d, error) > self.k.c * doubt
        else:
            accepted, is_poor = self.is_consistent or ratio > 0.05, not self.is_consistent and ratio < 0.25
        accepted = accepted or (self.trial_violation < 0.9 * self.violation and self.distance > 1e-8)
        if not self.is_consistent and length > 0.0 and (surprise > self.k.secant * limit or surprise <= limit):
            self.metric.update(self.trial - self.along.x, after - self.lagrangian(self.along.g, self.along.J))
        if length > 0.0 and (is_poor or not accepted):
            self.radius = max(1e-14, (0.5 if accepted else 0.3) * length)
        elif self.is_significant and (self.is_consistent or ratio > 0.7):
            self.radius = min(1e3, max(self.radius, self.k.grow * length))
        if not accepted and is_vague:
            self.strikes += 1
            accepted = self.strikes >= 3
        if not accepted:
            return
        self.strikes = 0
        if not self.is_consistent:
            self.along.count = 1.0 / (1.0 / self.count + max(surprise / max(1.0, face.freedom) - 1.0, self.k.disc) * spread)
        across = error - face.part(error)
        across_spread = 1.0 / self.across.count + 1.0 / batch.count
        across_surprise = (across * across / (self.variance + 1e-300)).sum() / across_spread
        if across_surprise > chance_limit(it.n - face.freedom, self.k.dev):
            self.across.count = 0.0
        if not self.noise.is_random:
            self.along.count, self.across.count = 0.0, 0.0
        self.along.add(self.trial, g, self.trial_J, float(batch.count))
        self.across.add(self.trial, g, self.trial_J, float(batch.count))
        self.move(it)

    def finish(self, it: Iterate) -> None:
        if self.phase == AT_TRIAL and self.batch.count > 0 and self.noise.is_random:
            self.judge(it)
        if self.phase != OPENING and self.count > 0.0 and self.is_consistent and not self.done:
            self.survey.downward, self.boost = 0.0, 1.0
            self.estimate(it)
            self.solve(it)
            if self.place_trial(it):
                self.move(it)
        self.feasibility.release(it)
        self.feasibility.pull_back(it, it.x, np.sqrt(it.n), 100)

    def effective_samples(self) -> float:
        return self.count
