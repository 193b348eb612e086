"""How many samples a step gets, and when finite differences get some."""

from itsqp_exp.native.record import Record, jitable
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.newton import constants as const
from itsqp_exp.solvers.auto.newton.trust_region import ModelTest
from itsqp_exp.solvers.iterate import Iterate


@jitable
def batch_share(dimension: int) -> float:
    """A batch over the samples in the gradient average, once steps are within the noise."""
    return min(const.BATCH_SHARE, const.BATCH_SHARE_BY_DIMENSION / max(1, dimension))


@jitable
def uncertainty_weight(dimension: int, averaged: float) -> float:
    """The share of the Hessian's uncertainty that a step counts: a batch moves the average only by its own share."""
    return min(1.0, const.UNCERTAINTY_WEIGHT * max(const.LEAST_BATCH / averaged, batch_share(dimension)))


class SampleSize(Record):
    """An adaptive sample size, after Byrd, Chin, Nocedal and Wu (2012).

    Batches shrink while steps are significant, and else grow geometrically.
    """

    def __init__(self, uses: Heuristics) -> None:
        self.size, self.least, self.uses = const.LEAST_BATCH, const.LEAST_BATCH, uses

    def raise_least(self, budget: int) -> None:
        """After a batch too small to show the noise, as of an indicator or a rare event."""
        if self.uses.min_batch_for_rare_noise:
            self.least = max(self.least, min(2.0 * self.least, budget / const.FEWEST_LEAST_BATCHES))
            self.size = max(self.size, self.least)

    def update(self, budget: int, is_significant: bool, dimension: int, averaged: float) -> int:
        """The next batch's size. `averaged` is the number of samples in the gradient average."""
        if is_significant:
            self.size = max(self.least, self.size * const.BATCH_CUT)
        else:
            share = batch_share(dimension)
            grown = max(self.size / (1.0 - share * 2.0 / 3.0), share * averaged)
            self.size = min(max(const.LEAST_BATCH, budget / const.FEWEST_BATCHES), grown)
        return int(self.size)


class DifferenceSchedule(Record):
    """Finite differences take at most half of the samples, and at least one step lies between two sets of them."""

    def __init__(self, has_hessian: bool, uses: Heuristics) -> None:
        self.uses, self.is_fresh, self.has_low_noise = uses, False, False
        # The step at which they last ended, and the samples in the gradient average then.
        self.last_step, self.last_averaged = -(2**40), float("inf") if has_hessian else 0.0

    def batch_size(self, step_size: float, dimension: int, averaged: float) -> int:
        """At each end of a central difference, where a step's batch has `step_size` samples."""
        share = const.LOW_NOISE_DIFFERENCE_SHARE if self.has_low_noise else const.DIFFERENCE_SHARE
        return max(1, int(max(step_size, share * averaged) / max(1, dimension)))

    def can_afford(self, it: Iterate, cost: int) -> bool:
        return not self.is_fresh and 0 < cost <= const.AFFORDABLE_SHARE * (it.budget - it.k)

    def is_due(self, it: Iterate, cost: int, test: ModelTest, averaged: float, is_random: bool) -> bool:
        """When the model has failed, or when more samples allow a more precise Hessian."""
        if not self.can_afford(it, cost) or it.k - self.last_step < cost:
            return False
        if not (test.is_consistent and is_random):
            return not test.is_accurate
        growth = const.LOW_NOISE_REMEASURE_GROWTH if self.has_low_noise else const.REMEASURE_GROWTH
        last = const.LOW_NOISE_LAST_REMEASURE if self.has_low_noise else const.LAST_REMEASURE
        return growth * self.last_averaged < averaged < last * it.budget and self.uses.remeasurement

    def after_differences(self, it: Iterate, averaged: float, has_low_noise: bool) -> None:
        """`has_low_noise` if the curvature along a direction of low noise is still uncertain."""
        self.has_low_noise = has_low_noise and self.uses.low_noise_remeasurement
        self.last_step, self.last_averaged, self.is_fresh = it.k, averaged, True

    def after_step(self) -> None:
        self.is_fresh = False
