"""The adaptive SQP of Na, Anitescu and Kolar, arXiv:2102.05320, with an exact augmented Lagrangian as merit."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from itsqp_exp.errors import Refusal
from itsqp_exp.linalg.vectors import add_scaled, copy, dot, norm, scaled
from itsqp_exp.native.record import Vector
from itsqp_exp.parameters import Count, Fraction, Positive, Range
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.method import Method, require_values

MAX_VARIABLES = 2_000


@dataclass
class SqpAl(Method):
    """A line search on sampled values, with batches that grow as the KKT residual falls. Needs full rank."""

    nu: Positive = 1e-3
    b: Fraction = 0.3
    rho: Annotated[float, Range(1.0)] = 1.2
    C: Positive = 1.0
    mu: Positive = 1.0
    e: Positive = 1.0
    alpha_max: Positive = 1.5
    max_batch: Count = 100_000

    def start(self, it: Iterate) -> None:
        require_values(it, "sqp_al", MAX_VARIABLES)
        if not it.replayable:
            raise Refusal("sqp_al needs samples that can be repeated, for its Hessians; pick another method.")
        self.alpha, self.batch = self.alpha_max, 1.0
        self.hessian = np.zeros((it.n, it.n))
        self.y, self.dy, self.JgL, self.G_y, self.work_m, self.c = np.zeros((6, it.m))
        self.gL, self.dx, self.G_x, self.Jtc, self.work_n, self.trial, self.other = np.zeros((7, it.n))
        self.other_m, self.trial_y = np.zeros((2, it.m))

    def jacobian_change(self, it: Iterate, p: Vector, vector: Vector, transposed: bool, out: Vector) -> None:
        """Adds dJ vector, or dJ' vector, to `out`; dJ is the derivative of J along p, by central differences."""
        if norm(p) > 0.0:
            h = 1e-5 * max(1.0, norm(it.x)) / norm(p)
            for sign in (1.0, -1.0):
                J = it.jacobian_at(add_scaled(it.x, sign * h, p, self.trial), self.c)
                product = J.transpose_times(vector, self.other) if transposed else J.times(vector, self.other_m)
                add_scaled(out, sign * 0.5 / h, product, out)

    def lagrangian_hessian_times(self, it: Iterate, p: Vector, out: Vector) -> Vector:
        for i in range(it.n):
            out[i] = dot(self.hessian[i], p)
        self.jacobian_change(it, p, self.y, True, out)
        return out

    def sample_merit_gradient(self, it: Iterate) -> float:
        """Step 1 at the current batch: gL, the merit gradient G without its mu term, and w2."""
        J, batch = it.J, int(np.ceil(self.batch))
        gL = add_scaled(it.mean_gradient_at(it.x, batch, self.gL), 1.0, J.transpose_times(self.y, self.work_n), self.gL)
        it.mean_hessian(batch, self.hessian)
        J.transpose_times(J.times(gL, self.JgL), self.work_n)
        self.lagrangian_hessian_times(it, self.work_n, self.G_x)  # M J gL = HL J'J gL + T J gL
        self.jacobian_change(it, gL, self.JgL, True, self.G_x)
        add_scaled(gL, self.nu, self.G_x, self.G_x)
        scaled(self.nu, J.times(self.work_n, self.G_y), self.G_y)
        return norm(add_scaled(self.G_x, 1.0, self.Jtc, self.work_n)) ** 2 + dot(self.G_y, self.G_y)

    def direction(self, it: Iterate) -> None:
        """Step 2."""
        J = it.J
        scaled(-1.0, J.project(self.gL, self.u), self.u)
        add_scaled(self.u, 1.0, scaled(-1.0, J.least_squares(it.c, self.v), self.v), self.dx)
        right_side = J.times(self.lagrangian_hessian_times(it, self.dx, self.work_n), self.work_m)
        self.jacobian_change(it, self.gL, self.dx, False, right_side)  # M'dx = J HL dx + T'dx
        add_scaled(right_side, 1.0, self.JgL, right_side)
        scaled(-1.0, J.multipliers(J.least_squares(right_side, self.work_n), self.dy), self.dy)

    def slope(self, it: Iterate) -> float:
        """Step 3: raise mu until the direction descends enough; returns D."""
        G_y = add_scaled(it.c, 1.0, self.G_y, self.work_m)
        wanted = -min(self.nu, 1.0) * (dot(self.dx, self.dx) + dot(self.JgL, self.JgL)) / 2.0
        while True:
            G_x = add_scaled(self.G_x, self.mu, self.Jtc, self.work_n)
            D = dot(G_x, self.dx) + dot(G_y, self.dy)
            if not (self.mu <= 1e8 and (wanted < D or it.c_norm**2 > dot(G_x, G_x) + dot(G_y, G_y))):
                return D
            self.mu *= self.rho

    def merit(self, it: Iterate, x: Vector, y: Vector, batch: int) -> float:
        J = it.jacobian_at(x, self.c)
        gL = add_scaled(it.mean_gradient_at(x, batch, self.work_n), 1.0, J.transpose_times(y, self.other), self.work_n)
        penalty = self.mu * dot(self.c, self.c) + self.nu * norm(J.times(gL, self.work_m)) ** 2
        return it.mean_value_at(x, batch) + dot(self.c, y) + penalty / 2.0

    def step(self, it: Iterate) -> None:
        self.rank_deficient = 0 <= it.J.rank() < it.m
        if self.rank_deficient:
            return
        it.J.transpose_times(it.c, self.Jtc)
        while True:
            needed = self.C * np.log(4.0 * it.n / 0.1) / min(self.alpha**2 * self.sample_merit_gradient(it), 1.0)
            if not self.batch < min(needed, self.max_batch):
                break
            self.batch = min(self.rho * self.batch, self.max_batch)
        self.direction(it)
        D = self.slope(it)
        self.tau = 1.0 / self.mu

        accuracy = min((0.05 * self.alpha**2 * D) ** 2, self.e * self.e, 1.0)  # Step 4
        wanted = self.C * np.log(8.0 * it.n / 0.1) / accuracy
        batch = int(np.ceil(wanted)) if wanted < self.max_batch else self.max_batch
        x, y = add_scaled(it.x, self.alpha, self.dx, self.trial), add_scaled(self.y, self.alpha, self.dy, self.trial_y)
        decrease = -self.b * self.alpha * D
        if self.merit(it, x, y, batch) <= self.merit(it, it.x, self.y, batch) - decrease:  # Step 5
            copy(x, it.x)
            copy(y, self.y)
            self.e = self.e * self.rho if decrease >= self.e else self.e / self.rho
            self.alpha = min(self.alpha_max, self.rho * self.alpha)
        else:
            self.alpha, self.e = self.alpha / self.rho, self.e / self.rho
