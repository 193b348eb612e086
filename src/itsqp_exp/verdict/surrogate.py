"""A problem with exact constraints in place of one with sampled constraints, so that the same tests serve both.

Each random constraint becomes its estimated linearization. What that leaves out, the curvature and the noise of J'y,
joins the objective's gradient. So the Lagrangian's gradient is sampled without bias, at any point.
"""

import numpy as np
from scipy.special import stdtrit

from itsqp_exp.criteria import FLOORS
from itsqp_exp.native.record import Vector
from itsqp_exp.verdict import messages
from itsqp_exp.verdict.black_box import BlackBox, ObjectiveOracle
from itsqp_exp.verdict.constraint_means import ConstraintMeans
from itsqp_exp.verdict.derivative_check import DerivativeMismatch
from itsqp_exp.verdict.error_bars import INFLATION, ErrorBars
from itsqp_exp.verdict.functions import LinearMap
from itsqp_exp.verdict.gradient_sample import GROUPS, GradientSample
from itsqp_exp.verdict.linearization import Linearization, scaled_row_norms
from itsqp_exp.verdict.messages import Diagnosis
from itsqp_exp.verdict.optimality import FINAL_LEVEL, OptimalityTests
from itsqp_exp.verdict.power import MAX_SHIFT, SAFETY_FACTOR
from itsqp_exp.verdict.sampled_derivative_check import find_sampled_mismatches
from itsqp_exp.verdict.scaling import variable_scales

CONFIDENT = 2.0  # Standard errors by which a value must be within the caller's own tolerance.


class SurrogateObjective(ObjectiveOracle):
    """Samples of grad f(x) + (J(x) - `J`)'y. It has no values."""

    def __init__(self, problem: BlackBox, J: LinearMap, y: Vector) -> None:
        super().__init__(problem.x0, problem.bounds, has_values=False)
        original = problem.objective
        self.differences, self.is_single_precision = original.differences, original.is_single_precision
        self.has_varied = original.has_varied or bool(y.any())
        self._problem, self._y, self._linear_term = problem, y, J.T @ y

    def value(self, x: Vector) -> float:
        return np.nan

    def _sample(self, x: Vector) -> Vector:
        g, y = self._problem.objective.gradient(x), self._y
        return g + (self._problem.constraints.jacobian(x).T @ y - self._linear_term) if y.any() else g

    def gradient(self, x: Vector) -> Vector:
        """The original objective has seen to the bounds."""
        return self._sample(x)


