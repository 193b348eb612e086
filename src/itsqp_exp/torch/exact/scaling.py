"""Estimates a scaling of the constraints from random products, so that nothing else depends on their units."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from itsqp_exp.torch.closures import ConstraintClosures, require_finite
from itsqp_exp.torch.exact.linearization import PRODUCT_MODES, LinearizedConstraints
from itsqp_exp.torch.vectors import length, noise_like

LENGTH_PROBES, SCALE_PROBES, ROUNDING_PROBES = 8, 3, 2
ROUNDING_MARGIN = 20.0  # Deviations of a value's rounding error that are tolerated, since few probes measure it.
# By chance alone, the logarithms of the measured lengths have a deviation of 0.27, and of 100,000 none is off by 2.
CHANCE_DEVIATION, CHANCE_RANGE = 0.4, 2.0
# A row is rounding error if a product with it is this far from linear. Its value is then within that many times it.
NOT_LINEAR, CONSTANT_MARGIN = 0.01, 100.0
NOT_FINITE = (
    "The constraints or their derivatives are not finite at these parameters; no step was taken. "
    "Look for a root, a logarithm or a division at 0, and start inside their domain."
)


class RowScaling(NamedTuple):
    weights: Tensor  # Give each row of J a length of about 1; or 0, if it is only rounding error.
    scales: Tensor  # How much a value changes when each parameter changes by its own size.
    epsilon: float

    @property
    def tolerances(self) -> Tensor:
        """A smaller violation may be rounding error, which a deep network makes many times epsilon."""
        return self.epsilon ** (2 / 3) * self.scales


def _row_lengths(point: LinearizedConstraints, generator: torch.Generator) -> Tensor:
    """Estimated as the root mean square of J z, for random z."""
    total = torch.zeros_like(point.values)
    for _ in range(LENGTH_PROBES):
        total.hypot_(point.times([noise_like(tensor, generator) for tensor in point.tensors]))
    return total.div_(math.sqrt(LENGTH_PROBES))


def _relative_sensitivity(point: LinearizedConstraints, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """The root mean square of J (z x) for random z, and the rows where it is rounding error: not linear in z."""
    total, error = torch.zeros_like(point.values), torch.zeros_like(point.values)
    for _ in range(SCALE_PROBES):
        probe = [noise_like(tensor, generator).mul_(tensor) for tensor in point.tensors]
        total.hypot_(product := point.times(probe))
        if point.mode != "differences":
            error.hypot_(product.sub_(point.times([part.mul_(1.1) for part in probe]), alpha=1 / 1.1))
        del probe, product
    is_noise = (error > max(NOT_LINEAR, CONSTANT_MARGIN * point.epsilon) * total) & (total > 0)
    return total.div_(math.sqrt(SCALE_PROBES)), is_noise


def _rounding_error(point: LinearizedConstraints, generator: torch.Generator) -> Tensor:
    """Of the values, from second differences. It shows what J cannot: a small difference between large numbers."""
    total = torch.zeros_like(point.values)
    point.transpose_times(total, record=False)  # Finds the tensors, with no second graph in memory yet.
    if not torch.equal(point.values_at(point.tensors, 0.0), point.values):  # Randomness must not pass for rounding.
        return total
    for _ in range(ROUNDING_PROBES):
        probe, step = [noise_like(tensor, generator).mul_(tensor) for tensor in point.tensors], point.epsilon**0.75
        total.hypot_(
            point.values_at(probe, step).sub_(point.values).add_(point.values_at(probe, -step).sub_(point.values))
        )
    return total.nan_to_num_(0.0, 0.0).div_(math.sqrt(6 * ROUNDING_PROBES))  # 1 + 4 + 1 variances in each.


def _with_common_length(lengths: Tensor) -> Tensor:
    """One length for all the rows of a tensor that differ only by chance, which would slow an iterative solve.

    A row of zeros gets it too, for when it is no longer zero.
    """
    is_known = lengths > 0
    logs = lengths.log().masked_fill_(~is_known, 0.0)
    count = max(1, int(is_known.sum()))
    mean = logs.sum() / count
    deviations = logs.sub_(mean).abs_().masked_fill_(~is_known, 0.0)
    are_alike = length([deviations]) <= CHANCE_DEVIATION * math.sqrt(count - 1)
    return lengths.where(deviations > CHANCE_RANGE if are_alike else is_known, mean.exp())


def _is_adjoint(point: LinearizedConstraints, y: Tensor) -> bool:
    """Whether y'(J J'y) = |J'y|^2. It is not if part of the graph has silently no second derivative."""
    parts = point.transpose_times(y)
    squared = length(parts) ** 2
    return abs(float(y @ point.times(parts)) - squared) <= point.epsilon ** (1 / 3) * squared


def _estimate(point: LinearizedConstraints, generator: torch.Generator, least_size: float) -> RowScaling | None:
    """None if the mode gives wrong products."""
    tensors, is_exact = point.tensors, point.mode != "differences"
    rounding = _rounding_error(point, generator)
    scales, is_noise = _relative_sensitivity(point, generator)
    lengths = _row_lengths(point, generator)
    if not (lengths.isfinite().all() and point.values.isfinite().all()):
        if is_exact:
            return None
        require_finite(point.values, point.evaluated.is_inequality)
        raise FloatingPointError(NOT_FINITE)
    size = length(tensors) / math.sqrt(sum(tensor.numel() for tensor in tensors) or 1) + least_size
    scales.add_(point.times(tensors).abs_()).nan_to_num_(0.0).add_(lengths, alpha=point.epsilon ** (1 / 3) * size)
    weights, is_zero = (
        torch.cat([_with_common_length(part) for part in lengths.split(point.evaluated.sizes)]).reciprocal_(),
        lengths == 0,
    )
    del lengths
    # As for probabilities that must sum to 1 and always do. Scaled to length 1, such a row would be enforced.
    is_constant = is_noise & (point.values.abs() <= CONSTANT_MARGIN * scales)
    weights, scales = weights.masked_fill_(is_constant, 0.0), scales.where(~is_constant, scales / point.epsilon)
    scales = scales.maximum(rounding.mul_(ROUNDING_MARGIN / point.epsilon ** (2 / 3)))
    y = noise_like(weights, generator).mul_(weights)
    if is_exact and not (_is_adjoint(point, y) and (not is_zero.any() or _is_adjoint(point, y.mul_(is_zero)))):
        return None
    return RowScaling(weights, scales, point.epsilon)


def estimate_scaling(
    closures: ConstraintClosures,
    parameters: list[Tensor],
    generator: torch.Generator,
    mode: str = PRODUCT_MODES[0],
    least_size: float = 0.0,
) -> tuple[LinearizedConstraints, RowScaling]:
    """By the first mode, from this one on, that works. Raises FloatingPointError for values that are not finite."""
    for candidate in PRODUCT_MODES[PRODUCT_MODES.index(mode) :]:
        point = LinearizedConstraints(closures, parameters, candidate)
        try:
            if scaling := _estimate(point, generator, least_size):
                return point, scaling
        except RuntimeError:  # No second derivative is implemented.
            if candidate == PRODUCT_MODES[-1]:
                raise
        point.release()
    raise AssertionError("Differences give a scaling or an error.")
