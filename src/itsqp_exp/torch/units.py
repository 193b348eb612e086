"""Measures each constraint's units by random products, so that nothing else depends on them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from itsqp_exp.torch.closures import Closures
from itsqp_exp.torch.products import ROUTES, Products
from itsqp_exp.torch.vectors import Parts, length, noise_like, precise

LENGTH_PROBES, SCALE_PROBES = 8, 3
# By chance alone, the logarithms of the measured lengths have a deviation of 0.27, and of 100,000 none is off by 2.
CHANCE_DEVIATION, CHANCE_RANGE = 0.4, 2.0
# A row is rounding error if a product with it is this far from linear. Its value is then within that many times it.
NOT_LINEAR, CONSTANT_MARGIN = 0.01, 100.0
NOT_FINITE = (
    "The constraints or their derivatives are not finite at these parameters; no step was taken. "
    "Look for a root, a logarithm or a division at 0, and start inside their domain."
)


class Units(NamedTuple):
    weights: Tensor  # Give each row of J a length of about 1; or 0, if it is only rounding error.
    scales: Tensor  # How much a value changes when each parameter changes by its own size.
    epsilon: float

    @property
    def tolerances(self) -> Tensor:
        """A smaller violation may be rounding error, which a deep network makes many times epsilon."""
        return self.epsilon ** (2 / 3) * self.scales


def _mean_size(products: list[Tensor]) -> Tensor:
    total = torch.zeros_like(products[0])
    for product in products:
        total = torch.hypot(total, product)
    return total / math.sqrt(len(products))


def _pooled(lengths: Tensor) -> Tensor:
    """One length for all the rows of a tensor that differ only by chance, which would slow an iterative solve.

    A row of zeros gets it too, for when it comes to life.
    """
    is_known = lengths > 0
    logs = lengths[is_known].log()
    if len(logs) < 2:
        return lengths.where(is_known, lengths.max() if len(logs) else 1.0)
    typical = logs.mean().exp()
    is_like = ((lengths / typical).log().abs() <= CHANCE_RANGE) & (logs.std() <= CHANCE_DEVIATION)
    return lengths.where(is_known & ~is_like, typical)


def _is_adjoint(at: Products, y: Tensor) -> bool:
    """Whether y'(J J'y) = |J'y|^2. It is not if part of the graph has silently no second derivative."""
    parts = at.transposed(y)
    squared = length(parts) ** 2
    return abs(float(precise(y) @ precise(at.times(parts))) - squared) <= at.epsilon ** (1 / 3) * squared


def _measure(at: Products, generator: torch.Generator, least_size: float) -> Units | None:
    """None if the route gives wrong products."""
    tensors, is_exact = at.tensors, at.route != "differences"
    products = [at.times([noise_like(tensor, generator) for tensor in tensors]) for _ in range(LENGTH_PROBES)]
    lengths = _mean_size(products)
    if not (lengths.isfinite().all() and at.values.isfinite().all()):
        if is_exact:
            return None
        raise FloatingPointError(NOT_FINITE)
    products, errors = [], []
    for _ in range(SCALE_PROBES):
        probe = [noise_like(tensor, generator).mul_(tensor) for tensor in tensors]
        products.append(at.times(probe))
        if is_exact:
            errors.append(at.times([part.mul_(1.1) for part in probe]) / 1.1 - products[-1])
    size = length(tensors) / math.sqrt(sum(tensor.numel() for tensor in tensors) or 1) + least_size
    scattered = _mean_size(products)
    scales = scattered + at.times(tensors).abs().nan_to_num(0.0) + at.epsilon ** (1 / 3) * size * lengths
    weights = 1 / torch.cat([_pooled(part) for part in lengths.split(at.evaluated.sizes)])
    if not is_exact:
        return Units(weights, scales.nan_to_num(0.0), at.epsilon)
    # As for probabilities that must sum to 1 and always do. Scaled to length 1, such a row would be obeyed.
    is_constant = _mean_size(errors) > max(NOT_LINEAR, CONSTANT_MARGIN * at.epsilon) * scattered
    is_constant &= (scattered > 0) & (at.values.abs() <= CONSTANT_MARGIN * scales)
    weights, scales = weights.where(~is_constant, 0.0), scales.where(~is_constant, scales / at.epsilon)
    y = noise_like(weights, generator) * weights
    is_sound = _is_adjoint(at, y) and (bool((lengths > 0).all()) or _is_adjoint(at, y * (lengths == 0)))
    return Units(weights, scales, at.epsilon) if is_sound else None


def measure(
    closures: Closures, parameters: Parts, generator: torch.Generator, route: str = ROUTES[0], least_size: float = 0.0
) -> tuple[Products, Units]:
    """By the first route, from this one on, that works. Raises FloatingPointError for values that are not finite."""
    for candidate in ROUTES[ROUTES.index(route) :]:
        at = Products(closures, parameters, candidate)
        try:
            if units := _measure(at, generator, least_size):
                return at, units
        except RuntimeError:  # No second derivative is implemented.
            if candidate == ROUTES[-1]:
                raise
    raise AssertionError("Differences give units or an error.")
