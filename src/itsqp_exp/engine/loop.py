"""The one iteration loop, for every method, compiled or not."""

import math
from typing import Generic, Protocol, TypeVar

from itsqp_exp.engine.finish import AveragedFinish
from itsqp_exp.engine.settings import Settings
from itsqp_exp.engine.stepper import FINISH, STEP, Stepper, StepSummary
from itsqp_exp.linalg.vectors import copy, dot
from itsqp_exp.native.record import Record, Vector
from itsqp_exp.native.trampoline import Trampoline, advance_through
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.method import Method

# Why a loop ended: the method returned a point, the watcher had seen enough, a number was not finite,
# or the method needs full rank.
RUNNING, RETURNED, SATISFIED, NOT_FINITE, NO_FULL_RANK = range(5)
# A point this near to a bound is put on it: as a share of the last step's length, and of the whole run's.
STEP_ROUNDING, RUN_ROUNDING = 1e-15, 1e-13


class Watcher(Protocol):
    """What the loop shows its iterates to. Nothing flows back to the method but the early stop."""

    def is_due(self, it: Iterate, final: bool, /) -> bool:
        """Whether it must see this iterate even though x has not moved."""

    def observe(self, it: Iterate, final: bool, /) -> bool:
        """See a new iterate, or the final point. False if something measured there is not finite."""

    def after_step(self, it: Iterate, summary: StepSummary, /) -> None:
        """See the step just taken; c and J are still those of the point that it left."""

    def is_satisfied(self) -> bool:
        """Whether to end the run at the iterate just seen."""

    def conclude(self, it: Iterate, /) -> None:
        """Called once, at a final point that the method has returned."""


W = TypeVar("W", bound=Watcher, covariant=True)


class Loop(Record, Generic[W]):
    """Calls a method's `step` until the budget is spent, and then its `finish`."""

    def __init__(self, it: Iterate, method: Method, watcher: W, settings: Settings) -> None:
        stepper = Stepper(method, it)
        self.it, self.watcher, self.stepper, self.summary = it, watcher, Trampoline(stepper), stepper.summary
        self.max_samples = settings.sample_budget or 2**62
        self.previous_x, self.previous_samples = it.x.copy(), 0  # The last iterate that was finite.
        self.start = it.x.copy()
        self.constraint_samples = 0  # Those that steps have used; one drawn at the last iterate is not.
        self.averages = settings.finish == "average" and not method.ends_averaged()
        counts_samples = settings.sample_budget is not None
        self.average = Trampoline(AveragedFinish(it, self.previous_x, counts_samples) if self.averages else None)
        self.started = False
        self.ending = RUNNING

    @property
    def method(self) -> Method:
        stepper: Stepper = self.stepper.content
        return stepper.method

    def advance(self, stop: int) -> bool:
        """Iterate until step `stop` or the end of the solve; True while there is more to do."""
        if not self.started:
            self.started = True
            self.arrive(False)
        while self.it.k < stop and self.has_more():
            self.before_step()
            advance_through(self.stepper, STEP)
            if self.ending == RUNNING:  # Else it ended within the step, at `pass_through`.
                self.after_step()
        if self.has_more():
            return True
        self.end()
        return False

    def has_more(self) -> bool:
        it = self.it
        has_samples = it.samples < self.max_samples and it.constraint_samples <= self.max_samples
        return self.ending == RUNNING and it.k < it.budget and has_samples and not self.summary.done

    def before_step(self) -> None:
        copy(self.it.x, self.previous_x)
        self.previous_samples = self.it.samples

    def after_step(self) -> None:
        it = self.it
        if max(it.samples, it.constraint_samples) > self.max_samples:  # The budget cannot pay for this step.
            copy(self.previous_x, it.x)
            it.samples = self.max_samples = self.previous_samples
            return
        self.constraint_samples = it.constraint_samples
        self.watcher.after_step(it, self.summary)
        if self.summary.rank_deficient:
            copy(self.previous_x, it.x)
            self.ending = NO_FULL_RANK
            return
        if self.averages:
            advance_through(self.average, STEP)
        it.k += 1
        if it.moved or self.watcher.is_due(it, False):
            it.region.snap(it.x, self.previous_x, STEP_ROUNDING)
            self.arrive(False)
        it.moved = True

    def on_passing(self) -> bool:
        """End one step and begin the next; but leave the budget's last step for the method's return to end."""
        if self.it.k + 1 >= self.it.budget:
            return False
        self.after_step()
        if self.ending == RUNNING:
            self.before_step()
        return self.has_more()

    def arrive(self, final: bool) -> None:
        it = self.it
        if math.isfinite(dot(it.x, it.x)):  # A user's function should not be called on NaN.
            it.refresh()
            if math.isfinite(it.c_norm) and self.watcher.observe(it, final):
                if self.watcher.is_satisfied():
                    self.ending = SATISFIED
                return
        self.ending = NOT_FINITE

    def end(self) -> None:
        """Let the method choose its final point, and show that to the watcher."""
        if self.ending == NOT_FINITE:
            return
        if self.ending == RUNNING:
            copy(self.it.x, self.previous_x)
            advance_through(self.average if self.averages else self.stepper, FINISH)
            self.it.region.snap(self.it.x, self.start, RUN_ROUNDING)
        self.arrive(True)
        if self.ending == RUNNING:
            self.ending = RETURNED
            self.watcher.conclude(self.it)

    def final_x(self) -> Vector:
        """The final point, or the last finite one."""
        return self.previous_x if self.ending == NOT_FINITE else self.it.x
