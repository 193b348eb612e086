"""Directions that use a problem's own `hessian`."""

import numpy as np

from itsqp_exp.linalg.krylov import ProjectedCG
from itsqp_exp.linalg.vectors import multiply, norm
from itsqp_exp.native.record import Record, Vector
from itsqp_exp.solvers.auto.scaled_gradient import constants as const
from itsqp_exp.solvers.auto.scaled_gradient.tangent_cone import TangentCone
from itsqp_exp.solvers.iterate import Iterate


class NoHessian(Record):
    def __init__(self, it: Iterate, cone: TangentCone) -> None:
        self.is_given, self.gain = False, 1.0  # The factor on the part of the gradient that active constraints balance.

    def direction(self, it: Iterate, descent: Vector, size: float) -> Vector:
        """Replace -g, in scaled variables, by the direction to project, for a step of this size."""
        return descent


class GivenHessian(NoHessian):
    """A primal-dual active-set method for min g'd + d'Hd / (2 size) over the allowed steps. It runs only as Python.

    To conjugate gradients it stands for both J and H, in scaled variables, which thereby preconditions them.
    """

    def __init__(self, it: Iterate, cone: TangentCone) -> None:
        self.is_given, self.gain = True, 1.0
        self.H, self.cone, self.cg = it.H, cone, ProjectedCG(it.n)
        self.signs = np.sign(it.rng.standard_normal(it.n))

    def project(self, g: Vector, out: Vector) -> Vector:
        return self.cone.project_null_space(g, out)

    def times(self, p: Vector, out: Vector) -> Vector:
        scales = self.cone.scales
        return multiply(self.H.times(p * scales, out), scales, out)

    def direction(self, it: Iterate, descent: Vector, size: float) -> Vector:
        d, work = np.zeros((2, it.n))
        self.gain = norm(self.signs) / (norm(self.times(self.signs, work)) or norm(self.signs))
        direction, working_set, tried = self.gain * descent, self.cone.qp.working_set, set()
        for _ in range(const.MAX_WORKING_SETS):
            if it.has_limits:
                d = self.cone.project(self.cone.add_carried(it, size * direction), d) / size
            if (key := working_set.tobytes()) in tried:
                break
            tried.add(key)
            d += self.cg.solve(self, self, self.times(d, work) - descent, np.empty(it.n))  # type: ignore[arg-type]
            direction = d + self.gain * (descent - self.times(d, work))
        descent[:] = direction
        return descent
