"""Each better estimate of c moves the point across the face. This measures what that does to the gradient along it."""

import numpy as np

from itsqp_exp.linalg.vectors import add_rows, add_scaled, rows_times
from itsqp_exp.native.record import Vector, compiled_once
from itsqp_exp.solvers.auto.newton.estimate import Estimate
from itsqp_exp.solvers.auto.newton.metric import Metric
from itsqp_exp.solvers.auto.newton.survey import Survey
from itsqp_exp.solvers.iterate import Iterate


class CoupledSurvey(Survey):
    """Its samples already hold J'y. The probes along the face show that block of the Hessian too, by symmetry."""

    def __init__(self, it: Iterate) -> None:
        super().__init__(it)
        self.coupling = np.zeros((it.n, it.n))

    def lagrangian(self, it: Iterate, g: Vector) -> Vector:
        return g.copy()

    def conclude(self, metric: Metric, has_doubt: bool) -> None:
        if self.write(metric, has_doubt):
            self.couple()

    @compiled_once
    def couple(self) -> None:
        rows = self.directions[: self.count].T.copy() @ self.changes[: self.count].copy()
        self.coupling = (rows - rows @ self.P) / np.outer(self.sizes, self.sizes)


class CoupledEstimate(Estimate):
    """The coupling stays out of the metric, where only a huge curvature across the face could keep that positive."""

    def __init__(self, y: Vector, coupling: Vector) -> None:
        super().__init__(y, len(coupling))
        self.coupling = coupling

    def coupled(self, x: Vector) -> Vector:
        return rows_times(self.coupling, self.from_pool(x), np.empty(x.size))

    @compiled_once
    def at(self, x: Vector) -> Vector:
        g = self.metric.times(self.from_pool(x)) + self.coupled(x)
        return add_rows(self.pool.J, 1.0, self.y, add_scaled(g, 1.0, self.pool.g, g))

    def take_secant(self, x: Vector, measured: Vector) -> None:
        change = measured - self.at(self.pool.x) - self.coupled(x)
        self.metric.update(self.from_pool(x), change)
