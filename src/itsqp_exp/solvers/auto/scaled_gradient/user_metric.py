"""Directions that use a problem's own `hessian`."""

import numpy as np

from itsqp_exp.linalg.krylov import ProjectedCG
from itsqp_exp.linalg.vectors import multiply, norm
from itsqp_exp.native.record import Record, Vector
from itsqp_exp.solvers.auto.scaled_gradient.tangents import Tangents
from itsqp_exp.solvers.iterate import Iterate

MAX_FACES = 10  # Tried for one direction.


class NoUserMetric(Record):
    def __init__(self, it: Iterate, tangents: Tangents) -> None:
        self.is_given, self.gain = False, 1.0  # The factor on the part of the gradient that presses on limits.

    def turn(self, it: Iterate, descent: Vector, size: float) -> Vector:
        """Replace -g, in the learned units, by the direction to project, for a step of this size."""
        return descent


class UserMetric(NoUserMetric):
    """A primal-dual active-set method for min g'd + d'Hd / (2 size) over the allowed steps. It runs only as Python.

    To conjugate gradients it stands for both J and H, in the learned units, which thereby precondition them.
    """

    def __init__(self, it: Iterate, tangents: Tangents) -> None:
        self.is_given, self.gain = True, 1.0
        self.H, self.tangents, self.cg = it.H, tangents, ProjectedCG(it.n)
        self.signs = np.sign(it.rng.standard_normal(it.n))

    def project(self, g: Vector, out: Vector) -> Vector:
        return self.tangents.project_null_space(g, out)

    def times(self, p: Vector, out: Vector) -> Vector:
        units = self.tangents.units
        return multiply(self.H.times(p * units, out), units, out)

    def turn(self, it: Iterate, descent: Vector, size: float) -> Vector:
        d, work = np.zeros((2, it.n))
        self.gain = norm(self.signs) / (norm(self.times(self.signs, work)) or norm(self.signs))
        direction, side, tried = self.gain * descent, self.tangents.steps.working_set, set()
        for _ in range(MAX_FACES):
            if it.has_limits:
                d = self.tangents.nearest(self.tangents.add_pressure(it, size * direction), d) / size
            if (face := side.tobytes()) in tried:
                break
            tried.add(face)
            d += self.cg.solve(self, self, self.times(d, work) - descent, np.empty(it.n))  # type: ignore[arg-type]
            direction = d + self.gain * (descent - self.times(d, work))
        descent[:] = direction
        return descent
