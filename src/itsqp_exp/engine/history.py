"""The trace of a run: all that can be known about its iterates without the true gradient."""

import numpy as np
from numpy.typing import NDArray

from itsqp_exp.engine.stepper import StepSummary
from itsqp_exp.linalg.vectors import copy, norm, norm_inf
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.problems.models import Model
from itsqp_exp.solvers.iterate import Iterate

COLUMNS = (
    "iteration", "gradient_samples", "objective", "infeasibility", "jtc_norm", "rank",
    "tau", "alpha", "beta", "u_norm", "v_norm",
)  # fmt: skip


class History(Record):
    """A row for each marked iterate and for the final point, with the constraints unscaled. The simplest `Watcher`."""

    def __init__(self, it: Iterate, model: Model, marks: NDArray[np.int64]) -> None:
        self.model = model
        self.marks = np.append(marks, -1)  # The iterations to trace, in order.
        self.capacity, self.rows = marks.size + 2, 0
        table = np.full((len(COLUMNS), self.capacity), np.nan)
        self.iteration, self.gradient_samples, self.objective, self.infeasibility, self.jtc_norm, self.rank = table[:6]
        self.tau, self.alpha, self.beta, self.u_norm, self.v_norm = table[6:]
        self.x = np.zeros((self.capacity, it.n))
        self.min_rank = -1
        self.products = 0  # Spent on watching, and so not the method's.
        self.work_n, self.work_m = np.zeros(it.n), np.zeros(it.m)

    def columns(self) -> dict[str, NDArray[np.float64]]:
        """A vector for each of `COLUMNS`, and the matrix "x" with a row for each iterate."""
        return {name: getattr(self, name)[: self.rows] for name in (*COLUMNS, "x")}

    def violation(self, it: Iterate) -> float:
        return norm_inf(self.model.unscaled_rows(it.violation, self.work_m))

    def jtc(self, it: Iterate) -> Vector:
        self.products += 1
        weights = self.model.unscaled_rows(self.model.unscaled_rows(it.violation, self.work_m), self.work_m)
        return it.J.transpose_times(weights, self.work_n)

    def note_rank(self, it: Iterate) -> int:
        """The rank, if J has been factorized anyway."""
        rank = it.J.rank() if it.J.factorized else -1
        if rank >= 0 and (self.min_rank < 0 or rank < self.min_rank):
            self.min_rank = rank
        return rank

    def has_row(self, it: Iterate) -> bool:
        return self.rows > 0 and self.iteration[self.rows - 1] == it.k

    def is_due(self, it: Iterate, final: bool) -> bool:
        return final or it.k == self.marks[self.rows]

    @compiled_once
    def record(self, it: Iterate) -> int:
        """Returns the row. The final point takes that of the last iterate."""
        row = self.rows - 1 if self.has_row(it) else self.rows
        self.iteration[row], self.gradient_samples[row] = it.k, it.samples
        self.objective[row], self.infeasibility[row] = self.model.objective(it.x), self.violation(it)
        self.jtc_norm[row], self.rank[row] = norm(self.jtc(it)), self.note_rank(it)
        copy(it.x, self.x[row])
        self.rows = row + 1
        return row

    def observe(self, it: Iterate, final: bool) -> bool:
        if self.is_due(it, final):
            self.record(it)
        return True

    def after_step(self, it: Iterate, summary: StepSummary) -> None:
        self.note_rank(it)
        if self.has_row(it):
            row = self.rows - 1
            self.tau[row], self.alpha[row], self.beta[row] = summary.tau, summary.alpha, summary.beta
            self.u_norm[row], self.v_norm[row] = norm(summary.u), norm(summary.v)

    def is_satisfied(self) -> bool:
        return False

    def conclude(self, it: Iterate) -> None:
        pass
