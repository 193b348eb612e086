"""The null space of a working set: the directions that keep the active constraints and bounds active."""

import numpy as np

from itsqp_exp.linalg.qp.active_set import ActiveSet
from itsqp_exp.linalg.vectors import copy, dot, fill, multiply
from itsqp_exp.native.record import Matrix, Record, Vector, compiled_once
from itsqp_exp.solvers.auto.newton import constants as const
from itsqp_exp.solvers.auto.newton.noise import NoiseEstimate, squared_norm_quantile


class NullSpace(Record):
    """Variables are divided by `scales`, and so gradients are multiplied by them."""

    def __init__(self, m: int, n: int) -> None:
        self.active, self.dimension = ActiveSet(m, n), 0
        self.scales, self.work = np.ones((2, n))
        self.draws = np.zeros((const.NOISE_DRAWS, n))

    @compiled_once
    def factorize(self, J: Matrix, working_set: Vector, scales: Vector) -> None:
        active = self.active
        copy(scales, self.scales)
        for i in range(active.m):
            multiply(J[i], scales, active.rows[i])
        active.normalize()
        active.impose(working_set)
        active.factorize()
        self.dimension = int(dot(active.free, active.free))
        for k in range(active.count):
            self.dimension -= int(active.L[k, k] > const.INDEPENDENT_ROW)
        self.dimension = max(0, self.dimension)

    def project(self, g: Vector, out: Vector) -> Vector:
        """The reduced gradient: the part of g that no multipliers can balance."""
        return self.active.project_null_space(multiply(g, self.scales, out), out)

    @compiled_once
    def squared_norm(self, g: Vector) -> float:
        """Of the reduced gradient."""
        reduced = self.project(g, self.work)
        return dot(reduced, reduced) if self.dimension else 0.0

    @compiled_once
    def noise_quantile(self, noise: NoiseEstimate, deviations: float) -> float:
        """The `squared_norm` that the noise of one sample reaches only at that many standard deviations."""
        for i in range(noise.count()):
            self.project(noise.draw(i, self.work), self.draws[i])
        return squared_norm_quantile(self.draws, noise.count() if self.dimension else 0, deviations)

    def write_projector(self, P: Matrix) -> None:
        for j in range(self.work.size):
            fill(0.0, self.work)[j] = 1.0
            self.active.project_null_space(self.work, P[j])
