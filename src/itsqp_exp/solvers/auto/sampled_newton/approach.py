"""The way from the start to the sampled constraints, by Levenberg and Marquardt's method with random restarts."""

import numpy as np

from itsqp_exp.linalg.vectors import copy, norm
from itsqp_exp.native.record import Record, compiled_once
from itsqp_exp.solvers.auto.newton.guide import BETTER, RESTARTS, Guide
from itsqp_exp.solvers.auto.sampled_newton.pilot import Pilot
from itsqp_exp.solvers.auto.sampled_newton.track import Reading, Track
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.feasibility import DAMPING_FACTOR, LEAST_DAMPING, SOME

LEAST_BATCH, LARGEST_SHARE = 3, 0.003  # A batch grows after each failure, up to this share of the budget.
SHARE, ATTEMPT_SHARE = 0.25, 0.08  # Of the budget: the most for the whole approach, and for one attempt.
NEAR = 1e-4  # A correction this short, in the variables' sizes, is left to the search.
STALLED, STALLS = 1e-2, 12  # An attempt ends once so many steps in a row have each gained less than this share.
REACH_GROWTH = 2.0


class Approach(Record):
    """`point` and `count` are those of the next batch. It ends with `track` at the best point that it has found."""

    def __init__(self, it: Iterate, track: Track, candidate: Track, best: Track, pilot: Pilot) -> None:
        self.track, self.candidate, self.best, self.pilot = track, candidate, best, pilot
        self.point, self.x0, self.count = np.zeros(it.n), np.zeros(it.n), LEAST_BATCH
        self.attempt, self.began, self.stalls, self.least = 0, 0, 0, np.inf
        self.damping, self.reach = 0.0, 0.0

    def begin(self, it: Iterate, guide: Guide) -> None:
        guide.leave_bounds(it)
        copy(it.x, self.x0)
        self.restart(it, guide)

    def restart(self, it: Iterate, guide: Guide) -> None:
        copy(it.region.inside(guide.near(it, self.x0, RESTARTS[self.attempt])), self.point)
        self.track.clear()
        self.attempt, self.began, self.stalls = self.attempt + 1, it.k, 0
        self.damping, self.reach, self.count = 0.0, np.sqrt(it.n), 4 * LEAST_BATCH

    def resume(self, it: Iterate) -> None:
        """From the track's point, after the search has strayed; with no restart."""
        self.attempt, self.began, self.stalls, self.least = len(RESTARTS), it.k, 0, np.inf
        self.damping, self.reach, self.count = 0.0, np.sqrt(it.n), 2 * LEAST_BATCH
        copy(self.track.x, self.point)

    @compiled_once
    def advance(self, it: Iterate, guide: Guide, reading: Reading, is_finite: bool) -> bool:
        """Take the batch at `point`. True when the approach is over."""
        track, pilot = self.track, self.pilot
        if track.last_count:
            self.judge(it, reading, is_finite)
        elif is_finite:
            track.move_to(reading, pilot.sizes)
        if track.last_count:
            self.damping = pilot.aim(track, self.damping, self.reach) / DAMPING_FACTOR**2
            self.damping *= self.damping > LEAST_DAMPING
            if not pilot.is_off or max(pilot.length, pilot.distance) < NEAR:
                return True
            if self.stalls < STALLS and it.k - self.began < ATTEMPT_SHARE * it.budget:
                copy(pilot.x, self.point)
                return False
            if norm(pilot.violations) < BETTER * self.least:
                self.least = norm(pilot.violations)
                self.best.assign(track)
        if self.attempt < len(RESTARTS) and it.k < SHARE * it.budget:
            self.restart(it, guide)
            return False
        track.assign(self.best)
        return True

    def judge(self, it: Iterate, reading: Reading, is_finite: bool) -> None:
        track, pilot, gain = self.track, self.pilot, -np.inf
        promise = pilot.distance - pilot.distance_of(pilot.c)
        if is_finite:
            self.candidate.assign(track)
            self.candidate.move_to(reading, pilot.sizes)
            gain = pilot.distance - pilot.distance_of(self.candidate.c)
        chance = pilot.chance_distance()
        self.stalls = self.stalls + 1 if gain < STALLED * pilot.distance + chance else 0
        if promise > 0.0 and gain > SOME * promise - chance:
            track.assign(self.candidate)
            self.count = max(LEAST_BATCH, self.count // 2) if self.stalls == 0 else self.larger_count(it)
            if gain > 0.5 * promise:
                self.reach = max(self.reach, REACH_GROWTH * pilot.length)
            return
        if is_finite:
            track.stay(reading, pilot.sizes)
        self.count = self.larger_count(it)
        self.reach = pilot.length / REACH_GROWTH

    def larger_count(self, it: Iterate) -> int:
        return max(2 * LEAST_BATCH, min(2 * self.count, int(LARGEST_SHARE * it.budget)))
