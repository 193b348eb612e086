"""The step sizes of `auto`'s first-order search. None of them changes when f or a constraint is rescaled."""

import numpy as np

from itsqp_exp.native.record import Record
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.averaging import NoiseMeter

TINY = 1e-300
# The length of a tangential step over max(1, |x|): at first, at most and at least, and its growth.
FIRST_REACH, MAX_REACH, MIN_REACH, REACH_GROWTH = 0.01, 0.1, 1e-12, 1.5
DEEPEST_CUT = 1e-3  # Of the reach, in one step.
TRAVEL = 0.1  # The share of |x| that noise alone may move x.
TYPICAL_SIZE = 10  # Beyond this many variables, that distance grows as sqrt(n).
MOMENTUM_RUNS = 20.0  # The budget must hold this many of the momentum's memories.
# Successive gradients oppose each other when their running product falls below this share of their mean square.
OPPOSED, SMOOTHING, FORGETTING = -0.4, 0.05, 200.0
# The stable step size is then cut. It grows quickly until the first cut, and slowly afterwards.
CUT, FIRST_GROWTH, LATER_GROWTH = 0.7, 1.05, 1.01


class StepSizes(Record):
    """Two limits, with momentum to bridge the gap between them.

    Noise limits the `effective` step size to about beta / (deviation sqrt(k)). Curvature limits the size of a single
    step to `stable`.
    """

    def __init__(self, n: int, beta: float, stability: bool, momentum: bool) -> None:
        self.beta, self.watches, self.has_momentum = beta, stability, momentum
        self.length = beta * float(np.sqrt(max(1.0, n / TYPICAL_SIZE)))
        self.agreement, self.magnitude = 0.0, 0.0
        self.stable, self.effective, self.growth, self.reach = np.inf, np.inf, FIRST_GROWTH, FIRST_REACH

    def forget(self, stable: float) -> None:
        """Start the search for the stable step size again, from at most this."""
        self.stable, self.growth, self.agreement, self.magnitude = stable, FIRST_GROWTH, 0.0, 0.0

    def choose(self, it: Iterate, noise: NoiseMeter, squared: float, size: float) -> float:
        """The size of this step, along a direction of this squared length."""
        self.watch_stability(noise.product, noise.mean_square)
        self.effective = max(self.length, TRAVEL * self.beta * size) / np.sqrt((it.k + 1) * noise.variance + TINY)
        if squared > 0.0:
            self.stable = min(self.stable, self.effective, self.reach * size / np.sqrt(squared))
        return self.stable if squared != 0.0 else 0.0

    def watch_stability(self, product: float, mean_square: float) -> None:
        """Update `stable` from the product and the mean square of the last two directions."""
        self.magnitude = min(self.magnitude + SMOOTHING * (mean_square - self.magnitude), FORGETTING * mean_square)
        self.agreement += SMOOTHING * (product - self.agreement)
        self.agreement = max(-self.magnitude, min(self.magnitude, self.agreement))
        if not self.watches:
            self.stable = np.inf
        elif product < 0.0 and self.agreement < OPPOSED * self.magnitude:
            self.stable, self.growth, self.agreement = CUT * self.stable, LATER_GROWTH, 0.0
        else:
            self.stable *= self.growth

    def momentum(self, it: Iterate, beta: float) -> float:
        """Nesterov's mu, which makes the effective step size beta / (1 - mu)."""
        if not self.has_momentum:
            return 0.0
        return min(1.0 - beta / self.effective, it.k / (it.k + 3.0), 1.0 - MOMENTUM_RUNS / it.budget)

    def clip(self, length: float, size: float) -> float:
        """The share of a step that is within reach."""
        return min(1.0, self.reach * size / max(TINY, length))

    def after_step(self, taken: float, length: float, size: float) -> None:
        """`taken` is the share of the step that the constraints allowed."""
        if taken == 1.0:
            self.reach = min(MAX_REACH, REACH_GROWTH * self.reach)
        else:
            self.reach = max(MIN_REACH, max(taken, DEEPEST_CUT) * length / size)
