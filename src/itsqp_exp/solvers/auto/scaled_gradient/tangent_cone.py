"""Projection onto the steps from x that keep the bounds and worsen no linearized constraint."""

import numpy as np

from itsqp_exp.linalg.qp.choice import polyhedron_for
from itsqp_exp.linalg.vectors import add_scaled, clip, copy, divide, fill, multiply, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.iterate import Iterate


class TangentCone(Record):
    """Vectors are in scaled variables.

    Noise would take the iterates off a weakly active constraint, which biases their mean. So when a constraint blocks
    part of a step, that part is added to the next step, as in dual averaging (Xiao, 2010).
    `carried` holds its multipliers.
    """

    def __init__(self, it: Iterate) -> None:
        self.qp = polyhedron_for(it.J, it.has_limits)
        self.scales, self.version = self.qp.scales, -1
        self.carried, self.most, self.least = np.zeros((3, it.m + it.n))
        self.c, self.z = np.zeros(it.m), np.zeros(it.n)

    def rescale(self, scales: Vector) -> None:
        self.scales, self.version = scales, -1
        self.forget_multipliers()

    @compiled_once
    def linearize(self, it: Iterate) -> None:
        qp = self.qp
        if self.version != it.J.version:
            self.version = it.J.version
            qp.load(it.J)
        qp.centre(clip(it.c, it.c_lower, it.c_upper, self.c), it.x, it.region.lower, it.region.upper)

    def project(self, z: Vector, out: Vector) -> Vector:
        return divide(self.qp.nearest(multiply(z, self.scales, self.z), out), self.scales, out)

    def project_null_space(self, z: Vector, out: Vector) -> Vector:
        """Of the last projection's working set."""
        return divide(self.qp.project_null_space(multiply(z, self.scales, self.z), out), self.scales, out)

    @compiled_once
    def project_and_carry(self, it: Iterate, z: Vector, most: float) -> Vector:
        """Replace z by the projection of z plus the carried part. Each constraint then carries at most `most`."""
        if not it.has_limits:
            return self.project_null_space(z, z)
        m, qp = it.m, self.qp
        self.project(self.add_carried(it, z), z)
        copy(qp.lengths, self.most[:m])
        copy(self.scales, self.most[m:])
        divide(fill(most, self.least), self.most, self.most)
        clip(qp.y, scaled(-1.0, self.most, self.least), self.most, self.carried)
        return z

    def add_carried(self, it: Iterate, z: Vector) -> Vector:
        part = add_scaled(it.J.transpose_times(self.carried[: it.m], self.z), 1.0, self.carried[it.m :], self.z)
        return add_scaled(z, 1.0, multiply(part, self.scales, part), z)

    def forget_multipliers(self) -> None:
        fill(0.0, self.carried)
