"""Feasibility restoration for equalities, by steps whose length does not depend on the constraints' units."""

import numpy as np

from itsqp_exp.linalg.krylov import dogleg_point
from itsqp_exp.linalg.vectors import add_scaled, copy, dot, fill, multiply, norm, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.iterate import Iterate

HALVINGS = 30
ALLOWED_DRIFT = 0.25  # A tangential step may leave the constraints by this share of its length.
RESTORATION_STEPS = 100


class DampedNewton(Record):
    """Combines a Newton step v = -J+ c with a tangential step, and shortens either until both are safe.

    A trial point passes if its own Newton step, by the old factorization, is short enough
    (Deuflhard's natural monotonicity test). Where v must be cut below a tenth, J is nearly singular
    and v misleads: the step is then a dogleg toward steepest descent, with J's rows scaled to length 1.
    """

    def __init__(self, it: Iterate, dogleg: bool) -> None:
        self.v, self.cauchy, self.trial, self.work, self.zero = np.zeros((5, it.n))
        self.c, self.weights, self.weighted = np.zeros((3, it.m))
        self.radius, self.alpha = np.inf, 1.0
        self.dogleg_below = 0.1 if dogleg else 0.0
        self.own_units = False  # Minimize |c| itself, with no scaling of rows.

    def prepare_cauchy(self, it: Iterate) -> None:
        weights = fill(1.0, self.weights) if self.own_units else it.J.row_norms(self.weights, 2.0)
        for i in range(it.m):
            weights[i] = 1.0 / weights[i] if weights[i] > 0.0 else 0.0
        p = it.J.transpose_times(multiply(multiply(it.c, weights, self.c), weights, self.c), self.cauchy)
        image = multiply(it.J.times(p, self.c), weights, self.c)
        scaled(-dot(p, p) / max(1e-300, dot(image, image)), p, p)

    def dogleg(self, radius: float, out: Vector) -> Vector:
        if norm(self.cauchy) >= radius:
            return scaled(radius / max(1e-300, norm(self.cauchy)), self.cauchy, out)
        return dogleg_point(self.cauchy, self.v, radius, out)

    def violation(self, c: Vector) -> float:
        return norm(multiply(c, self.weights, self.weighted))

    @compiled_once
    def move(self, it: Iterate, d: Vector, size: float) -> float:
        """Move x by a normal step no longer than `size`, and by the share of d that is returned."""
        v = scaled(-1.0, it.J.least_squares(it.c, self.v), self.v)
        v_norm, d_norm = norm(v), norm(d)
        if not np.isfinite(v_norm + d_norm):
            fill(np.nan, it.x)
            return 0.0
        a, b, is_dogleg = min(1.0, min(self.radius, size) / v_norm) if v_norm > 0.0 else 1.0, 1.0, False
        for _ in range(HALVINGS):
            if not is_dogleg and (a < self.dogleg_below or self.own_units):
                is_dogleg = True
                self.prepare_cauchy(it)
            x = self.dogleg(a * v_norm, self.trial) if is_dogleg else scaled(a, v, self.trial)
            c = it.constraints_at(add_scaled(add_scaled(x, b, d, x), 1.0, it.x, x), self.c)
            slack = ALLOWED_DRIFT * b * d_norm
            if is_dogleg:
                passed = self.violation(c) <= self.violation(it.c) + 0.1 * slack
            else:
                passed = norm(it.J.least_squares(c, self.work)) <= (1.0 - a / 4.0) * v_norm + slack + 1e-14 * size
            if passed:
                copy(x, it.x)
                self.alpha, self.radius = a, 2.0 * a * v_norm if a < 1.0 else max(self.radius, 2.0 * v_norm)
                return b
            if a * v_norm > 0.3 * b * d_norm:
                a /= 2.0
            if b * d_norm > 0.3 * a * v_norm:
                b /= 2.0
        return 0.0

    @compiled_once
    def restore(self, it: Iterate) -> None:
        """Take normal steps until x is feasible; failing that, until it is a least-squares point."""
        for own_units in (False, True):
            self.own_units, self.radius = own_units, np.inf
            for _ in range(RESTORATION_STEPS):
                it.refresh()
                size = max(1.0, norm(it.x))
                if self.move(it, self.zero, size) == 0.0:
                    break
                if norm(self.v) < 1e-14 * size:
                    return
