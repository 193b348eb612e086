"""The backend for exact constraints: project the gradient, let the optimizer step, and restore feasibility.

The optimizer's moments are then those of projected gradients, so its fixed points are exactly the KKT points.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor
from torch.optim.optimizer import StateDict

from itsqp_exp.errors import InputError
from itsqp_exp.torch.backend import Report
from itsqp_exp.torch.closures import ConstraintClosures, require_finite
from itsqp_exp.torch.exact.dual import SolveAccuracy
from itsqp_exp.torch.exact.linearization import LinearizedConstraints
from itsqp_exp.torch.exact.plan import FINE, GROWTH, ROUGH, SolverPlan, make_plan
from itsqp_exp.torch.exact.projected_gradient import project_gradients
from itsqp_exp.torch.exact.projector import Projector, fits
from itsqp_exp.torch.exact.restoration import (
    FeasibilityRestoration,
    RestorationGoal,
    RestorationResult,
    distance_from,
    restore_by_model,
)
from itsqp_exp.torch.exact.scalar_model import ScalarModel
from itsqp_exp.torch.vectors import BlockVector, assign, length

AFTER_A_STEP = RestorationGoal(share=0.2, max_steps=4, accuracy=ROUGH)
TO_ROUNDING_ERROR = RestorationGoal(share=0.0, max_steps=12, accuracy=FINE)
# A final point gets this many restorations, each with a new plan. It stops after this many slow ones, which leave over
# this share of the distance.
MOST_RESTORATIONS, MOST_SLOW_RESTORATIONS, SLOW = 60, 8, 0.5
# A start is far if the constraints are met at a point this many times shorter. Gradients from there would fill Adam's
# second moments for thousands of steps. For a constraint of degree p, its distance is 1 / p of its length.
FAR_START, FAR_DISTANCE = 10.0, 0.05
MEMORY = 20  # Steps in the running mean of the multipliers.
HALVINGS = 20  # Of a step that leaves the constraints' domain.
# If restoration fails and leaves the violation this much worse, the step is cut by this share, up to this many times.
WORSE, BACKTRACKING_CUT, BACKTRACKS = 2.0, 0.75, 3


def _may_be_far(point: LinearizedConstraints, plan: SolverPlan, distance: float) -> bool:
    """Whether the violation is large, and falls about in proportion, or faster, as the parameters shrink."""
    if not distance > FAR_DISTANCE * plan.parameter_norm > 0:
        return False
    values = plan.scaling.weights * point.values_at(point.tensors, 1 / FAR_START - 1)
    return length([values.clamp(min=0).where(point.evaluated.is_inequality, values)]) < 2 * distance / FAR_START


class ExactBackend:
    """An inequality that blocks a step becomes active, and counts as an equality while its mean multiplier is positive.

    A single gradient is too noisy to decide that: the parameters would bounce off weakly active inequalities.
    """

    def __init__(self, closures: ConstraintClosures) -> None:
        self._closures, self._steps = closures, 0
        self._restoration, self._scalar_model = FeasibilityRestoration(), ScalarModel()
        self._plan: SolverPlan | None = None
        self._multipliers: Tensor | None = None  # Their running mean.
        self._active: Tensor | None = None  # None if there are no inequalities.
        self._sizes: list[int] = []  # Of the parameters that could move when the plan was made.

    def step(self, parameters: list[Tensor], optimizer_step: Callable[[], object]) -> bool:
        plan, point = self._linearize(parameters)
        distance = distance_from(point, plan, self._active)
        if not math.isfinite(distance):
            require_finite(point.values, point.evaluated.is_inequality)
        if not self._steps and _may_be_far(point, plan, distance):
            point.release()
            if self._restore_far_start(parameters, point.tensors):
                self._steps, self._plan = 1, None
                return False
            point = LinearizedConstraints(self._closures, parameters, plan.mode)

        uses_model = plan.is_unpreconditioned and self._scalar_model.begin_step(distance, plan.rounding)
        projector = self._project_gradients(plan, point, min(MEMORY, self._steps + 1), None if uses_model else ROUGH)
        tensors, reused = point.tensors, projector if projector.rows else None
        point.release()

        before = [tensor.clone() for tensor in tensors]
        optimizer_step()
        self._steps += 1
        plan.record_step()
        if not tensors:
            return False

        point = self._backtrack_into_domain(plan, parameters, tensors, before)
        if not (uses_model and (result := restore_by_model(point, plan, self._active, self._scalar_model))):
            result = self._restore_by_solves(point, plan, tensors, reused)
        if not result.has_converged:
            plan.record_failed_restoration()
            result = self._backtrack(plan, parameters, tensors, before, distance) or result
        self._update_active_set(result, plan)
        return result.has_converged

    def step_with_closure(
        self,
        parameters: list[Tensor],
        optimizer_step: Callable[[Callable[[], float]], object],
        closure: Callable[[], float],
    ) -> bool:
        """For an optimizer that calls `closure` at points of its own: each stands for the nearest feasible one."""

        def on_constraints() -> float:
            trial, self._active = [tensor.clone() for tensor in parameters], active
            try:
                self._restore_fully(parameters)
                loss = closure()
                self._project_gradients(*self._linearize(parameters), 0, FINE)
                return loss
            finally:
                assign(parameters, trial)

        self.finish(parameters)
        closure()
        self._project_gradients(*self._linearize(parameters), 1, FINE)
        active, start = self._active, [tensor.clone() for tensor in parameters]
        try:
            optimizer_step(torch.no_grad()(on_constraints))
            self._steps, self._active = self._steps + 1, active
            return self._restore_fully(parameters)
        except FloatingPointError:
            assign(parameters, start)
            raise

    def finish(self, parameters: list[Tensor]) -> None:
        self._restore_fully(parameters, new_plan=True)

    def report(self) -> Report:
        """The multipliers are a running mean."""
        values, is_inequality, _, _ = self._closures()
        y = self._multipliers
        y = torch.zeros_like(values) if y is None or y.shape != values.shape else y.clamp(min=0).where(is_inequality, y)
        return Report(values.detach().clone(), y, is_inequality)

    def _linearize(self, parameters: list[Tensor], new_plan: bool = False) -> tuple[SolverPlan, LinearizedConstraints]:
        plan, sizes = self._plan, [tensor.numel() for tensor in parameters]
        if plan and not (new_plan or plan.is_outdated) and sizes == self._sizes:
            point = LinearizedConstraints(self._closures, parameters, plan.mode)
            if point.values.shape == plan.scaling.weights.shape:
                return plan, point
            del point
        self._plan, point = make_plan(self._closures, parameters, self._steps, self._active, plan)
        self._sizes = sizes
        self._scalar_model.require_test()
        if self._multipliers is None or self._multipliers.shape != point.values.shape:
            self._multipliers = torch.zeros_like(point.values)
            self._active = torch.zeros_like(point.evaluated.is_inequality) if self._closures.has_inequalities else None
        return self._plan, point

    def _project_gradients(
        self, plan: SolverPlan, point: LinearizedConstraints, memory: int, accuracy: SolveAccuracy | None
    ) -> Projector:
        assert self._multipliers is not None
        projector = plan.projector(point, self._scalar_model)
        self._multipliers, self._active = project_gradients(
            projector, self._multipliers, self._active, memory, accuracy
        )
        plan.record_solve(projector)
        return projector

    def _update_active_set(self, result: RestorationResult, plan: SolverPlan) -> None:
        """Far from the constraints, active inequalities can contradict the others. Slack ones are then dropped."""
        self._active = result.binding
        if self._active is not None and not result.has_converged:
            self._active = self._active & (result.values >= -plan.scaling.tolerances)

    def _restore_by_solves(
        self, point: LinearizedConstraints, plan: SolverPlan, tensors: list[Tensor], reused: Projector | None
    ) -> RestorationResult:
        plan.record_parameter_norm(length(tensors))
        result = self._restoration.run(point, plan, self._active, AFTER_A_STEP, reused, self._scalar_model)
        was_easy = result.has_converged and result.steps <= 1 and not self._restoration.damping
        self._scalar_model.after_full_step(was_easy and plan.is_unpreconditioned, result.distance)
        return result

    def _restore_fully(self, parameters: list[Tensor], new_plan: bool = False) -> bool:
        """To rounding error. Returns whether the last restoration converged."""
        self._restoration, slow, has_converged = FeasibilityRestoration(), 0, False
        for attempt in range(MOST_RESTORATIONS):
            plan, point = self._linearize(parameters, new_plan or attempt > 0)
            if not point.tensors:
                break
            if attempt > 0 and fits(len(point.values), point.tensors):
                plan.switch_to_direct()
            before, tensors = point.values, point.tensors
            result = self._restoration.run(point, plan, self._active, TO_ROUNDING_ERROR)
            had_active, has_converged = self._active is not None and bool(self._active.any()), result.has_converged
            self._update_active_set(result, plan)
            # What was rounding error when the plan was made is not so at a much shorter point.
            is_feasible = has_converged and not GROWTH * length(tensors) < plan.parameter_norm
            if is_feasible or (torch.equal(before, result.values) and not had_active):
                break
            slow += not self._distance(plan, parameters) <= SLOW * result.distance
            if slow == MOST_SLOW_RESTORATIONS:
                break
        return has_converged

    def _restore_far_start(self, parameters: list[Tensor], tensors: list[Tensor]) -> bool:
        """Moves a far start onto the constraints, in place of the first step. Any other is left as it was."""
        start, was_far = [tensor.clone() for tensor in tensors], False
        try:
            with suppress(FloatingPointError):
                ExactBackend(self._closures).finish(parameters)
                was_far = FAR_START * length(tensors) < length(start)
        finally:
            if not was_far:
                assign(tensors, start)
        return was_far

    def _distance(self, plan: SolverPlan, parameters: list[Tensor]) -> float:
        return distance_from(LinearizedConstraints(self._closures, parameters, plan.mode), plan, self._active)

    def _backtrack_into_domain(
        self, plan: SolverPlan, parameters: list[Tensor], tensors: list[Tensor], before: BlockVector
    ) -> LinearizedConstraints:
        for _ in range(HALVINGS):
            point = LinearizedConstraints(self._closures, parameters, plan.mode)
            if math.isfinite(point.values.sum()):
                return point
            for tensor, old in zip(tensors, before, strict=True):
                tensor.lerp_(old, 0.5)
        assign(tensors, before)
        raise FloatingPointError(
            "The constraints are not finite anywhere along the optimizer's step, so their parameters were put back. "
            "Lower the learning rate, or write them so that they are defined a little outside the feasible set."
        )

    def _backtrack(
        self, plan: SolverPlan, parameters: list[Tensor], tensors: list[Tensor], before: BlockVector, distance: float
    ) -> RestorationResult | None:
        """Shortens a step that has ended farther off than its starting `distance`, as where outputs saturate."""
        result = None
        for _ in range(BACKTRACKS):
            if self._distance(plan, parameters) <= WORSE * distance:
                break
            for tensor, old in zip(tensors, before, strict=True):
                tensor.lerp_(old, BACKTRACKING_CUT)
            point = self._backtrack_into_domain(plan, parameters, tensors, before)
            if (result := self._restoration.run(point, plan, self._active, AFTER_A_STEP)).has_converged:
                break
        return result

    def state_dict(self) -> StateDict:
        return {
            "steps": self._steps,
            "sizes": self._sizes,
            "multipliers": self._multipliers,
            "active": self._active,
            "restoration": self._restoration.state_dict(),
            "scalar_model": self._scalar_model.state_dict(),
            "plan": self._plan and self._plan.state_dict(),
        }

    def load_state_dict(self, state: StateDict, parameters: list[Tensor]) -> None:
        values = self._closures().values
        if state["plan"] and (
            state["multipliers"].shape != values.shape or (state["active"] is None) == self._closures.has_inequalities
        ):
            raise InputError("state_dict is from other constraints; make the optimizer with the closures that it had.")
        dtype = torch.promote_types(values.dtype, torch.float32)
        self._load(state, lambda tensor: tensor.to(values.device, dtype if tensor.is_floating_point() else None))

    def tracked_parameters(self) -> list[Tensor]:
        return []

    def restore(self, state: StateDict, tracked: list[Tensor]) -> None:
        self._load(state, lambda tensor: tensor)

    def _load(self, state: StateDict, convert: Callable[[Tensor], Tensor]) -> None:
        self._steps, self._sizes = state["steps"], state["sizes"]
        self._multipliers = None if state["multipliers"] is None else convert(state["multipliers"])
        self._active = None if state["active"] is None else convert(state["active"])
        self._restoration = FeasibilityRestoration.from_state(state["restoration"])
        self._scalar_model = ScalarModel.from_state(state["scalar_model"])
        self._plan = state["plan"] and SolverPlan.from_state(state["plan"], convert)
