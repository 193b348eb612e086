"""A size for each variable, by which steps are long or short."""

import numpy as np

from itsqp_exp.linalg.vectors import copy, divide, norm_inf, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.newton.noise import NEGLIGIBLE, Noise, typical
from itsqp_exp.solvers.iterate import Iterate

# Without noise, a size lies this far from the start's typical entry to its own, in logarithms: an entry may be small
# because of its unit, or because it is near zero.
OWN_SHARE = 0.5
CLOSER = 1e-3  # The least size of a variable that may not cross zero, over its magnitude when that is found.
NARROWEST = 1e-6  # Close bounds shrink a variable's size to at least this share.
# In the variables' sizes, an entry's noise counts as at least this share of the typical one.
LEAST_NOISE = 0.1
BALANCING_SWEEPS = 4
OUTGROWN = 30.0  # Arbitrary guesses are raised once most variables are this many times as large.


class Units(Record):
    """`sizes` is the larger of |x| and `base`, within the bounds' width. `scales` makes each entry's noise about 1."""

    def __init__(self, sizes: Vector, adapts: bool = True) -> None:
        self.sizes, self.adapts = sizes, adapts
        self.base, self.scales = np.ones((2, sizes.size))
        self.is_arbitrary = False  # A start at zero says nothing of how large the variables are.

    @compiled_once
    def guess(self, it: Iterate, noise: Noise) -> None:
        """The noise tells how the units compare, and the start how large they are. Without noise it tells both."""
        self.take_guess(it, it.x, noise, noise.deviation, 0.0 if noise.is_random else OWN_SHARE)

    @compiled_once
    def guess_from_rows(self, it: Iterate, x: Vector, J: Vector, noise: Noise) -> None:
        """The units in which the entries of J at x are most alike, whatever those of its rows."""
        columns, balanced = np.ones(it.n), np.abs(J)
        for _ in range(BALANCING_SWEEPS):
            for i in range(it.m):
                balanced[i] /= typical(balanced[i])
            for j in range(it.n):
                factor = typical(balanced[:, j].copy())
                balanced[:, j] /= factor
                columns[j] *= factor
        self.take_guess(it, x, noise, columns, 0.0)

    @compiled_once
    def take_guess(self, it: Iterate, x: Vector, noise: Noise, slopes: Vector, own: float) -> None:
        base, usual = self.base, typical(slopes)
        for j in range(it.n):
            base[j] = usual / slopes[j] if slopes[j] > NEGLIGIBLE * usual else 1.0
        start = divide(x, base, self.scales)
        size, least = typical(start), NEGLIGIBLE * norm_inf(start)
        self.is_arbitrary = least == 0.0
        for j in range(it.n):
            base[j] *= size * (abs(start[j]) / size) ** own if abs(start[j]) > least else size
        self.renew(it, x, noise)

    @compiled_once
    def grow(self, x: Vector) -> None:
        """Raise all guesses alike, so that a variable that rests at zero keeps a size like the others'."""
        if not self.is_arbitrary:
            return
        factor = np.sort(np.abs(x) / self.base)[(x.size - 1) // 2]
        if factor > OUTGROWN:
            scaled(factor, self.base, self.base)

    def widen(self, x0: Vector) -> None:
        """Raise all guesses toward the start's largest entry, in case its small ones only stand for zero."""
        scaled(max(1.0, min(OUTGROWN, norm_inf(x0 / self.base))), self.base, self.base)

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
