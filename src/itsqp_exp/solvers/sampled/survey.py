"""A survey whose samples already hold the constraints' part, and which also measures the curvature across the face."""

import numpy as np

from itsqp_exp.linalg.vectors import norm
from itsqp_exp.native.record import Vector, compiled_once
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.newton.metric import Metric
from itsqp_exp.solvers.newton.survey import Survey

LEAST_CURVATURE = 0.01  # Along an axis, as a share of its coupling, when that is divided by it.


class CoupledSurvey(Survey):
    """Each better estimate of c moves the point across the face, and that changes the gradient along it."""

    def lagrangian(self, it: Iterate, g: Vector) -> Vector:
        return g.copy()

    def conclude(self, metric: Metric, has_doubt: bool) -> None:
        if self.write(metric, has_doubt):
            self.couple(metric)

    @compiled_once
    def couple(self, metric: Metric) -> None:
        """Shear the metric, which keeps it positive: a move across the face shifts the minimum along it."""
        r, curvature = self.count, self.curvature
        axes = curvature.axes[:r].copy()
        across = axes @ self.directions[:r].T.copy() @ self.changes[:r].copy()
        across -= across @ self.P
        for i in range(r):
            own = curvature.values[i] + curvature.hidden[i] + LEAST_CURVATURE * norm(across[i])
            across[i] /= own + 1e-300
        shear = (np.eye(self.x.size) + axes.T.copy() @ across) * np.outer(self.sizes, 1.0 / self.sizes)
        metric.B = shear.T.copy() @ metric.B @ shear
