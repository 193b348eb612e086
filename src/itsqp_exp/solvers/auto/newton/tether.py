"""An added curvature that keeps noise from carrying the point far along directions where f is flat."""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, divide, dot, fill, multiply, norm, rows_times
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.newton.curvature import Curvature
from itsqp_exp.solvers.auto.newton.noise import Noise

WANDER = 0.5  # Where f is flat, the pool's noise moves each variable by about this share of its size.
# That share becomes the first multiple of a distance that proved too far, but falls by at most the second. It recovers
# by the third with each clear step.
TIGHTER, DEEPEST, LOOSER, LEAST_WANDER = 0.7, 0.3, 1.2, 1e-4
# A direction is quiet if its noise is below the first share of what independent entries would give it. It keeps at
# least the second share of its tether.
QUIET, QUIETEST = 0.4, 1e-5


class Tether(Record):
    """It follows each entry's noise, but is slacker along the first `count` rows of `quiet`.

    With collinear data the flat directions have little noise too, and the entries' own noise would hold them fast.
    """

    def __init__(self, n: int) -> None:
        self.quiet, self.count, self.wander = np.zeros((n, n)), 0, WANDER
        self.work, self.diagonal = np.zeros((2, n))

    def tighten(self, reached: float) -> None:
        """A step within the noise has gone this far in each size, and the gradient is not linear that far."""
        self.wander = max(LEAST_WANDER, min(self.wander, max(DEEPEST * self.wander, TIGHTER * reached)))

    def loosen(self) -> None:
        self.wander = min(WANDER, LOOSER * self.wander)

    def share(self, direction: Vector, noise: Noise) -> float:
        independent = norm(multiply(direction, noise.deviation, self.work))
        return max(QUIETEST, noise.along(direction) / independent) if independent > 0.0 else 1.0

    @compiled_once
    def find_quiet(self, curvature: Curvature, sizes: Vector, noise: Noise) -> bool:
        """Among a survey's principal directions. True if the curvature along a quiet one is in doubt."""
        self.count, is_in_doubt = 0, False
        for i in range(curvature.count):
            if self.share(multiply(curvature.axes[i], sizes, self.quiet[self.count]), noise) < QUIET:
                self.count, is_in_doubt = self.count + 1, is_in_doubt or curvature.hidden[i] > 0.0
        return is_in_doubt

    @compiled_once
    def write(self, noise: Noise, sizes: Vector, samples: float, out: Vector) -> None:
        """For a pool of so many samples."""
        diagonal = divide(noise.deviation, sizes * (self.wander * np.sqrt(samples)), self.diagonal)
        for j in range(sizes.size):
            fill(0.0, out[j])[j] = diagonal[j]
        for i in range(self.count):
            v = self.quiet[i]
            wanted = self.share(v, noise) * dot(v, multiply(diagonal, v, self.work))
            pull = rows_times(out, v, self.work)
            present = dot(v, pull)
            if present > wanted:
                for j in range(sizes.size):
                    add_scaled(out[j], -(1.0 - wanted / present) * pull[j] / present, pull, out[j])
