"""Chooses the multipliers by proportional and integral feedback on the constraints' samples, free of units.

    y_i = u_i |g| / |J_i|,    u_i = (GAIN e_i + sum over steps of rate_i C_i) / (size_i crowding_i)

e is the smoothed sample C. At a solution the force J'y balances the loss's gradient g, so u is of order 1. The sum
stays bounded only if the samples' mean is 0, whatever the wrapped optimizer does.
"""

import torch
from torch import Tensor

from itsqp_exp.torch.sampled_batch import Batch
from itsqp_exp.torch.sampled_estimates import Estimates

GAIN = 0.5  # A lasting violation at once gets half the force of the loss.
RATE = 0.02  # The sum adds as much again in 25 steps, which is slow beside a momentum of 0.9.
CROSSINGS = 15  # The rate falls as 1 / sqrt(1 + crossings / this); while e keeps its sign, y is still on its way.
SMOOTHING = 0.1  # Of e: it cuts the noise to a quarter, and lags no more than momentum does.
FORGETTING = 0.02  # Of the scales, which must follow a loss that falls by orders of magnitude.
SLOW_FORGETTING = 0.05  # Of those that are not measured at each step.
PERIOD = 4  # The fewest steps between measurements of J J', each of which costs a backward pass for each row.
OUTLIER = 30.0  # In sizes. Cutting a sample biases the mean, so only a sample that would wreck the run is cut.
# `size` includes this share of the way that a constraint can travel before the optimizer answers a change in force.
# Otherwise a constraint with little noise would throw the iterates back and forth.
BRAKE = 0.3
SHORTEST_LAG, LONGEST_LAG = 10.0, 100.0  # Steps: the lag of e, and that of a momentum of 0.99.
# A mean force this many times the loss's gradient is no balance: the optimizer is slow, and the sum would overshoot.
STRONGEST = 3.0
RELEASE = 0.9  # The most that the sum shrinks by in a step, as the mean force takes some steps to follow.


def _weight(count: Tensor, least: float) -> Tensor:
    """Of the newest term in a running mean that soon forgets its start."""
    return (2 / (count + 1)).clamp(least, 1)


def _over(top: Tensor, bottom: Tensor) -> Tensor:
    """A constraint whose scale is still 0 is left alone."""
    return (top / bottom).where(bottom > 0, 0)


class Multipliers:
    def __init__(self, like: Tensor) -> None:
        self.samples = torch.zeros_like(like)
        self.smoothed = torch.zeros_like(like)
        self.magnitude = torch.zeros_like(like)
        self.crossings = torch.zeros_like(like)
        self.integral = torch.zeros_like(like)
        self.activity = torch.ones_like(like)  # Fades while an inequality is slack.
        self.crowding = torch.ones_like(like)  # r for a row that is given r times.
        self.gram = like.new_zeros(len(like), len(like))
        self.steps, self.gradient, self.stride, self.persistence, self.sweeps = (like.new_zeros(()) for _ in range(5))

    def slopes(self) -> Tensor:
        """The root mean square of each |J_i|."""
        return self.gram.diagonal().sqrt()

    def _size(self, lag: float | Tensor = SHORTEST_LAG) -> Tensor:
        return self.magnitude + BRAKE * lag * self.stride * self.slopes()

    def _force_unit(self) -> Tensor:
        return self.gradient.where(self.gradient > 0, 1)

    def current(self, is_inequality: Tensor) -> Tensor:
        """y, from earlier samples only: one that shared its noise with J would bias J'y."""
        u = self.integral + GAIN * _over(self.smoothed, self._size()) / self.crowding
        return _over(u.clamp(min=0).where(is_inequality, u) * self._force_unit(), self.slopes())

    def measure_rows(self, batch: Batch, step: int) -> None:
        """Often at first, and in the long run at the cost of at most one backward pass a step."""
        if step % max(PERIOD, len(self.gram)) == 0 or step.bit_count() == 1:
            gram = batch.gram(seed=step)
            self.sweeps += 1
            self.gram.lerp_(gram, _weight(self.sweeps, SLOW_FORGETTING))

    def measure_step(self, gradient: Tensor, move: Tensor, last_move: Tensor) -> None:
        """`gradient` is the norm of the loss's. The cosine between successive moves is the optimizer's momentum."""
        self.steps += 1
        weight, stride = _weight(self.steps, FORGETTING), move.norm()
        self.gradient.lerp_(gradient, weight)
        self.stride.lerp_(stride.to(weight), weight)
        self.persistence.lerp_(_over(move @ last_move, stride * last_move.norm()).to(weight), weight)

    def _share_out(self, is_inequality: Tensor) -> None:
        """Rows that push along one line share its force. The sum of their cosines bounds the joint gain."""
        is_live = ~is_inequality | (self.integral > 0) | (self.smoothed > 0)
        self.activity = (self.activity * (1 - FORGETTING)).masked_fill(is_live, 1)
        slopes = self.slopes()
        self.crowding = 1 - self.activity + _over(self.gram.abs() @ _over(self.activity, slopes), slopes)
        self.crowding.clamp_(min=1)

    def update(self, batch: Batch, estimates: Estimates, mean_force: Tensor) -> None:
        """Steers the value at the average to 0. `mean_force` is the norm of the running mean of J'y."""
        present, offset = batch.present, estimates.offset()
        errors = (batch.values + offset).where(present, 0)
        self._share_out(batch.is_inequality)
        rate = RATE / (1 + self.crossings / CROSSINGS).sqrt()
        # Only the sum slows down for a long lag. The other term is what damps it.
        lag = 1 / (1 - self.persistence).clamp(1 / LONGEST_LAG, 1 / SHORTEST_LAG)
        scaled = _over(errors, self._size(lag)).clamp(-OUTLIER, OUTLIER).where(self.samples > 0, 0)
        self.integral += rate * scaled / self.crowding
        self.integral *= (STRONGEST * self._force_unit() / mean_force).clamp(RELEASE, 1)
        # Stopped at 0, an inequality's sum would let noise press on a constraint that holds.
        self.integral = self.integral.maximum(-GAIN / self.crowding).where(batch.is_inequality, self.integral)

        self.samples += present
        smoothed = self.smoothed.lerp(errors, present * _weight(self.samples, SMOOTHING))
        self.crossings += smoothed.sign() * self.smoothed.sign() < 0
        self.smoothed = smoothed
        # Noise makes e cross 0 even while it has a small bias, which only the long mean shows.
        is_biased = (estimates.mean + offset).abs() > estimates.noise()
        self.crossings *= 1 - FORGETTING * is_biased
        self.magnitude.lerp_(errors.abs(), present * _weight(self.samples, FORGETTING))