class Surrogate:
    """`problem` is the one to test, and `linearized` has its constraints with the original objective.

    `run_samples` counts the run's samples, and `effective_samples` those that its estimate of c rests on, or is 0 if
    that is unknown. A mean that cannot be told from its constraint's bound is taken to lie on it.
    """

    def __init__(
        self,
        original: BlackBox,
        means: ConstraintMeans,
        run_samples: int,
        effective_samples: float,
        tolerance: float | None,
    ) -> None:
        rows, x = original.constraints, means.x
        self.means, self._original, self._tolerance = means, original, tolerance
        self._run_samples, self._effective_samples = max(1, run_samples), effective_samples
        critical = stdtrit(means.count - 1, 1.0 - 0.5 * FINAL_LEVEL / max(1, int(np.count_nonzero(means.errors))))
        self._undetectable = np.maximum(FLOORS * np.sqrt(means.count / self._run_samples), critical) * means.errors
        nearest_bound = np.where(means.c - rows.lower < rows.upper - means.c, rows.lower, rows.upper)
        self._slack = np.minimum(means.c - rows.lower, rows.upper - means.c)
        allowed = (
            self._undetectable if tolerance is None else (tolerance + critical * means.errors) * (means.errors > 0.0)
        )
        self._is_on_bound = (-allowed <= self._slack) & (self._slack <= self._undetectable)
        self._c = np.where(self._is_on_bound, nearest_bound, means.c)

        sample = GradientSample(original.objective.gradient, x, max(GROUPS, means.count // 4), GROUPS)
        self._scales = variable_scales(self._with_jacobian(means.J), x, means.J, sample)
        is_active = self._is_on_bound | (rows.lower == rows.upper) | (self._slack <= 0.0)
        J = means.without_spurious_rank(self._scales, is_active)
        self.linearized = self._with_jacobian(J)
        y = self._multipliers_of_random_rows(self._scales * sample.mean())
        self.problem = self.linearized._replace(objective=SurrogateObjective(original, J, y))

    def _with_jacobian(self, J: LinearMap) -> BlackBox:
        return self._original._replace(constraints=self.means.linearized(self._c, J))

    def _multipliers_of_random_rows(self, g: Vector) -> Vector:
        x = self.means.x
        point = Linearization(self.linearized, x, self.linearized.constraints.jacobian(x), self._scales)
        if not np.isfinite(g).all():
            return np.zeros(point.m)
        return point.tangent_space(g).multipliers(g)[: point.m] * self.means.is_random

    def find_mismatches(self) -> list[DerivativeMismatch]:
        """Between the original samples of the Jacobian and those of the values."""
        means = self.means
        return find_sampled_mismatches(self._original, means.x, self._scales, means.is_random, means.count // 4)

    def test_power(self) -> Diagnosis | None:
        """Why the samples cannot tell whether the point is feasible, if they cannot."""
        errors = self.means.errors
        if self._tolerance is None:
            ratios = self._undetectable * self._is_on_bound / (MAX_SHIFT * scaled_row_norms(self.means.J, self._scales))
        else:  # The run's own error shrinks too, so half of the tolerance is what more samples can be sure of.
            is_undecided = CONFIDENT * errors > self._tolerance + self._slack
            ratios = is_undecided * np.maximum(1.5, 2.0 * CONFIDENT * errors / self._tolerance)
        ratios = np.where(errors > 0.0, np.nan_to_num(ratios, posinf=1e3), 0.0)
        if ratios.max() <= 1.0:
            return None
        row = int(np.argmax(ratios))
        needed = SAFETY_FACTOR * self._run_samples * ratios[row] ** 2
        return messages.feasibility_unknown(self._original.constraints.name(row), errors[row], needed)

    def add_constraint_noise(self, bars: ErrorBars, tests: OptimalityTests) -> ErrorBars:
        """Widen the error bars by what the noise of the constraints' values does to x."""
        means, scales, working_set = self.means, tests.point.scales, tests.hessian.space.working_set[: tests.point.m]
        if bars.why_unavailable or not (means.errors * working_set).any():
            return bars
        factor = [row for row in np.linalg.qr(means.covariance_factor * working_set, mode="r") if row.any()]
        moves = np.array([_sensitivity(tests, row, len(factor)) for row in factor])
        errors = INFLATION * scales * np.linalg.norm(moves, axis=0) / np.sqrt(self._effective_samples or means.count)
        shift = 0.0 if self._effective_samples else _sensitivity(tests, means.c - self._c, len(factor))
        return bars._replace(
            centre=bars.centre + scales * shift, standard_errors=np.hypot(bars.standard_errors, errors)
        )


def _sensitivity(tests: OptimalityTests, change: Vector, calls: int) -> Vector:
    """The scaled move of the solution for this change of c: a normal step, and the tangential step that it entails.

    So many `calls` share the budget of gradients.
    """
    hessian, reduced = tests.hessian, tests.reduced
    normal, V = hessian.space.normal_step(change), reduced.eigenvectors
    if not (len(V) and (length := np.linalg.norm(normal))):
        return normal
    repeats, v = max(1, tests.budget // (2 * calls)) if hessian.is_random else 1, normal / length
    step = hessian.step_for(v, reduced.eigenvalues[0], repeats, 1) if hessian.is_random else hessian.shortest_step
    return normal - length * (V @ hessian.times(v, step, repeats, V).value / reduced.eigenvalues) @ V
