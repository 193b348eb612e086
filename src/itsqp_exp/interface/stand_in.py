"""An exact problem that stands in for one with sampled constraints, so that one verdict serves both.

Each random constraint becomes its measured linearization. What that leaves out, the curvature and the noise of J'y,
joins the objective's gradient. So the Lagrangian's gradient is sampled without bias, at any point.
"""

import copy
from typing import Any

import numpy as np
from scipy.special import stdtrit

from itsqp_exp.criteria import FLOORS
from itsqp_exp.interface import messages
from itsqp_exp.interface.constraint_means import Means
from itsqp_exp.interface.contradictions import Contradiction
from itsqp_exp.interface.error_bars import ALLOWANCE, ErrorBars
from itsqp_exp.interface.evidence import FALSE_ALARM, Evidence
from itsqp_exp.interface.face import Face, Point, row_sizes
from itsqp_exp.interface.messages import Ending
from itsqp_exp.interface.sample import GROUPS, Sample
from itsqp_exp.interface.sampled_derivatives import contradictions_in_samples
from itsqp_exp.interface.sizes import variable_sizes
from itsqp_exp.interface.sufficiency import MARGIN, PINNED
from itsqp_exp.interface.task import Task
from itsqp_exp.native.record import Vector

CONFIDENT = 2.0  # Standard errors by which a value must be within the caller's own tolerance.


class StandIn:
    """`spent` counts the run's samples, and `effective` those that its estimate of c rests on, or 0 if unknown."""

    def __init__(self, task: Task, means: Means, spent: int, effective: float, tolerance: float | None) -> None:
        rows, x = task.constraints, means.x
        self.means, self.effective, self.tolerance = means, effective, tolerance
        self.spent: int = max(1, spent)
        self.given = task
        chance = stdtrit(means.count - 1, 1.0 - 0.5 * FALSE_ALARM / max(1, int(np.count_nonzero(means.errors))))
        self.hidden = np.maximum(FLOORS * np.sqrt(means.count / self.spent), chance) * means.errors
        nearest = np.where(means.c - rows.lower < rows.upper - means.c, rows.lower, rows.upper)
        self.room = np.minimum(means.c - rows.lower, rows.upper - means.c)
        allowed = self.hidden if tolerance is None else (tolerance + chance * means.errors) * (means.errors > 0.0)
        self.is_near = (-allowed <= self.room) & (self.room <= self.hidden)
        self.values = np.where(self.is_near, nearest, means.c)

        sample = Sample(task.objective.gradient, x, max(GROUPS, means.count // 4), GROUPS)
        self.sizes = variable_sizes(self._linearized(task, means.J), x, means.J, sample)
        self.J = means.without_spurious_rank(self.sizes, self.is_near | (rows.lower == rows.upper) | (self.room <= 0.0))
        self.task = self.with_own_objective = self._linearized(task, self.J)
        point, g = Point(self.task, x, self.task.constraints.jacobian(x), self.sizes), self.sizes * sample.mean()
        y = Face(point, point.allowed(-g)[1]).multipliers(g)[: rows.m] * means.is_random if np.isfinite(g).all() else 0
        self.task = self.task._replace(objective=self._lagrangian(task, y * np.ones(rows.m)))

    def _linearized(self, task: Task, J: Any) -> Task:
        return task._replace(constraints=self.means.linearized(self.values, J))

    def _lagrangian(self, task: Task, y: Vector) -> Any:
        objective, fixed = copy.copy(task.objective), self.J.T @ y

        def gradient(x: Vector) -> Vector:
            g = task.objective.gradient(x)
            return g + (task.constraints.jacobian(x).T @ y - fixed) if y.any() else g

        vars(objective).update(gradient=gradient, fun=None, has_varied=objective.has_varied or bool(y.any()))
        return objective

    def contradictions(self) -> list[Contradiction]:
        means = self.means
        return contradictions_in_samples(self.given, means.x, self.sizes, means.is_random, means.count // 4)

    def doubt(self) -> Ending | None:
        """Why the samples cannot tell whether the point is feasible, if they cannot."""
        rows, errors = self.task.constraints, self.means.errors
        if self.tolerance is None:
            excess = self.hidden * self.is_near / (PINNED * row_sizes(self.means.J, self.sizes))
        else:  # The run's own error shrinks too, so half of the tolerance is what more samples can be sure of.
            is_in_doubt = CONFIDENT * errors > self.tolerance + self.room
            excess = is_in_doubt * np.maximum(1.5, 2.0 * CONFIDENT * errors / self.tolerance)
        excess = np.where(errors > 0.0, np.nan_to_num(excess, posinf=1e3), 0.0)
        if excess.max() <= 1.0:
            return None
        row = int(np.argmax(excess))
        return messages.feasibility_unknown(rows.name(row), errors[row], MARGIN * self.spent * excess[row] ** 2)

    def _response(self, evidence: Evidence, change: Vector, probes: int) -> Vector:
        """How the solution moves, in its sizes, when the values do: across the face, and so along it too."""
        prober, curvature = evidence.prober, evidence.curvature
        across, V = prober.face.normal_step(change), curvature.directions
        if not (len(V) and (length := np.linalg.norm(across))):
            return across
        repeats, v = max(1, evidence.budget // (2 * probes)) if prober.is_random else 1, across / length
        reach = prober.length_for(v, curvature.values[0], repeats, 1) if prober.is_random else prober.shortest
        return across - length * (V @ prober.column(v, reach, repeats, V).change / curvature.values) @ V

    def widen(self, bars: ErrorBars, evidence: Evidence) -> ErrorBars:
        """Add the error that the noise of the values gives x."""
        means, held = self.means, evidence.prober.face.held[: self.room.size]
        if bars.refusal or not (means.errors * held).any():
            return bars
        factor = [row for row in np.linalg.qr(means.scatter * held, mode="r") if row.any()]
        moves = np.array([self._response(evidence, row, len(factor)) for row in factor])
        errors = (
            ALLOWANCE * evidence.point.sizes * np.linalg.norm(moves, axis=0) / np.sqrt(self.effective or means.count)
        )
        shift = 0.0 if self.effective else self._response(evidence, means.c - self.values, len(factor))
        return bars._replace(
            centre=bars.centre + evidence.point.sizes * shift, standard_errors=np.hypot(bars.standard_errors, errors)
        )
