"""Proximal regularization, which keeps noise from carrying x far along directions where f is flat.

As in regularized dual averaging (Xiao, 2010), its weight is the noise over the root of the number of samples.
"""

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, divide, dot, fill, multiply, norm, rows_times
from itsqp_exp.native.record import Matrix, Record, Vector, compiled_once
from itsqp_exp.solvers.auto.newton import constants as const
from itsqp_exp.solvers.auto.newton.eigenvalues import Eigendecomposition
from itsqp_exp.solvers.auto.newton.noise import NoiseEstimate


class ProximalTerm(Record):
    """A diagonal matrix that follows each entry's noise, made weaker along the first `count` rows of `low_noise`.

    With collinear data the flat directions have little noise too, and the entries' own noise would hold them fast.
    `distance` is how far noise alone may move a scaled variable.
    """

    def __init__(self, n: int) -> None:
        self.low_noise, self.count, self.distance = np.zeros((n, n)), 0, const.PROXIMAL_DISTANCE
        self.work, self.diagonal = np.zeros((2, n))

    def strengthen(self, reached: float) -> None:
        """A step within the noise has gone this far in each variable, and the gradient is not linear that far."""
        wanted = max(const.DEEPEST_PROXIMAL_CUT * self.distance, const.PROXIMAL_CUT * reached)
        self.distance = max(const.LEAST_PROXIMAL_DISTANCE, min(self.distance, wanted))

    def weaken(self) -> None:
        self.distance = min(const.PROXIMAL_DISTANCE, const.PROXIMAL_GROWTH * self.distance)

    def noise_share(self, direction: Vector, noise: NoiseEstimate) -> float:
        """The noise along a direction, over what independent entries would give it."""
        independent = norm(multiply(direction, noise.deviation, self.work))
        if not independent > 0.0:
            return 1.0
        return max(const.LEAST_PROXIMAL_SHARE, noise.deviation_along(direction) / independent)

    @compiled_once
    def find_low_noise(self, eigen: Eigendecomposition, scales: Vector, noise: NoiseEstimate) -> bool:
        """Among the Hessian's eigenvectors. True if the curvature along such a one is uncertain."""
        self.count, is_uncertain = 0, False
        for i in range(eigen.count):
            if (
                self.noise_share(multiply(eigen.vectors[i], scales, self.low_noise[self.count]), noise)
                < const.LOW_NOISE
            ):
                self.count, is_uncertain = self.count + 1, is_uncertain or eigen.uncertainties[i] > 0.0
        return is_uncertain

    @compiled_once
    def write(self, noise: NoiseEstimate, scales: Vector, samples: float, out: Matrix) -> None:
        """For an average of so many samples."""
        diagonal = divide(noise.deviation, scales * (self.distance * np.sqrt(samples)), self.diagonal)
        for j in range(scales.size):
            fill(0.0, out[j])[j] = diagonal[j]
        for i in range(self.count):
            v = self.low_noise[i]
            wanted = self.noise_share(v, noise) * dot(v, multiply(diagonal, v, self.work))
            image = rows_times(out, v, self.work)
            present = dot(v, image)
            if present > wanted:
                for j in range(scales.size):
                    add_scaled(out[j], -(1.0 - wanted / present) * image[j] / present, image, out[j])
