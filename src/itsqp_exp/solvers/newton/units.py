"""A size for each variable, by which steps are long or short."""

import numpy as np

from itsqp_exp.linalg.vectors import copy, divide, norm_inf
from itsqp_exp.native.record import Record, Vector, compiled_once, jitable
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.newton.noise import Noise

NEGLIGIBLE = 1e-9  # An entry below this share of the largest is a rounded zero.
# Without noise, a size lies this far from the start's typical entry to its own, in logarithms: an entry may be small
# because of its unit, or because it is near zero.
OWN_SHARE = 0.5
CLOSER = 1e-3  # The least size of a variable that may not cross zero, over its magnitude when that is found.
NARROWEST = 1e-6  # Close bounds shrink a variable's size to at least this share.
# In the variables' sizes, an entry's noise counts as at least this share of the typical one.
LEAST_NOISE = 0.1


@jitable
def typical(values: Vector) -> float:
    """The geometric mean of the magnitudes that are not negligible; 1 if there is none."""
    total, count, least = 0.0, 0, NEGLIGIBLE * norm_inf(values)
    for value in values:
        if abs(value) > least:
            total, count = total + np.log(abs(value)), count + 1
    return float(np.exp(total / max(1, count)))


class Units(Record):
    """`sizes` is the larger of |x| and `base`, within the bounds' width. `scales` makes each entry's noise about 1."""

    def __init__(self, sizes: Vector, adapts: bool = True) -> None:
        self.sizes, self.adapts = sizes, adapts
        self.base, self.scales = np.ones((2, sizes.size))

    @compiled_once
    def guess(self, it: Iterate, noise: Noise) -> None:
        """The noise tells how the units compare, and the start how large they are. Without noise it tells both."""
        base, usual = self.base, typical(noise.deviation)
        for j in range(it.n):
            base[j] = usual / noise.deviation[j] if noise.deviation[j] > NEGLIGIBLE * usual else 1.0
        start = divide(it.x, base, self.scales)
        size, least = typical(start), NEGLIGIBLE * norm_inf(start)
        own = 0.0 if noise.is_random else OWN_SHARE
        for j in range(it.n):
            base[j] *= size * (abs(start[j]) / size) ** own if abs(start[j]) > least else size
        self.renew(it, it.x, noise)

    @compiled_once
    def learn_domain(self, x: Vector, trial: Vector, gradient: Vector) -> bool:
        """A variable whose gradient ceased to be finite as it crossed zero is measured by its own magnitude."""
        found = False
        for j in range(x.size):
            is_culprit = x[j] != 0.0 and x[j] * trial[j] <= 0.0 and not np.isfinite(gradient[j])
            if is_culprit and self.adapts and self.sizes[j] > 2.0 * abs(x[j]):
                self.base[j], found = CLOSER * abs(x[j]), True
        return found

    @compiled_once
    def renew(self, it: Iterate, x: Vector, noise: Noise) -> None:
        for j in range(it.n):
            size, width = max(self.base[j], abs(x[j])), it.x_upper[j] - it.x_lower[j]
            self.sizes[j] = min(size, max(width, NARROWEST * size)) if self.adapts else 1.0
            self.scales[j] = noise.deviation[j] * self.sizes[j]
        if not norm_inf(self.scales) > 0.0:
            copy(self.sizes, self.scales)
            return
        usual = typical(self.scales)
        for j in range(it.n):
            spread = max(self.scales[j], LEAST_NOISE * usual) if self.scales[j] > NEGLIGIBLE * usual else usual
            self.scales[j] = self.sizes[j] / spread
