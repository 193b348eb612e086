"""Feasibility restoration: moves the parameters back onto the constraints, by Levenberg-Marquardt steps.

Throughout, the inequalities that `active` marks count as equalities. It is None if there are no inequalities.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.optim.optimizer import StateDict

from itsqp_exp.torch.exact.dual import DualBounds, SolveAccuracy
from itsqp_exp.torch.exact.linearization import LinearizedConstraints
from itsqp_exp.torch.exact.plan import SolverPlan
from itsqp_exp.torch.exact.projector import DualStep, Projector
from itsqp_exp.torch.exact.scalar_model import ScalarModel
from itsqp_exp.torch.vectors import add, length, length_of, to_floats

# A trust region, as a share of the parameters' norm, since a saturated output asks for a step that wrecks a network.
# It grows while it is all that holds back steps that work as predicted.
RADIUS, RADIUS_GROWTH = 0.2, 4.0
POOR, GOOD = 0.1, 0.7  # The actual reduction of the squared violation, over the predicted one.
SLACK = 0.01  # As a share of a step's length. An inequality with this much no longer binds.
NO_PROGRESS = 1e-4  # A smaller predicted reduction means that the constraints contradict each other.
DAMPING_FACTOR, LEAST_DAMPING, MOST_DAMPING = 5.0, 1e-14, 1e12  # Rows have length 1, so these have no units.


class RestorationGoal(NamedTuple):
    share: float  # Of the violation, that may be left.
    max_steps: int
    accuracy: SolveAccuracy


class RestorationResult(NamedTuple):
    values: Tensor
    binding: Tensor | None  # The inequalities that blocked a step.
    has_converged: bool
    distance: float = 0.0  # From the constraints, at the start.
    steps: int = 0


class _TrialStep(NamedTuple):
    """A step that has been taken, and may be undone. Reductions are those of the squared violation, as shares of it."""

    point: LinearizedConstraints
    tensors: list[Tensor]
    step: DualStep
    length: float
    taken: float  # The share of the step that was within the trust region.
    actual: float
    predicted: float


def _violation(c: Tensor, one_sided: Tensor | None) -> Tensor:
    return c if one_sided is None else c.masked_fill(one_sided & (c < 0), 0.0)


def _dual_bounds(c: Tensor, one_sided: Tensor | None) -> DualBounds | None:
    if one_sided is None:
        return None
    lower = torch.full_like(c, -math.inf).masked_fill_(one_sided, 0.0)
    return DualBounds(lower, torch.ones_like(one_sided), ~one_sided | (c > 0))


def _one_sided(point: LinearizedConstraints, active: Tensor | None) -> Tensor | None:
    return None if active is None else point.evaluated.is_inequality & ~active


def _still_binding(binding: Tensor, one_sided: Tensor, trial: _TrialStep) -> Tensor:
    """A row that blocked an earlier step can be slack after this one."""
    is_slack = trial.step.residual < -SLACK * trial.length
    return (binding & ~(one_sided & is_slack)) | (one_sided & (trial.step.y > 0))


def _undo(trial: _TrialStep) -> LinearizedConstraints:
    trial.point.release()
    add(trial.tensors, trial.step.parts, trial.taken * trial.step.factor)
    return LinearizedConstraints(trial.point.closures, trial.point.parameters, trial.point.mode)


def distance_from(point: LinearizedConstraints, plan: SolverPlan, active: Tensor | None) -> float:
    """The norm of the violation, with rows of length 1."""
    return length([_violation(plan.scaling.weights * point.values, _one_sided(point, active))])


def restore_by_model(
    point: LinearizedConstraints, plan: SolverPlan, active: Tensor | None, model: ScalarModel
) -> RestorationResult | None:
    """One step, with no solve and no test. None, and no step, if the model is not known to hold so far off."""
    weights = plan.scaling.weights
    violation = _violation(weights * point.values, _one_sided(point, active))
    if not model.is_valid_at(length([violation]), plan.rounding):
        return None
    parts = point.transpose_times(weights * violation, record=False)
    add(point.tensors, parts, -model.factor)
    binding = None if active is None else point.evaluated.is_inequality & (active | (violation > 0))
    return RestorationResult(point.values, binding, True)


@dataclass
class FeasibilityRestoration:
    damping: float = 0.0
    radius: float = RADIUS

    def run(
        self,
        point: LinearizedConstraints,
        plan: SolverPlan,
        active: Tensor | None,
        goal: RestorationGoal,
        reused: Projector | None = None,
        scalar_model: ScalarModel | None = None,
    ) -> RestorationResult:
        """`reused` has the Jacobian of a point nearby, which serves, as in a chord method, while it works well."""
        one_sided, distance = _one_sided(point, active), distance_from(point, plan, active)
        binding, share_left, rounding = active, 1.0, plan.scaling.epsilon * plan.scaling.scales
        for steps in range(goal.max_steps + 1):
            violation = _violation(point.values, one_sided).abs()
            if share_left <= goal.share or (violation <= rounding).all():
                return RestorationResult(point.values, binding, True, distance, steps)
            if steps == goal.max_steps:
                break
            trial = self._try(point, plan, reused or plan.projector(point, scalar_model), one_sided, goal.accuracy)
            if trial and trial.actual > 0 and trial.actual >= POOR * trial.predicted:
                point, share_left = trial.point, share_left * math.sqrt(1 - trial.actual)
                if binding is not None and one_sided is not None:
                    binding = _still_binding(binding, one_sided, trial)
                if trial.actual >= GOOD * trial.predicted:
                    self._allow_longer_steps(trial.taken)
                reused, trial = reused if trial.actual >= GOOD else None, None
                continue
            if trial:
                point = _undo(trial)
            if (violation <= plan.scaling.tolerances).all():
                return RestorationResult(point.values, binding, True, distance, steps + 1)
            if reused is None and not (trial and self._adapt_to_failure(trial)):
                break
            reused = trial = None
        return RestorationResult(point.values, binding, False, distance, goal.max_steps)

    def _try(
        self,
        point: LinearizedConstraints,
        plan: SolverPlan,
        projector: Projector,
        one_sided: Tensor | None,
        accuracy: SolveAccuracy,
    ) -> _TrialStep | None:
        weights = projector.weights
        c = weights * point.values
        step = projector.solve(c, _dual_bounds(c, one_sided), self.damping, accuracy)
        plan.record_solve(projector)
        if not 0 < (whole := abs(step.factor) * length(step.parts)) < math.inf:
            return None
        taken = min(1.0, self.radius * plan.parameter_norm / whole) if plan.parameter_norm else 1.0
        tensors = projector.point.tensors
        point.release()
        add(tensors, step.parts, -taken * step.factor)
        moved = LinearizedConstraints(point.closures, point.parameters, plan.mode)
        linearized = step.residual if taken == 1 else c.lerp(step.residual, taken)
        before, expected, after = to_floats(
            [length_of(_violation(vector, one_sided)) for vector in (c, linearized, weights * moved.values)]
        )
        actual, predicted = (1 - (left / before) * (left / before) if before else 0.0 for left in (after, expected))
        return _TrialStep(moved, tensors, step, whole, taken, actual, predicted)

    def _allow_longer_steps(self, taken: float) -> None:
        self.damping = self.damping / DAMPING_FACTOR if self.damping > LEAST_DAMPING else 0.0
        self.radius = RADIUS if taken == 1 else self.radius * RADIUS_GROWTH

    def _adapt_to_failure(self, failed: _TrialStep) -> bool:
        """False if no other step would do better."""
        if abs(failed.predicted) < NO_PROGRESS and abs(failed.actual) < NO_PROGRESS:  # Too short to show anything.
            was_held_back = self.damping > 0 or failed.taken < 1
            self._allow_longer_steps(failed.taken)
            return was_held_back
        # |J'y|^2 / |y|^2 is the eigenvalue of J J' that dominates the step, and so the damping that halves it.
        halving = min(failed.length / max(length([failed.step.y]), math.ulp(0.0)), MOST_DAMPING) ** 2
        self.damping = min(MOST_DAMPING, max(DAMPING_FACTOR * self.damping, halving / failed.taken))
        self.radius = RADIUS
        return True

    def state_dict(self) -> StateDict:
        return {"damping": self.damping, "radius": self.radius}

    @classmethod
    def from_state(cls, state: StateDict) -> Self:
        return cls(state["damping"], state["radius"])
