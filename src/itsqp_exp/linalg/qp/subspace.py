"""A polyhedron of equalities alone, on a compiled Jacobian's own sparse factorization."""

import numpy as np

from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.linalg.jacobians.pattern import PatternJacobian
from itsqp_exp.linalg.krylov import Identity, LeastSquaresCG
from itsqp_exp.linalg.qp.polyhedron import Polyhedron
from itsqp_exp.linalg.vectors import add_scaled, copy, divide, dot, fill, multiply, norm, norm_inf, scaled
from itsqp_exp.native.record import Vector, compiled_once

INCONSISTENCY = 1e-6  # Rows are inconsistent if the shortest step leaves this share of their distances.
DAMPED_TOLERANCE = 1e-8


class Subspace(Polyhedron):
    """It reads only the rows' lower bounds. `A` is J diag(scales), with its rows scaled to length 1."""

    def __init__(self, J: PatternJacobian) -> None:
        super().__init__(J.m, J.n)
        self.A = PatternJacobian(J.structure)
        self.cg, self.identity = LeastSquaresCG(J.m, J.n), Identity()
        self.entries, self.loaded_scales = np.full(J.values.size, np.nan), np.zeros(J.n)
        self.z, self.p = np.zeros((2, J.n))
        self.b, self.work = np.zeros((2, J.m))
        self.working_set[: J.m] = 1.0

    def load(self, J: Jacobian) -> None:
        self.take(J.values)  # type: ignore[attr-defined]

    @compiled_once
    def take(self, entries: Vector) -> None:
        change = norm_inf(add_scaled(entries, -1.0, self.entries, self.entries))
        copy(entries, self.entries)
        if change == 0.0 and norm_inf(add_scaled(self.scales, -1.0, self.loaded_scales, self.z)) == 0.0:
            return
        copy(entries, self.A.values)
        self.A.scale_columns(copy(self.scales, self.loaded_scales))
        self.A.row_norms(self.lengths, 2.0)
        for i in range(self.m):
            self.lengths[i] = 1.0 if self.lengths[i] == 0.0 else self.lengths[i]
        self.A.scale_rows(divide(fill(1.0, self.work), self.lengths, self.work))
        self.A.changed()

    @compiled_once
    def nearest(self, z: Vector, out: Vector) -> Vector:
        A, m = self.A, self.m
        p = A.project(divide(z, self.scales, self.z), self.p)
        b, self.contradictory = divide(self.lower[:m], self.lengths, self.b), False
        if dot(b, b) != 0.0:
            add_scaled(p, 1.0, A.least_squares(b, out), p)
            self.contradictory = norm(add_scaled(A.times(out, self.work), -1.0, b, self.work)) > INCONSISTENCY * norm(b)
        divide(A.multipliers(add_scaled(self.z, -1.0, p, self.z), self.work), self.lengths, self.y[:m])
        return multiply(p, self.scales, out)

    @compiled_once
    def damped(self, damping: float, unscaled: bool, out: Vector) -> Vector:
        c = scaled(-1.0, self.lower[: self.m], self.b)
        if unscaled:
            self.A.scale_rows(self.lengths)
        else:
            divide(c, self.lengths, c)
        self.cg.solve(self.A, self.identity, c, damping * damping, np.inf, DAMPED_TOLERANCE, self.p)
        if unscaled:
            self.A.scale_rows(divide(fill(1.0, self.work), self.lengths, self.work))
        return multiply(self.p, self.scales, out)

    def project_null_space(self, z: Vector, out: Vector) -> Vector:
        return multiply(self.A.project(divide(z, self.scales, self.z), out), self.scales, out)
