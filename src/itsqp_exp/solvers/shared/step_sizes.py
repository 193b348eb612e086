"""The step sizes of `auto`'s first-order algorithms. None of them changes when f or a constraint is rescaled."""

import numpy as np

from itsqp_exp.native.record import Record
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.gradient_variance import GradientVariance

TINY = 1e-300
# The radius, which caps a tangential step over max(1, |x|): at first, at most and at least, and its growth.
FIRST_RADIUS, MAX_RADIUS, MIN_RADIUS, RADIUS_GROWTH = 0.01, 0.1, 1e-12, 1.5
DEEPEST_CUT = 1e-3  # Of the radius, in one step.
NOISE_DISTANCE = 0.1  # The share of |x| that noise alone may move x.
TYPICAL_SIZE = 10  # Beyond this many variables, that distance grows as sqrt(n).
MOMENTUM_RUNS = 20.0  # Momentum remembers 1 / (1 - mu) steps, which may be at most the budget over this.
# Successive gradients oppose each other when their running product falls below this share of their mean square.
OSCILLATION, SMOOTHING, LARGEST_LAG = -0.4, 0.05, 200.0
# The stable step size is then cut. It grows quickly until the first cut, and slowly afterwards.
CUT, FIRST_GROWTH, LATER_GROWTH = 0.7, 1.05, 1.01


class StepSizes(Record):
    """Two caps on the step size, with Nesterov's momentum to bridge the gap between them.

    Noise caps the `effective` step size at about beta / (deviation sqrt(k)), as in Nemirovski, Juditsky, Lan and
    Shapiro (2009). Curvature caps a single step's at `stable`, which is cut when successive directions oppose each
    other, as in Kesten (1958).
    """

    def __init__(self, n: int, beta: float, stability: bool, momentum: bool) -> None:
        self.beta, self.adapts, self.has_momentum = beta, stability, momentum
        self.length = beta * float(np.sqrt(max(1.0, n / TYPICAL_SIZE)))
        self.mean_product, self.mean_square = 0.0, 0.0
        self.stable, self.effective, self.growth, self.radius = np.inf, np.inf, FIRST_GROWTH, FIRST_RADIUS

    def forget(self, stable: float) -> None:
        """Start the search for the stable step size again, from at most this."""
        self.stable, self.growth, self.mean_product, self.mean_square = stable, FIRST_GROWTH, 0.0, 0.0

    def choose(self, it: Iterate, noise: GradientVariance, squared: float, size: float) -> float:
        """The size of this step, along a direction of this squared length."""
        self.watch_stability(noise.product, noise.mean_square)
        self.effective = max(self.length, NOISE_DISTANCE * self.beta * size) / np.sqrt(
            (it.k + 1) * noise.variance + TINY
        )
        if squared > 0.0:
            self.stable = min(self.stable, self.effective, self.radius * size / np.sqrt(squared))
        return self.stable if squared != 0.0 else 0.0

    def watch_stability(self, product: float, mean_square: float) -> None:
        """Update `stable` from the product and the mean square of the last two directions."""
        self.mean_square = min(
            self.mean_square + SMOOTHING * (mean_square - self.mean_square), LARGEST_LAG * mean_square
        )
        self.mean_product += SMOOTHING * (product - self.mean_product)
        self.mean_product = max(-self.mean_square, min(self.mean_square, self.mean_product))
        if not self.adapts:
            self.stable = np.inf
        elif product < 0.0 and self.mean_product < OSCILLATION * self.mean_square:
            self.stable, self.growth, self.mean_product = CUT * self.stable, LATER_GROWTH, 0.0
        else:
            self.stable *= self.growth

    def momentum(self, it: Iterate, beta: float) -> float:
        """Nesterov's mu, which makes the effective step size beta / (1 - mu)."""
        if not self.has_momentum:
            return 0.0
        return min(1.0 - beta / self.effective, it.k / (it.k + 3.0), 1.0 - MOMENTUM_RUNS / it.budget)

    def clip(self, length: float, size: float) -> float:
        """The share of a step that is within the radius."""
        return min(1.0, self.radius * size / max(TINY, length))

    def after_step(self, taken: float, length: float, size: float) -> None:
        """`taken` is the share of the step that the constraints allowed."""
        if taken == 1.0:
            self.radius = min(MAX_RADIUS, RADIUS_GROWTH * self.radius)
        else:
            self.radius = max(MIN_RADIUS, max(taken, DEEPEST_CUT) * length / size)
