"""Estimates the constraints at the average of the iterates, with standard errors, from the samples of past steps."""

from typing import ClassVar, overload

import torch
from torch import Tensor

from itsqp_exp.torch.sampled.state import TensorState

# Step k has weight k^4. The first third of any run then has 0.4% of the weight, so its length need not be known, and
# the mean is still as precise as a plain one over 36% of the steps.
POWER = 4
RECENT = 3  # The mean that shows drift forgets this many times faster.
# With these weights `jensen_gap` raises the estimate's variance 2.4-fold if both terms come from one minibatch, and
# 1.5-fold if not. This is the root of the larger increase.
GAP_NOISE = 1.18
FEWEST_SAMPLES = 10  # With fewer, the variance is a guess.


@overload
def share_of_step(count: int) -> float: ...
@overload
def share_of_step(count: Tensor) -> Tensor: ...
def share_of_step(count: int | Tensor) -> float | Tensor:
    """The weight of the newest of `count` terms in the running mean."""
    return (POWER + 1) / (count + POWER)


class ConstraintEstimates(TensorState):
    """Each attribute has one entry for each constraint.

    For linear constraints the mean of their samples is the value at the average. `jensen_gap` is the difference, which
    curvature causes.
    """

    SAVED: ClassVar = {
        "count": "count",
        "presence": "presence",
        "squared_weights": "squared_weights",
        "last_sample": "last",
        "mean": "mean",
        "variance": "variance",
        "jensen_gap": "jensen_gap",
        "recent_jensen_gap": "recent_jensen_gap",
        "multipliers": "multipliers",
    }

    def __init__(self, like: Tensor) -> None:
        self.count = like.new_zeros((), dtype=torch.int64)
        self.presence = torch.zeros_like(like)  # The weighted share of the steps that had a sample.
        self.squared_weights = torch.zeros_like(like)
        self.last = torch.full_like(like, torch.nan)
        self.mean = torch.zeros_like(like)
        self.variance = torch.zeros_like(like)
        self.jensen_gap = torch.zeros_like(like)
        self.recent_jensen_gap = torch.zeros_like(like)
        self.multipliers = torch.zeros_like(like)

    def add(self, at_iterate: Tensor, at_average: Tensor, multipliers: Tensor) -> None:
        """`at_average` is a sample at the average of the iterates before this one."""
        self.count += 1
        share, present = share_of_step(int(self.count)), ~at_iterate.isnan()
        self.multipliers.lerp_(multipliers * present, share)
        self.presence.lerp_(present.to(self.presence), share)
        weight = (share / self.presence).where(present, 0)
        self.squared_weights = (1 - weight) ** 2 * self.squared_weights + weight**2

        gap, is_known = at_average - self.mean, at_average.isfinite() & ~self.last.isnan()
        gap, gap_weight = gap.where(is_known, 0), (share / self.presence).clamp(max=1).where(is_known, 0)
        self.jensen_gap.lerp_(gap, gap_weight)
        self.recent_jensen_gap.lerp_(gap, (RECENT * gap_weight).clamp(max=1))

        self.mean.lerp_(at_iterate.nan_to_num(), weight)
        # Differences of neighbours, so that the iterates' slow movement does not count as noise.
        self.variance.lerp_((at_iterate - self.last).nan_to_num() ** 2 / 2, weight)
        self.last = at_iterate.where(present, self.last)

    def noise(self) -> Tensor:
        """The standard error of `mean`."""
        return (self.variance * self.squared_weights).sqrt()

    def offset(self) -> Tensor:
        """As much of `jensen_gap` as its own noise does not explain."""
        noise = self.noise()
        return self.jensen_gap - self.jensen_gap.clamp(-noise, noise)

    def values(self) -> Tensor:
        return (self.mean + self.jensen_gap).where(self.presence > 0, torch.nan)

    def standard_errors(self) -> Tensor:
        """From the noise of both terms, or from the lag of `jensen_gap` if it drifts by more."""
        noise, drift = self.noise(), (self.recent_jensen_gap - self.jensen_gap).abs()
        errors = noise.hypot(drift.maximum(GAP_NOISE * noise))
        return errors.where(self.presence * self.count >= FEWEST_SAMPLES, torch.inf)
