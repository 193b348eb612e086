"""The keeper for exact constraints: project the gradient, let the optimizer step, and pull the result back.

The optimizer's moments are then those of projected gradients, so it rests exactly at the KKT points.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from itsqp_exp.errors import InputError
from itsqp_exp.torch.closures import Closures, require_finite
from itsqp_exp.torch.dual import Effort
from itsqp_exp.torch.keeper import Report
from itsqp_exp.torch.products import Products
from itsqp_exp.torch.projection import Projection, fits
from itsqp_exp.torch.pull import Goal, Outcome, Pull, distance_from, pull_unchecked
from itsqp_exp.torch.routine import Routine
from itsqp_exp.torch.survey import COST, FINE, GROWTH, ROUGH, Survey, take_survey
from itsqp_exp.torch.tangent import project_gradients
from itsqp_exp.torch.vectors import Parts, assign, length

EACH_STEP, ALL_THE_WAY = Goal(0.2, 4, ROUGH), Goal(0.0, 12, FINE)
SETTLINGS = 8  # Pulls all the way, each after a new survey, that a final point may take.
# A pull that leaves at most this share of the distance is still on its way. It is not one of those, up to this many.
CONVERGING, MOST_SETTLINGS = 0.5, 60
# A start is far if the constraints are met at a point this many times shorter. Gradients from there would fill Adam's
# second moments for thousands of steps. For a constraint of degree p, its distance is 1 / p of its length.
FAR_START, FAR_DISTANCE = 10.0, 0.05
MEMORY = 20  # Steps in the running mean of the multipliers.
HALVINGS = 20  # Of a step that leaves the constraints' domain.
# A step that cannot be pulled back, and leaves the violation this much worse, is taken back by this share, this often.
WORSE, TAKEN_BACK, SHORTENINGS = 2.0, 0.75, 3


def _may_be_far(at: Products, survey: Survey, distance: float) -> bool:
    """Whether the violation is large, and falls about in proportion, or faster, as the parameters shrink."""
    if not distance > FAR_DISTANCE * survey.size > 0:
        return False
    values = survey.weights * at.values_at(at.tensors, 1 / FAR_START - 1)
    return length([values.clamp(min=0).where(at.evaluated.is_inequality, values)]) < 2 * distance / FAR_START


class ExactKeeper:
    """An inequality that stopped a step is active, and is held as an equality while its mean multiplier is positive.

    A single gradient is too noisy to decide that: the parameters would bounce off weak limits.
    """

    def __init__(self, closures: Closures) -> None:
        self.closures, self.pull, self.routine, self.count = closures, Pull(), Routine(), 0
        self.has_arrived = False  # Whether the last pull did what it was asked.
        self.survey: Survey | None = None
        self.multipliers: Tensor | None = None  # Their running mean.
        self.active: Tensor | None = None
        self.sizes: list[int] = []  # Of the parameters that could move at the last survey.

    def _here(self, parameters: Parts, anew: bool = False) -> tuple[Survey, Products]:
        survey, sizes = self.survey, [tensor.numel() for tensor in parameters]
        if survey and not (anew or survey.is_due) and sizes == self.sizes:
            at = Products(self.closures, parameters, survey.route)
            if at.values.shape == survey.weights.shape:
                return survey, at
            del at
        self.survey, at = take_survey(self.closures, parameters, self.count, self.active, survey)
        self.sizes, self.routine.left = sizes, 0
        if self.multipliers is None or self.multipliers.shape != at.values.shape:
            self.multipliers = torch.zeros_like(at.values)
            self.active = torch.zeros_like(at.evaluated.is_inequality) if self.closures.has_inequalities else None
        return self.survey, at

    def _project(self, survey: Survey, at: Products, memory: int, effort: Effort | None) -> Projection:
        assert self.multipliers is not None
        projection = survey.projection(at, self.routine)
        self.multipliers, self.active = project_gradients(projection, self.multipliers, self.active, memory, effort)
        survey.learn_from(projection)
        return projection

    def _within_domain(self, survey: Survey, parameters: Parts, tensors: Parts, before: Parts) -> Products:
        for _ in range(HALVINGS):
            at = Products(self.closures, parameters, survey.route)
            if math.isfinite(at.values.sum()):
                return at
            for tensor, old in zip(tensors, before, strict=True):
                tensor.lerp_(old, 0.5)
        assign(tensors, before)
        raise FloatingPointError(
            "The constraints are not finite anywhere along the optimizer's step, so their parameters were put back. "
            "Lower the learning rate, or write them so that they are defined a little beyond their limits."
        )

    def _note(self, outcome: Outcome, survey: Survey) -> None:
        """Held inequalities can contradict the others far from the constraints; those with room to spare are let go."""
        self.active, self.has_arrived = outcome.binding, outcome.has_arrived
        if self.active is not None and not outcome.has_arrived:
            self.active = self.active & (outcome.values >= -survey.units.tolerances)

    def _come_from_afar(self, parameters: Parts, tensors: Parts) -> bool:
        """Pulls a far start onto the constraints, in place of the first step. Any other is left as it was."""
        start, was_far = [tensor.clone() for tensor in tensors], False
        try:
            with suppress(FloatingPointError):
                ExactKeeper(self.closures).finish(parameters)
                was_far = FAR_START * length(tensors) < length(start)
        finally:
            if not was_far:
                assign(tensors, start)
        return was_far

    def step(self, parameters: Parts, propose: Callable[[], Any]) -> None:
        survey, at = self._here(parameters)
        distance = distance_from(at, survey, self.active)
        if not math.isfinite(distance):
            require_finite(at.values, at.evaluated.is_inequality)
        if not self.count and _may_be_far(at, survey, distance):
            at.release()
            if self._come_from_afar(parameters, at.tensors):
                self.count, self.survey = 1, None
                return
            at = Products(self.closures, parameters, survey.route)
        is_routine = survey.is_plain and self.routine.goes_on(distance, survey.rounding)
        projection = self._project(survey, at, min(MEMORY, self.count + 1), None if is_routine else ROUGH)
        tensors, old = at.tensors, projection if projection.rows else None
        at.release()
        before = [tensor.clone() for tensor in tensors]
        propose()
        self.count, survey.age, self.has_arrived = self.count + 1, survey.age + 1, False
        if not tensors:
            return
        at = self._within_domain(survey, parameters, tensors, before)
        if not (is_routine and (outcome := pull_unchecked(at, survey, self.active, self.routine))):
            survey.note_size(length(tensors))
            outcome = self.pull.run(at, survey, self.active, EACH_STEP, old, self.routine)
            was_easy = survey.is_plain and outcome.has_arrived and outcome.moves <= 1 and not self.pull.damping
            self.routine.after_checked_step(was_easy, outcome.distance)
        if not outcome.has_arrived:
            survey.waste += COST
            outcome = self._shorten(survey, parameters, tensors, before, distance) or outcome
        self._note(outcome, survey)

    def _shorten(self, survey: Survey, parameters: Parts, tensors: Parts, before: Parts, was: float) -> Outcome | None:
        """Takes back part of a step that has ended farther off than it began, as where outputs saturate."""
        outcome = None
        for _ in range(SHORTENINGS):
            if distance_from(Products(self.closures, parameters, survey.route), survey, self.active) <= WORSE * was:
                break
            for tensor, old in zip(tensors, before, strict=True):
                tensor.lerp_(old, TAKEN_BACK)
            at = self._within_domain(survey, parameters, tensors, before)
            if (outcome := self.pull.run(at, survey, self.active, EACH_STEP)).has_arrived:
                break
        return outcome

    def _settle(self, parameters: Parts, anew: bool = False) -> None:
        self.pull, slow = Pull(), 0
        for attempt in range(MOST_SETTLINGS):
            survey, at = self._here(parameters, anew or attempt > 0)
            if not at.tensors:
                return
            survey.is_direct |= attempt > 0 and fits(len(at.values), at.tensors)
            before, tensors = at.values, at.tensors
            outcome = self.pull.run(at, survey, self.active, ALL_THE_WAY)
            was_held = self.active is not None and bool(self.active.any())
            self._note(outcome, survey)
            # What was rounding error at the survey is not so at a much shorter point.
            is_there = outcome.has_arrived and not GROWTH * length(tensors) < survey.size
            if is_there or (torch.equal(before, outcome.values) and not was_held):
                return
            left = distance_from(Products(self.closures, parameters, survey.route), survey, self.active)
            slow += not left <= CONVERGING * outcome.distance
            if slow == SETTLINGS:
                return

    def search(self, parameters: Parts, step: Callable[[Any], Any], closure: Callable[[], Any]) -> None:
        """For an optimizer that calls `closure` at points of its own: each stands for the nearest feasible one."""

        def on_constraints() -> Any:
            trial, self.active = [tensor.clone() for tensor in parameters], held
            try:
                self._settle(parameters)
                loss = closure()
                self._project(*self._here(parameters), 0, FINE)
                return loss
            finally:
                assign(parameters, trial)

        self.finish(parameters)
        closure()
        self._project(*self._here(parameters), 1, FINE)
        held, start = self.active, [tensor.clone() for tensor in parameters]
        try:
            step(torch.no_grad()(on_constraints))
            self.count, self.active = self.count + 1, held
            self._settle(parameters)
        except FloatingPointError:
            assign(parameters, start)
            raise

    def finish(self, parameters: Parts) -> None:
        self._settle(parameters, anew=True)

    def report(self) -> Report:
        """The multipliers are a running mean."""
        values, is_inequality, _, _ = self.closures()
        y = self.multipliers
        y = torch.zeros_like(values) if y is None or y.shape != values.shape else y.clamp(min=0).where(is_inequality, y)
        return Report(values.detach().clone(), y, is_inequality)

    def state_dict(self) -> dict[str, Any]:
        parts = {"pull": self.pull, "routine": self.routine, "survey": self.survey}
        own = {"count": self.count, "multipliers": self.multipliers, "active": self.active, "sizes": self.sizes}
        return own | {name: part and dict(vars(part)) for name, part in parts.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        values = self.closures().values
        if state["survey"] and (
            state["multipliers"].shape != values.shape or (state["active"] is None) == self.closures.has_inequalities
        ):
            raise InputError("state_dict is from other constraints; make the optimizer with the closures that it had.")

        def here(value: Any) -> Any:
            if not torch.is_tensor(value):
                return value
            dtype = torch.promote_types(values.dtype, torch.float32) if value.is_floating_point() else value.dtype
            return value.to(values.device, dtype)

        self.count, self.sizes, self.pull = state["count"], state["sizes"], Pull(**state["pull"])
        self.routine = Routine(**state["routine"])
        self.multipliers, self.active = here(state["multipliers"]), here(state["active"])
        self.survey = state["survey"] and Survey(**{name: here(value) for name, value in state["survey"].items()})
