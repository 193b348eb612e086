"""The one iteration loop, for every method, compiled or not."""

import numpy as np

from itsqp_exp.linalg.vectors import copy
from itsqp_exp.native.record import Record
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.method import Method
from itsqp_exp.solvers.monitor import Monitor
from itsqp_exp.solvers.settings import Settings

STATUSES = ("converged", "budget", "infeasible_stationary", "diverged", "rank_deficient")
CONVERGED, BUDGET, INFEASIBLE_STATIONARY, DIVERGED, RANK_DEFICIENT = range(len(STATUSES))
RUNNING = -1


class Loop(Record):
    def __init__(self, it: Iterate, method: Method, monitor: Monitor, settings: Settings) -> None:
        self.it, self.method, self.monitor = it, method, monitor
        self.early_stop = settings.early_stop
        self.max_samples = settings.sample_budget or 2**62
        self.previous_x = it.x.copy()  # The last iterate that was finite.
        self.started = False
        self.status = RUNNING

    def advance(self, stop: int) -> bool:
        """Iterate until step `stop` or the end of the solve; True while there is more to do."""
        it, method, monitor = self.it, self.method, self.monitor
        if not self.started:
            self.started = True
            self.arrive(False)
        while it.k < stop and self.has_more():
            traced, samples = monitor.trace[monitor.rows - 1, 0] == it.k, it.samples
            copy(it.x, self.previous_x)
            method.step(it)
            if it.samples > self.max_samples:  # The budget cannot pay for this step, so it does not count.
                copy(self.previous_x, it.x)
                it.samples = self.max_samples = samples
                break
            monitor.after_step(it, method, traced)
            if method.rank_deficient:
                copy(self.previous_x, it.x)
                self.status = RANK_DEFICIENT
                break
            it.k += 1
            self.arrive(False)
        if self.has_more():
            return True
        self.end()
        return False

    def has_more(self) -> bool:
        it = self.it
        return self.status == RUNNING and it.k < it.budget and it.samples < self.max_samples and not self.method.done

    def arrive(self, final: bool) -> None:
        it = self.it
        if np.isfinite(it.x.sum()):  # A user's function should not be called on NaN.
            it.refresh()
            if self.monitor.observe(it, final):
                if self.early_stop and self.monitor.has_converged():
                    self.status = CONVERGED
                return
        self.status = DIVERGED

    def end(self) -> None:
        """Measure the final point and settle the status."""
        it, monitor = self.it, self.monitor
        if self.status == DIVERGED:
            return
        if self.status == RUNNING:
            copy(it.x, self.previous_x)
            self.method.finish(it)
        if monitor.trace[monitor.rows - 1, 0] == it.k:
            monitor.rows -= 1  # The final point takes the last iterate's row.
        self.arrive(True)
        if self.status == RUNNING:
            stuck = monitor.is_infeasible_stationary(it)
            self.status = INFEASIBLE_STATIONARY if stuck else CONVERGED if monitor.has_converged() else BUDGET
