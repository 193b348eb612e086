"""Projected steps that do not bounce off their limits."""

import numpy as np

from itsqp_exp.linalg.qp.choice import polyhedron_for
from itsqp_exp.linalg.vectors import add_scaled, clip, copy, divide, fill, multiply, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.iterate import Iterate

APPROACH = 0.5  # The share of its way to an open bound that a variable may go in one step.


class Tangents(Record):
    """The steps from x that keep the bounds and worsen no linearized constraint. Vectors are in `units`.

    Noise would bounce the iterates off a weakly active limit, which biases their mean. So the part of a step that a
    limit stopped presses on it in the next step too, as in dual averaging.
    """

    def __init__(self, it: Iterate) -> None:
        self.steps = polyhedron_for(it.J, it.has_limits)
        self.units, self.version = self.steps.scales, -1
        self.pressure, self.most, self.least = np.zeros((3, it.m + it.n))
        self.room = np.ones(it.n)  # Less than 1 for a variable on whose bound a function is not finite.
        self.c, self.z = np.zeros(it.m), np.zeros(it.n)

    def rescale(self, units: Vector) -> None:
        self.units, self.version = units, -1
        fill(0.0, self.pressure)

    @compiled_once
    def centre(self, it: Iterate) -> None:
        steps, m = self.steps, it.m
        if self.version != it.J.version:
            self.version = it.J.version
            steps.load(it.J)
        steps.centre(clip(it.c, it.c_lower, it.c_upper, self.c), it.x, it.region.lower, it.region.upper)
        multiply(steps.lower[m:], self.room, steps.lower[m:])
        multiply(steps.upper[m:], self.room, steps.upper[m:])

    def nearest(self, z: Vector, out: Vector) -> Vector:
        return divide(self.steps.nearest(multiply(z, self.units, self.z), out), self.units, out)

    def project_null_space(self, z: Vector, out: Vector) -> Vector:
        return divide(self.steps.project_null_space(multiply(z, self.units, self.z), out), self.units, out)

    @compiled_once
    def press(self, it: Iterate, z: Vector, most: float) -> Vector:
        """Replace z by the step nearest to it plus the pressure. Each limit keeps at most `most` of pressure."""
        if not it.has_limits:
            return self.project_null_space(z, z)
        m, steps = it.m, self.steps
        self.nearest(self.add_pressure(it, z), z)
        copy(steps.lengths, self.most[:m])
        copy(self.units, self.most[m:])
        divide(fill(most, self.least), self.most, self.most)
        clip(steps.y, scaled(-1.0, self.most, self.least), self.most, self.pressure)
        return z

    def add_pressure(self, it: Iterate, z: Vector) -> Vector:
        push = add_scaled(it.J.transpose_times(self.pressure[: it.m], self.z), 1.0, self.pressure[it.m :], self.z)
        return add_scaled(z, 1.0, multiply(push, self.units, push), z)

    def release(self) -> None:
        fill(0.0, self.pressure)

    @compiled_once
    def open_bounds(self, it: Iterate, trial: Vector, g: Vector) -> None:
        """From now on, keep off each bound that `trial` is on, if that entry of its g is not finite."""
        for j in np.nonzero(((trial == it.x_lower) | (trial == it.x_upper)) & ~np.isfinite(g))[0]:
            self.room[j] = APPROACH
