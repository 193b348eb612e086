"""Chooses the multipliers by proportional-integral (PI) control of the constraints' samples, whatever their units.

    y_i = u_i |g| / |J_i|,    u_i = (GAIN e_i + sum over steps of rate_i C_i) / (scale_i multiplicity_i)

e is the smoothed sample C. At a solution J'y = -g, the loss's gradient, so u is of order 1. The integral term
stays bounded only if the samples' mean is 0, whatever the wrapped optimizer does.
"""

from typing import ClassVar

import torch
from torch import Tensor

from itsqp_exp.torch.sampled.estimates import ConstraintEstimates
from itsqp_exp.torch.sampled.sample import ConstraintSample
from itsqp_exp.torch.sampled.state import TensorState

GAIN = 0.5  # For a lasting violation, the proportional term makes J'y half as long as g.
RATE = 0.02  # The integral term adds as much again in 25 steps, which is slow beside a momentum of 0.9.
SIGN_CHANGES = 15  # The rate falls as 1 / sqrt(1 + sign changes of e / this). Without them, y has not converged.
SMOOTHING = 0.1  # Of e: it cuts the noise to a quarter, and lags no more than momentum does.
FORGETTING = 0.02  # Of the scales, which must follow a loss that falls by orders of magnitude.
SLOW_FORGETTING = 0.05  # Of those that are not measured at each step.
PERIOD = 4  # The fewest steps between measurements of J J', each of which costs a backward pass for each row.
OUTLIER = 30.0  # In scales. Clipping a sample biases the mean, so only one that would wreck the run is clipped.
# The scale includes this share of how much a constraint can change before the optimizer responds to a change in y.
# Otherwise a constraint with little noise would make the iterates oscillate.
LAG_SHARE = 0.3
SHORTEST_LAG, LONGEST_LAG = 10.0, 100.0  # Steps: the lag of e, and that of a momentum of 0.99.
# Anti-windup: if the mean of J'y is this many times as long as g, the optimizer is slow, and the integral would
# overshoot. It is then shrunk, by no less than this factor a step, since that mean takes some steps to follow.
WINDUP_RATIO, LEAST_UNWINDING_FACTOR = 3.0, 0.9


def _weight(count: Tensor, least: float) -> Tensor:
    """Of the newest term in a running mean that soon forgets its start."""
    return (2 / (count + 1)).clamp(least, 1)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """A constraint whose scale is still 0 is left alone."""
    return (top / bottom).where(bottom > 0, 0)


