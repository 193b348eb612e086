"""The normal and tangential steps of the paper's section 2.1, shared by ITSQP and SSQP."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from itsqp_exp.errors import Refusal
from itsqp_exp.linalg.krylov import LeastSquaresCG, Minres, ProjectedCG, dogleg_point
from itsqp_exp.linalg.vectors import add_scaled, copy, dot, fill, norm, scaled
from itsqp_exp.native.record import Vector
from itsqp_exp.parameters import Count, Fraction, Positive
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.method import Method


@dataclass
class Decomposition(Method):
    """A method whose direction is made of v in Range(J') and u in Null(J)."""

    omega: Positive = 1e4
    normal: Literal["cauchy", "dogleg", "steihaug"] = "dogleg"
    tangential: Literal["exact", "minres"] = "exact"
    gamma_r: Positive = 1e-2
    gamma_rho: Positive = 1.0
    cg_tolerance: Fraction = 1e-6
    minres_iterations: Count | None = None  # The cap; 5 (n + m) by default.
    uses_hessian: ClassVar[bool] = True

    def start(self, it: Iterate) -> None:
        if it.has_limits and not (self.normal == "dogleg" and self.tangential == "exact" and it.H.is_identity):
            raise Refusal("With bounds or inequalities, leave `normal` and `tangential` at their defaults, and H at I.")
        self.g, self.d = np.zeros(it.n), np.zeros(it.n)
        self.Jtc, self.work_n, self.work_m = np.zeros(it.n), np.zeros(it.n), np.zeros(it.m)
        self.cg = LeastSquaresCG(it.m, it.n)
        self.projected_cg = ProjectedCG(it.n)
        self.minres = Minres(it.m, it.n)
        self.minres_cap = self.minres_iterations or 5 * (it.n + it.m)

    def normal_step(self, it: Iterate) -> Vector:
        """v for Eq. 4, with at least the Cauchy decrease of Eq. 5."""
        v = self.v
        radius = self.omega * norm(it.J.transpose_times(it.violation, self.Jtc))
        if it.has_limits:  # This damping keeps a step within the radius.
            return it.region.normal_step(1.0 / np.sqrt(self.omega), radius, v)
        if radius == 0.0:
            return fill(0.0, v)
        if self.normal == "dogleg":
            scaled(-1.0, it.J.least_squares(it.c, v), v)
            return v if norm(v) <= radius else dogleg_point(self.cauchy_step(it, self.work_n), v, radius, v)
        if self.normal == "cauchy":
            return self.cauchy_step(it, v)
        return self.steihaug(it, radius)

    def cauchy_step(self, it: Iterate, out: Vector) -> Vector:
        JJtc = it.J.times(self.Jtc, self.work_m)
        return scaled(-min(self.omega, dot(self.Jtc, self.Jtc) / dot(JJtc, JJtc)), self.Jtc, out)

    def steihaug(self, it: Iterate, radius: float) -> Vector:
        v = self.cg.solve(it.J, it.M, it.c, 0.0, radius, self.cg_tolerance, self.v)
        if not it.M.is_identity:  # A preconditioner changes the norm, so Eq. 5 no longer comes free.
            cauchy = self.cauchy_step(it, self.work_n)
            if self.linearized_violation(it, cauchy) < self.linearized_violation(it, v):
                copy(cauchy, v)
        return v

    def linearized_violation(self, it: Iterate, p: Vector) -> float:
        """|c + J p|."""
        return norm(add_scaled(it.c, 1.0, it.J.times(p, self.work_m), self.work_m))

    def projected_step(self, it: Iterate, g: Vector, v: Vector, length: float) -> Vector:
        """The u for which `length` u is the allowed step from x + v nearest to -`length` g."""
        return scaled(1.0 / length, it.project_tangent(scaled(-length, g, self.u), v, self.u), self.u)

    def tangential_step(self, it: Iterate, g: Vector, v: Vector, beta: float) -> Vector:
        """u for Eq. 6: exact, or to Termination Test 1."""
        u = self.u
        if it.has_limits:
            return self.projected_step(it, g, v, beta)
        if self.tangential == "exact" and it.H.is_identity:
            return scaled(-1.0, it.J.project(g, u), u)
        b = add_scaled(g, 1.0, it.H.times(v, self.work_n), self.work_n)
        if self.tangential == "exact":
            return self.projected_cg.solve(it.J, it.H, b, u)
        if not self.minres.solve(it.J, it.H, it.M, b, self.gamma_r * beta, self.gamma_rho * beta, self.minres_cap):
            self.capped_solves += 1
        return copy(self.minres.solution[: it.n], u) if np.isfinite(dot(b, b)) else fill(np.nan, u)
