"""Directions that use a problem's own `hessian`."""

import numpy as np

from itsqp_exp.linalg.krylov import ProjectedCG
from itsqp_exp.linalg.vectors import add_scaled, multiply, norm, scaled
from itsqp_exp.native.record import Record, Vector
from itsqp_exp.solvers.diagonal.tangents import Tangents
from itsqp_exp.solvers.iterate import Iterate


class NoUserMetric(Record):
    def __init__(self, it: Iterate, tangents: Tangents) -> None:
        self.is_given, self.gain = False, 1.0  # How much longer H makes a direction along the face.

    def turn(self, descent: Vector) -> Vector:
        """Replace -g, in the learned units, by the direction to step in."""
        return descent


class UserMetric(NoUserMetric):
    """Bertsekas's two metrics: H along the last face, and a plain gradient across it, which presses or releases limits.

    To conjugate gradients it stands for both J and H, in the learned units, which thereby precondition them.
    """

    def __init__(self, it: Iterate, tangents: Tangents) -> None:
        self.is_given, self.H, self.tangents, self.cg = True, it.H, tangents, ProjectedCG(it.n)
        self.along, self.newton, self.work = np.zeros((3, it.n))
        self.gain = 1.0

    def project(self, g: Vector, out: Vector) -> Vector:
        return self.tangents.along_face(g, out)

    def times(self, p: Vector, out: Vector) -> Vector:
        units = self.tangents.units
        return multiply(self.H.times(multiply(p, units, self.work), out), units, out)

    def turn(self, descent: Vector) -> Vector:
        along = self.project(descent, self.along)
        newton = self.cg.solve(self, self, along, self.newton)  # type: ignore[arg-type]
        if norm(newton) > 0.0:
            self.gain = norm(newton) / norm(along)
        across = add_scaled(descent, -1.0, along, descent)
        return add_scaled(scaled(self.gain, across, across), -1.0, newton, descent)