class MultiplierController(TensorState):
    SAVED: ClassVar = {
        "samples": "samples",
        "smoothed_error": "smoothed",
        "mean_absolute_error": "magnitude",
        "sign_changes": "sign_changes",
        "integral": "integral",
        "activity": "activity",
        "multiplicity": "multiplicity",
        "gram": "gram",
        "gram_samples": "gram_samples",
        "steps": "steps",
        "gradient_norm": "gradient_norm",
        "step_length": "step_length",
        "momentum": "momentum",
    }

    def __init__(self, like: Tensor) -> None:
        self.samples = torch.zeros_like(like)
        self.smoothed = torch.zeros_like(like)
        self.magnitude = torch.zeros_like(like)
        self.sign_changes = torch.zeros_like(like)
        self.integral = torch.zeros_like(like)
        self.activity = torch.ones_like(like)  # Fades while an inequality is slack.
        self.multiplicity = torch.ones_like(like)  # r for a row that is given r times.
        self.gram = like.new_zeros(len(like), len(like))
        self.steps, self.gram_samples = like.new_zeros(()), like.new_zeros(())
        self.gradient_norm, self.step_length, self.momentum = (like.new_zeros(()) for _ in range(3))

    def row_norms(self) -> Tensor:
        """The root mean square of each |J_i|."""
        return self.gram.diagonal().sqrt()

    def _error_scale(self, lag: float | Tensor = SHORTEST_LAG) -> Tensor:
        return self.magnitude + LAG_SHARE * lag * self.step_length * self.row_norms()

    def _gradient_scale(self) -> Tensor:
        return self.gradient_norm.where(self.gradient_norm > 0, 1)

    def current(self, is_inequality: Tensor) -> Tensor:
        """y, from earlier samples only: one that shared its noise with J would bias J'y."""
        u = self.integral + GAIN * _ratio(self.smoothed, self._error_scale()) / self.multiplicity
        return _ratio(u.clamp(min=0).where(is_inequality, u) * self._gradient_scale(), self.row_norms())

    def measure_rows(self, sample: ConstraintSample, step: int) -> None:
        """Often at first, and in the long run at the cost of at most one backward pass a step."""
        if step % max(PERIOD, len(self.gram)) == 0 or step.bit_count() == 1:
            gram = sample.gram(seed=step)
            self.gram_samples += 1
            self.gram.lerp_(gram, _weight(self.gram_samples, SLOW_FORGETTING))

    def measure_step(self, gradient_norm: Tensor, step: Tensor, last_step: Tensor) -> None:
        """`gradient_norm` is the loss's. The cosine between successive steps estimates the optimizer's momentum."""
        self.steps += 1
        weight, step_length = _weight(self.steps, FORGETTING), step.norm()
        self.gradient_norm.lerp_(gradient_norm, weight)
        self.step_length.lerp_(step_length.to(weight), weight)
        self.momentum.lerp_(_ratio(step @ last_step, step_length * last_step.norm()).to(weight), weight)

    def _update_multiplicity(self, is_inequality: Tensor) -> None:
        """Nearly parallel rows act as one row given several times. The sum of their cosines bounds the joint gain."""
        is_active = ~is_inequality | (self.integral > 0) | (self.smoothed > 0)
        self.activity = (self.activity * (1 - FORGETTING)).masked_fill(is_active, 1)
        row_norms = self.row_norms()
        self.multiplicity = 1 - self.activity + _ratio(self.gram.abs() @ _ratio(self.activity, row_norms), row_norms)
        self.multiplicity.clamp_(min=1)

    def update(self, sample: ConstraintSample, estimates: ConstraintEstimates, mean_term_norm: Tensor) -> None:
        """Drives the value at the average to 0. `mean_term_norm` is the norm of the running mean of J'y."""
        present, offset = sample.present, estimates.offset()
        errors = (sample.values + offset).where(present, 0)
        self._update_multiplicity(sample.is_inequality)
        rate = RATE / (1 + self.sign_changes / SIGN_CHANGES).sqrt()
        # Only the integral term slows down for a long lag. The proportional term is what damps it.
        lag = 1 / (1 - self.momentum).clamp(1 / LONGEST_LAG, 1 / SHORTEST_LAG)
        scaled = _ratio(errors, self._error_scale(lag)).clamp(-OUTLIER, OUTLIER).where(self.samples > 0, 0)
        self.integral += rate * scaled / self.multiplicity
        self.integral *= (WINDUP_RATIO * self._gradient_scale() / mean_term_norm).clamp(LEAST_UNWINDING_FACTOR, 1)
        # If an inequality's integral were clipped at 0, noise would give an inactive constraint a positive multiplier.
        self.integral = self.integral.maximum(-GAIN / self.multiplicity).where(sample.is_inequality, self.integral)

        self.samples += present
        smoothed = self.smoothed.lerp(errors, present * _weight(self.samples, SMOOTHING))
        self.sign_changes += smoothed.sign() * self.smoothed.sign() < 0
        self.smoothed = smoothed
        # Noise makes e cross 0 even while it has a small bias, which only the long mean shows.
        is_biased = (estimates.mean + offset).abs() > estimates.noise()
        self.sign_changes *= 1 - FORGETTING * is_biased
        self.magnitude.lerp_(errors.abs(), present * _weight(self.samples, FORGETTING))
