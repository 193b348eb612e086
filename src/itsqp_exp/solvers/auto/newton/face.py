"""The directions that the active limits leave free."""

import numpy as np

from itsqp_exp.linalg.qp.active_set import ActiveSet
from itsqp_exp.linalg.vectors import copy, dot, fill, multiply
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.newton.noise import EXAMPLES, Noise, chance_limit

INDEPENDENT = 1e-7  # A row of length 1 that is this far from the span of the others takes a direction away.


class Face(Record):
    """Variables are measured in `scales`, and gradients in their inverses. `freedom` is the face's dimension."""

    def __init__(self, m: int, n: int) -> None:
        self.limits, self.freedom = ActiveSet(m, n), 0
        self.scales, self.work = np.ones((2, n))
        self.examples = np.zeros((EXAMPLES, n))

    @compiled_once
    def take(self, J: Vector, side: Vector, scales: Vector) -> None:
        limits = self.limits
        copy(scales, self.scales)
        for i in range(limits.m):
            multiply(J[i], scales, limits.rows[i])
        limits.normalize()
        limits.impose(side)
        limits.factorize()
        self.freedom = int(dot(limits.free, limits.free))
        for k in range(limits.count):
            self.freedom -= int(limits.L[k, k] > INDEPENDENT)
        self.freedom = max(0, self.freedom)

    def part(self, g: Vector, out: Vector) -> Vector:
        """What the active limits cannot balance of a gradient."""
        return self.limits.project_null_space(multiply(g, self.scales, out), out)

    @compiled_once
    def score(self, g: Vector) -> float:
        """The square of that part."""
        part = self.part(g, self.work)
        return dot(part, part) if self.freedom else 0.0

    @compiled_once
    def chance_score(self, noise: Noise, deviations: float) -> float:
        """The score that the noise of one sample reaches only at that many standard deviations."""
        for i in range(noise.count()):
            self.part(noise.example(i, self.work), self.examples[i])
        return chance_limit(self.examples, noise.count() if self.freedom else 0, deviations)

    def write_projector(self, P: Vector) -> None:
        for j in range(self.work.size):
            fill(0.0, self.work)[j] = 1.0
            self.limits.project_null_space(self.work, P[j])
