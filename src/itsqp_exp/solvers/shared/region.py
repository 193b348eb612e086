"""The feasible set as the linearization at an iterate shows it. `Iterate` explains each operation.

There are two classes, so that a problem with equalities alone neither compiles nor runs anything for the others.
"""

import numpy as np

from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.linalg.qp.choice import polyhedron_for
from itsqp_exp.linalg.qp.polyhedron import Polyhedron
from itsqp_exp.linalg.vectors import add_scaled, clip, copy, excess, fill, norm, scaled
from itsqp_exp.native.record import Record, Vector, compiled_as, compiled_once

EPSILON = float(np.finfo(float).eps)


class EqualityRegion(Record):
    """c = 0. x, c and J are the iterate's own; `lower` and `upper` hold the bounds on c, then those on x."""

    def __init__(self, x: Vector, c: Vector, J: Jacobian, lower: Vector, upper: Vector) -> None:
        self.x, self.c, self.J, self.lower, self.upper = x, c, J, lower, upper
        self.work_n, self.work_m = np.zeros(J.n), np.zeros(J.m)

    def another(self) -> "EqualityRegion":
        """The same region, with a working set of its own."""
        return type(self)(self.x, self.c, self.J, self.lower, self.upper)

    def inside(self, x: Vector) -> Vector:
        """x within the bounds, valid until the next call."""
        return x

    def snap(self, x: Vector, origin: Vector, share: float) -> None:
        """Put each entry on a bound that it has passed, or is within this share of its way from `origin` to."""

    def violation(self, c: Vector, out: Vector) -> Vector:
        """`out`, or c itself."""
        return c

    def project(self, d: Vector, out: Vector) -> Vector:
        v = self.J.least_squares(self.c, self.work_n)
        return add_scaled(self.J.project(d, out), -1.0, v, out)

    def project_tangent(self, d: Vector, v: Vector, out: Vector) -> Vector:
        return self.J.project(d, out)

    def project_null_space(self, d: Vector, out: Vector) -> Vector:
        """The part of d in the null space of the last `project_tangent`'s working set."""
        return self.J.project(d, out)

    def normal_step(self, damping: float, radius: float, out: Vector) -> Vector:
        """Only inequalities need the damping and the radius; for equalities the methods have rules of their own."""
        return scaled(-1.0, self.J.least_squares(self.c, out), out)


def _snap(x: Vector, origin: Vector, share: float, lower: Vector, upper: Vector) -> None:
    for j in range(x.size):
        slack = share * abs(x[j] - origin[j]) + (EPSILON * abs(x[j]) if x[j] != origin[j] else 0.0)
        if x[j] - lower[j] <= slack < np.inf and x[j] - lower[j] <= upper[j] - x[j]:
            x[j] = lower[j]
        elif upper[j] - x[j] <= slack < np.inf:
            x[j] = upper[j]


@compiled_as(_snap)
def snap(x: Vector, origin: Vector, share: float, lower: Vector, upper: Vector) -> None:
    slack = share * np.abs(x - origin) + np.where(x != origin, EPSILON * np.abs(x), 0.0)
    below, above = x - lower, upper - x
    np.copyto(x, np.where(below <= above, lower, upper), where=(np.minimum(below, above) <= slack) & (slack < np.inf))


class InequalityRegion(EqualityRegion):
    """Bounds and inequalities too. Normal and tangential steps each start from their own last active set."""

    def __init__(self, x: Vector, c: Vector, J: Jacobian, lower: Vector, upper: Vector) -> None:
        super().__init__(x, c, J, lower, upper)
        self.normal, self.tangent = polyhedron_for(J), polyhedron_for(J)
        self.normal_version, self.tangent_version = -1, -1
        self.x_lower, self.x_upper, self.c_lower, self.c_upper = lower[J.m :], upper[J.m :], lower[: J.m], upper[: J.m]
        self.clipped = np.zeros(J.n)

    def inside(self, x: Vector) -> Vector:
        return clip(x, self.x_lower, self.x_upper, self.clipped)

    def snap(self, x: Vector, origin: Vector, share: float) -> None:
        snap(x, origin, share, self.x_lower, self.x_upper)

    def violation(self, c: Vector, out: Vector) -> Vector:
        return excess(c, self.c_lower, self.c_upper, out)

    def linearized(self) -> Polyhedron:
        if self.normal_version != self.J.version:
            self.normal_version = self.J.version
            self.normal.load(self.J)
        self.normal.centre(self.c, self.x, self.lower, self.upper)
        return self.normal

    @compiled_once
    def project(self, d: Vector, out: Vector) -> Vector:
        return self.linearized().nearest(d, out)

    @compiled_once
    def project_tangent(self, d: Vector, v: Vector, out: Vector) -> Vector:
        c = add_scaled(self.c, 1.0, self.J.times(v, self.work_m), self.work_m)
        x = self.inside(add_scaled(self.x, 1.0, v, self.work_n))
        self.tangent_space().centre(clip(c, self.c_lower, self.c_upper, c), x, self.lower, self.upper)
        return self.tangent.nearest(d, out)

    def tangent_space(self) -> Polyhedron:
        if self.tangent_version != self.J.version:
            self.tangent_version = self.J.version
            self.tangent.load(self.J)
        return self.tangent

    def project_null_space(self, d: Vector, out: Vector) -> Vector:
        return self.tangent_space().project_null_space(d, out)

    @compiled_once
    def normal_step(self, damping: float, radius: float, out: Vector) -> Vector:
        """The shortest step onto the linearized constraints; if there is none within the radius, a damped one."""
        if norm(self.violation(self.c, self.work_m)) == 0.0:
            return fill(0.0, out)
        steps = self.linearized()
        if radius > 0.0 and norm(steps.nearest(fill(0.0, self.work_n), out)) <= radius and not steps.contradictory:
            return out
        return copy(steps.damped(damping, True, self.work_n), out)
