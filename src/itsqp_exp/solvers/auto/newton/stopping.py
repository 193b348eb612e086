"""When the Newton search has converged, is certain enough, or is jammed."""

import numpy as np

from itsqp_exp.linalg.vectors import norm
from itsqp_exp.native.record import Record, compiled_once
from itsqp_exp.solvers.auto.newton.estimate import Estimate
from itsqp_exp.solvers.auto.newton.face import Face
from itsqp_exp.solvers.auto.newton.guide import Guide, Position
from itsqp_exp.solvers.auto.newton.noise import Noise
from itsqp_exp.solvers.auto.newton.subproblem import Subproblem
from itsqp_exp.solvers.iterate import Iterate

# Lengths of steps, in the variables' sizes: one that moves nothing; one that crawls, which ends the run if so many do;
# and one that leaves the point of the last look for negative curvature.
STILL, CRAWLING, CRAWLS, LEAVING = 1e-11, 1e-9, 30, 1e-7
# A gradient is steep at this many deviations above the noise, and unbalanced at this share of the objective's.
STEEP, UNBALANCED = 10.0, 1e-3
# A step is idle if it promises less than this share of the terms of g'x, as on a set of minima with differenced
# derivatives. So many in a row end the run.
IDLE, IDLE_STEPS = 1e-14, 100
AFTER_A_STALL = 100  # Confirmations.
JAMMED, MAX_JAMS = 1e-20, 20
# The half-width of a 95% interval in standard errors, with room for the error of that estimate.
HALF_WIDTH = 2.5
MEASURED = 0.1  # The curvature in doubt must be below this share of the whole, along the directions that noise takes.
LEAST_COUNT = 30.0  # Samples in the pool, before its scatter is believed.


class Stopping(Record):
    def __init__(self, n: int, tol: float, confirmations: int) -> None:
        self.tol, self.confirmations, self.crawls, self.jams, self.has_looked = tol, confirmations, 0, 0, False
        self.first_gradient, self.idle = np.zeros(n), 0

    def samples_to_end(self, face: Face, estimate: Estimate) -> int:
        """Those that must agree before a run ends as one without noise. A stall is often due to noise not yet seen."""
        slope = max(norm(self.first_gradient * face.scales), norm(estimate.pool.g * face.scales))
        has_stalled = face.score(estimate.pool.g) > (UNBALANCED * slope) ** 2
        return max(self.confirmations, AFTER_A_STALL * has_stalled)

    def is_moving(self, length: float, gain: float, terms: float) -> bool:
        """Call it once for each step."""
        self.idle = self.idle + 1 if gain < IDLE * terms else 0
        self.crawls = self.crawls + 1 if length < CRAWLING else 0
        self.has_looked = self.has_looked and length < LEAVING
        return length > STILL and self.crawls < CRAWLS and self.idle < IDLE_STEPS

    def wants_last_look(self) -> bool:
        """A stationary point may be a maximum or a saddle, so it gets one survey."""
        wants, self.has_looked = not self.has_looked, True
        return wants

    def is_stuck(self, length: float, face: Face, noise: Noise, estimate: Estimate, here: Position) -> bool:
        """Whether the step only crawls, though much of the gradient is unbalanced and clear of the noise."""
        if length > CRAWLING:
            return False
        whole = norm(estimate.g * face.scales)
        return face.score(estimate.at(here.x)) > face.chance_score(noise, STEEP) + (UNBALANCED * whole) ** 2

    def is_jammed(self, length: float) -> bool:
        """For a search that is stuck: whether the metric has blown up."""
        self.jams += length < JAMMED
        return length < JAMMED and self.jams <= MAX_JAMS

    @compiled_once
    def is_certain(self, it: Iterate, guide: Guide, sub: Subproblem, estimate: Estimate, noise: Noise) -> bool:
        """Whether each entry's 95% half-width is within `tol` of its size, and of max(1, |x|)."""
        count = estimate.pool.count
        if self.tol == 0.0 or count < LEAST_COUNT or guide.is_approaching():
            return False
        deviations, unmeasured = sub.scatter(estimate.metric, guide.sizes, noise)
        for j in range(it.n):
            allowed = self.tol * min(guide.sizes[j], max(1.0, abs(it.x[j])))
            if not max(HALF_WIDTH * deviations[j] / np.sqrt(count), abs(sub.s[j])) <= allowed:
                return False
        return bool(unmeasured <= MEASURED)
