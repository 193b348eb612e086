"""The bookkeeping of a solve: errors, the best iterate, traces and the theory's running means.

This is the only user of the true gradient, and nothing flows from here back to a method.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from itsqp_exp.linalg.vectors import add_scaled, copy, dot, fill, norm, norm_inf
from itsqp_exp.native.record import Record, Vector
from itsqp_exp.scoring.criteria import FEASIBLE, STATIONARY
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.settings import Settings

TRACE_COLUMNS = (
    "iteration", "gradient_samples", "objective", "infeasibility", "kkt", "jtc_norm", "rank",
    "tau", "alpha", "beta", "u_norm", "v_norm",
)  # fmt: skip
_TAU, _ALPHA = TRACE_COLUMNS.index("tau"), TRACE_COLUMNS.index("alpha")
# The constants of the paper's Eq. 17 and 18, which it leaves open.
TAU_START, TAU_SIGMA, TAU_EPSILON = 1.0, 0.1, 0.01


class Monitor(Record):
    def __init__(self, it: Iterate, settings: Settings, marks: NDArray[np.int64], rng: np.random.Generator) -> None:
        self.oracle, self.model, self.rng = it._oracle, it._model, rng
        self.marks = np.append(marks, -1)  # The iterations to trace, in order.
        self.trace = np.full((marks.size + 2, len(TRACE_COLUMNS)), np.nan)
        self.points = np.zeros((marks.size + 2, it.n))
        self.rows = 0
        self.every_iterate = settings.diagnostics
        self.batch = settings.estimate_batch
        self.measures = self.model.has_gradient or self.batch > 0
        self.target = settings.target()
        self.infeasibility, self.kkt = np.inf, np.inf  # At the current iterate; kkt is NaN if not measured.
        self.best_x, self.best_iteration = it.x.copy(), 0
        self.best_infeasibility, self.best_kkt = np.inf, np.inf
        self.samples_to_solve = np.inf
        self.min_rank = -1
        self.tau = TAU_START
        self.sum_jtc_squared, self.sum_c, self.sum_lagrangian_squared = 0.0, 0.0, 0.0
        self.variance = 0.0
        self.products = 0  # Spent here, and so not the method's.
        self.gradient, self.work_n, self.work_m = np.zeros(it.n), np.zeros(it.n), np.zeros(it.m)

    def own_units(self, y: Vector, out: Vector) -> Vector:
        """y over the factors that multiply the constraints."""
        if not self.model.rescaled:
            return y
        for i in range(y.size):
            out[i] = y[i] / self.model.row_factors[i]
        return out

    def jtc(self, it: Iterate) -> Vector:
        self.products += 1
        return it.J.transpose_times(self.own_units(self.own_units(it.c, self.work_m), self.work_m), self.work_n)

    def estimate_gradient(self, x: Vector) -> Vector:
        """The mean of a large batch of the problem's own samples; also sets their variance per entry."""
        mean, total = fill(0.0, self.gradient), 0.0
        for count in range(1, self.batch + 1):
            self.model.draw(self.rng)
            deviation = add_scaled(self.model.sample(x, self.work_n), -1.0, mean, self.work_n)
            total += dot(deviation, deviation) * (count - 1) / count
            add_scaled(mean, 1.0 / count, deviation, mean)
        self.variance = total / (max(1, self.batch - 1) * x.size)
        return mean

    def lagrangian_gradient(self, it: Iterate) -> Vector:
        """P grad f, which is Eq. 12's grad f + J'y. Scaling the constraints does not change P."""
        gradient = self.oracle.exact(it.x) if self.model.has_gradient else self.estimate_gradient(it.x)
        return it.J.project(gradient, self.work_n)

    def observe(self, it: Iterate, final: bool) -> bool:
        """Measure the current iterate; False if it has a NaN or has overflowed."""
        self.infeasibility, self.kkt = norm_inf(self.own_units(it.c, self.work_m)), np.nan
        if not np.isfinite(it.c_norm + dot(it.x, it.x)):
            return False
        traced = final or it.k == self.marks[self.rows]
        feasible = self.infeasibility <= FEASIBLE
        candidate = feasible or self.infeasibility < self.best_infeasibility
        if self.measures and (traced or (self.model.has_gradient and (candidate or self.every_iterate))):
            residual = self.lagrangian_gradient(it)
            self.kkt = norm_inf(residual)
            if not np.isfinite(self.kkt):
                return False
            if candidate and (not feasible or self.best_infeasibility > FEASIBLE or self.kkt < self.best_kkt):
                self.best_iteration, self.best_infeasibility, self.best_kkt = it.k, self.infeasibility, self.kkt
                copy(it.x, self.best_x)
            if feasible and self.kkt <= self.target:
                self.samples_to_solve = min(self.samples_to_solve, float(it.samples))
            if self.every_iterate and it.k < it.budget and not final:
                self.accumulate(it, residual)
        if traced:
            self.record(it)
        return True

    def accumulate(self, it: Iterate, residual: Vector) -> None:
        self.sum_lagrangian_squared += dot(residual, residual)
        self.sum_c += norm(self.own_units(it.c, self.work_m))
        self.sum_jtc_squared += norm(self.jtc(it)) ** 2

    def has_converged(self) -> bool:
        return self.infeasibility <= FEASIBLE and self.kkt <= STATIONARY

    def note_rank(self, it: Iterate) -> int:
        """The rank, if J has been factorized anyway."""
        rank = it.J.rank() if it.J.factorized else -1
        if rank >= 0 and (self.min_rank < 0 or rank < self.min_rank):
            self.min_rank = rank
        return rank

    def record(self, it: Iterate) -> None:
        row = self.trace[self.rows]
        row[0], row[1], row[2] = it.k, it.samples, self.model.objective(it.x)
        row[3], row[4], row[5], row[6] = self.infeasibility, self.kkt, norm(self.jtc(it)), self.note_rank(it)
        copy(it.x, self.points[self.rows])
        self.rows += 1

    def after_step(self, it: Iterate, method: Any, traced: bool) -> None:
        """Note the step just taken; c, J and the true gradient are still those of the point it left."""
        self.note_rank(it)
        if np.isnan(method.tau) and self.oracle.has_true_gradient:
            self.update_tau(it, method)
        if traced:
            row = self.trace[self.rows - 1]
            row[_TAU] = self.tau if np.isnan(method.tau) else method.tau
            row[_ALPHA], row[_ALPHA + 1] = method.alpha, method.beta_k
            row[_ALPHA + 2], row[_ALPHA + 3] = norm(method.u), norm(method.v)

    def update_tau(self, it: Iterate, method: Any) -> None:
        """Eq. 17 and 18 for H = I, where the denominator is grad f' v. Below 1e-12, c is rounding error."""
        if it.c_norm > 1e-12:
            slope = self.oracle.factor * dot(self.oracle.true_gradient, method.v)
            if slope > 0.0:
                self.products += 1
                reduction = it.c_norm - norm(add_scaled(it.c, 1.0, it.J.times(method.v, self.work_m), self.work_m))
                if reduction > 1e-10 * it.c_norm and self.tau * slope > (1.0 - TAU_SIGMA) * reduction:
                    self.tau = min((1.0 - TAU_EPSILON) * self.tau, (1.0 - TAU_SIGMA) * reduction / slope)

    def is_infeasible_stationary(self, it: Iterate) -> bool:
        """Whether, to first order, no move as long as max(1, |x|), or no move at all, lowers |c| by 0.1%."""
        if self.infeasibility <= FEASIBLE:
            return False
        self.products += 1
        if norm(it.J.transpose_times(it.c, self.work_n)) * max(1.0, norm(it.x)) <= 1e-3 * it.c_norm * it.c_norm:
            return True
        self.products += 1
        return norm(it.J.times(it.J.least_squares(it.c, self.work_n), self.work_m)) <= 1e-3 * it.c_norm
