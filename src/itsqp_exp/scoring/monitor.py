"""The bookkeeping of a solve: errors, the best iterate, the paper's tau and the theory's running means."""

import numpy as np

from itsqp_exp.criteria import FEASIBLE, feasibility_target, kkt_target, stationary
from itsqp_exp.engine.history import History
from itsqp_exp.engine.settings import Settings
from itsqp_exp.engine.stepper import StepSummary
from itsqp_exp.linalg.vectors import add_scaled, copy, dot, fill, norm, norm_inf, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.problems.models import Model
from itsqp_exp.problems.oracle import Oracle
from itsqp_exp.scoring.endings import is_infeasible_stationary
from itsqp_exp.solvers.iterate import Iterate

# The constants of the paper's Eq. 17 and 18, which it leaves open.
TAU_START, TAU_SIGMA, TAU_EPSILON = 1.0, 0.1, 0.01


class Monitor(Record):
    """A loop's watcher that adds, to its history, all that takes the true gradient.

    It measures on `it`, which is the method's own iterate unless that has scaled variables or sampled constraints.
    """

    def __init__(
        self, it: Iterate, oracle: Oracle, method_model: Model, settings: Settings, rng: np.random.Generator
    ) -> None:
        self.method_model, self.has_own_iterate = method_model, method_model is not oracle.model
        self.it, self.region, self.zero = it, it.region.another(), np.zeros(it.n)
        self.oracle, self.model, self.rng = oracle, oracle.model, rng
        self.history = History(it, self.model, settings.marks())
        self.traced_kkt = np.full(self.history.capacity, np.nan)
        self.early_stop, self.every_iterate = settings.early_stop, settings.diagnostics
        self.batch = settings.estimate_batch
        self.measures = self.model.has_gradient or self.batch > 0
        self.target = float(kkt_target(settings.noise, settings.budget))
        self.stationary = stationary(self.target)
        self.feasible = float(feasibility_target(settings.constraint_noise, settings.budget))
        self.infeasibility, self.kkt = np.inf, np.inf  # At the current iterate; kkt is NaN if not measured.
        self.best_x, self.best_iteration = it.x.copy(), 0
        self.best_infeasibility, self.best_kkt = np.inf, np.inf
        self.samples_to_solve = np.inf
        self.tau = TAU_START
        self.sum_jtc_squared, self.sum_c, self.sum_lagrangian_squared = 0.0, 0.0, 0.0
        self.variance, self.stuck = 0.0, False
        self.gradient, self.work_n, self.work_m = np.zeros(it.n), np.zeros(it.n), np.zeros(it.m)

    @compiled_once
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

    @compiled_once
    def estimate_constraints(self, it: Iterate) -> None:
        """Replace the sample in c and J by the mean of a large batch."""
        for count in range(2, self.batch + 1):
            it.draw_constraints()
            it.J.blend(it.jacobian_at(it.x, self.work_m), 1.0 / count)
            add_scaled(it.c, 1.0 / count, add_scaled(self.work_m, -1.0, it.c, self.work_m), it.c)
        it.c_norm = norm(it.region.violation(it.c, it.violation))

    def lagrangian_gradient(self, it: Iterate) -> Vector:
        """P grad f, which is Eq. 12's grad f + J'y; with bounds or inequalities, the feasible step nearest to -grad f.

        Scaling the constraints changes neither.
        """
        gradient = self.oracle.exact(it.x) if self.model.has_gradient else self.estimate_gradient(it.x)
        if not it.has_limits:
            return it.J.project(gradient, self.work_n)
        return self.region.project_tangent(scaled(-1.0, gradient, self.work_n), self.zero, self.work_n)

    def is_due(self, it: Iterate, final: bool) -> bool:
        return self.every_iterate or self.history.is_due(it, final)

    @compiled_once
    def observe(self, seen: Iterate, final: bool) -> bool:
        it, products = self.it, self.it.J.products
        if self.has_own_iterate:
            copy(self.method_model.unscaled_point(seen.x), it.x)
            it.k, it.samples = seen.k, seen.samples
            if it.sampled and not self.history.is_due(it, final):  # An estimate is too dear for every iterate.
                self.infeasibility, self.kkt = np.inf, np.nan
                return True
            it.refresh()
            if it.sampled:
                self.estimate_constraints(it)
        self.infeasibility, self.kkt = self.history.violation(it), np.nan
        traced = self.history.is_due(it, final)
        feasible = self.infeasibility <= self.feasible
        candidate = feasible or self.infeasibility < self.best_infeasibility
        if self.measures and (traced or (self.model.has_gradient and (candidate or self.every_iterate))):
            residual = self.lagrangian_gradient(it)
            self.kkt = norm_inf(residual)
            self.history.products += it.J.products - products
            if not np.isfinite(self.kkt):
                return False
            if candidate and (not feasible or self.best_infeasibility > self.feasible or self.kkt < self.best_kkt):
                self.best_iteration, self.best_infeasibility, self.best_kkt = it.k, self.infeasibility, self.kkt
                copy(it.x, self.best_x)
            if feasible and self.kkt <= self.target:
                self.samples_to_solve = min(self.samples_to_solve, float(it.samples))
            if self.every_iterate and it.k < it.budget and not final:
                self.accumulate(it, residual)
        if traced:
            self.traced_kkt[self.history.record(it)] = self.kkt
        return True

    def accumulate(self, it: Iterate, residual: Vector) -> None:
        self.sum_lagrangian_squared += dot(residual, residual)
        self.sum_c += norm(self.model.unscaled_rows(it.violation, self.work_m))
        self.sum_jtc_squared += norm(self.history.jtc(it)) ** 2

    def is_satisfied(self) -> bool:
        return self.early_stop and self.infeasibility <= FEASIBLE and self.kkt <= self.stationary

    def after_step(self, seen: Iterate, summary: StepSummary) -> None:
        it = self.it
        self.history.after_step(seen, summary)
        if np.isnan(summary.tau):
            if self.oracle.has_true_gradient and not self.has_own_iterate:
                self.update_tau(it, summary.v)
            if self.history.has_row(it):
                self.history.tau[self.history.rows - 1] = self.tau

    def update_tau(self, it: Iterate, v: Vector) -> None:
        """Eq. 17 and 18 for H = I, where the denominator is grad f' v. Below 1e-12, c is rounding error."""
        if it.c_norm > 1e-12:
            slope = self.oracle.factor * dot(self.oracle.true_gradient, v)
            if slope > 0.0:
                self.history.products += 1
                reduction = it.c_norm - it.violation_norm(
                    add_scaled(it.c, 1.0, it.J.times(v, self.work_m), self.work_m)
                )
                if reduction > 1e-10 * it.c_norm and self.tau * slope > (1.0 - TAU_SIGMA) * reduction:
                    self.tau = min((1.0 - TAU_EPSILON) * self.tau, (1.0 - TAU_SIGMA) * reduction / slope)

    def conclude(self, seen: Iterate) -> None:
        it, products = self.it, self.it.J.products
        self.stuck = is_infeasible_stationary(it, self.infeasibility, self.work_n, self.work_m)
        self.history.products += it.J.products - products
