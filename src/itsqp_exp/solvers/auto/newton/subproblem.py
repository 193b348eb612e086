"""The trust-region SQP subproblem (Nocedal and Wright, section 18.5):

    minimize g's + s'Ws / 2   subject to the linearized constraints, the bounds, and |s / scales| <= radius.

The radius is met by adding a shift to W, as in their section 4.3.
"""

import numpy as np

from itsqp_exp.linalg.qp.active_set import ActiveSet
from itsqp_exp.linalg.vectors import add_rows, add_scaled, clip, dot, fill, multiply, norm, pick, rows_times
from itsqp_exp.native.record import Matrix, Record, Vector, compiled_once
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.newton import constants as const
from itsqp_exp.solvers.auto.newton.hessian import HessianModel, times
from itsqp_exp.solvers.auto.newton.noise import NoiseEstimate, squared_norm_quantile
from itsqp_exp.solvers.auto.newton.point import Point
from itsqp_exp.solvers.auto.newton.relaxation import Relaxation
from itsqp_exp.solvers.iterate import Iterate


class Step(Record):
    """A solution s of the subproblem, with its scaled `length` and its first-order `decrease` of f.

    `working_set` and `multipliers` hold the constraints, then the bounds; `y` is the constraints' part of the latter.
    """

    def __init__(self, m: int, n: int) -> None:
        self.s, self.end, self.length, self.decrease = np.zeros(n), np.zeros(n), 0.0, 0.0
        self.working_set, self.multipliers = np.zeros((2, m + n))
        self.y = self.multipliers[:m]

    def set_to_zero(self) -> None:
        fill(0.0, self.s)
        self.length, self.decrease = 0.0, 0.0

    def endpoint(self, it: Iterate, x: Vector) -> Vector:
        """x + s, exactly on its active bounds; valid until the next call."""
        return pick(self.working_set[it.m :], it.x_lower, it.x_upper, add_scaled(x, 1.0, self.s, self.end), self.end)


class Subproblem(Record):
    """In a basis that is orthonormal in W, the step is the projection w of -g onto a polyhedron.

    There the bounds are rows like any other. `scales` are the variables', which the caller keeps up to date.
    """

    def __init__(self, it: Iterate, scales: Vector, uses: Heuristics) -> None:
        self.bounded = np.flatnonzero(np.isfinite(it.x_lower) | np.isfinite(it.x_upper))
        self.qp, self.scales, self.uses = ActiveSet(it.m + self.bounded.size, it.n), scales, uses
        self.qp.lower[:], self.qp.upper[:] = -np.inf, np.inf
        self.draws = np.zeros((const.NOISE_DRAWS, it.n))
        self.w, self.g, self.work = np.zeros((3, it.n))
        self.removed = np.zeros(it.m + it.n)  # The multipliers whose part has been taken out of g.
        self.shift, self.has_shift = 0.0, False

    def forget_shift(self) -> None:
        self.has_shift = False

    @compiled_once
    def solve(
        self, it: Iterate, here: Point, relaxation: Relaxation, hessian: HessianModel, g: Vector, radius: float,
        step: Step,
    ) -> None:  # fmt: skip
        """`step` holds the last solution, and gets the new one.

        Violated constraints get no worse. In a homotopy they are met, within their margins.
        """
        self.set_bounds(it, here, relaxation)
        radius = max(radius, const.HOMOTOPY_RADIUS * here.distance) if relaxation.is_homotopy() else radius
        g = self.remove_multipliers(g, here.J, step.multipliers)
        enough = max(1e-280, norm(multiply(g, self.scales, self.work)) / radius)  # Keeps any step within the radius.
        decay = const.SHIFT_DECAY**2 if step.length < 0.5 * radius else const.SHIFT_DECAY
        self.shift = max(decay * min(self.shift, enough / const.SHIFT_DECAY), const.LEAST_SHIFT * enough)
        if not self.has_shift:
            self.shift, self.has_shift = const.SHIFT_DECAY * enough, True
        for _ in range(const.SHIFT_TRIALS):
            step.length = norm(self.solve_shifted(hessian, g, here.J, step.s) / self.scales)
            if not step.length > const.RADIUS_TOLERANCE * radius:
                break
            curvature = dot(self.w, self.w) / step.length**2
            self.shift = max(2.0 * self.shift, self.shift + curvature * (step.length / radius - 1.0))
        self.read_multipliers(it.m, step)

    def set_bounds(self, it: Iterate, here: Point, relaxation: Relaxation) -> None:
        m, qp = it.m, self.qp
        lower = add_scaled(it.c_lower, -1.0, relaxation.margins, qp.lower[:m])
        upper = add_scaled(it.c_upper, 1.0, relaxation.margins, qp.upper[:m])
        values = here.c if relaxation.is_homotopy() else clip(here.c, lower, upper, self.removed[:m])
        add_scaled(lower, -1.0, values, lower)
        add_scaled(upper, -1.0, values, upper)
        for i in range(self.bounded.size):
            j = self.bounded[i]
            qp.lower[m + i], qp.upper[m + i] = it.x_lower[j] - here.x[j], it.x_upper[j] - here.x[j]

    @compiled_once
    def remove_multipliers(self, g: Vector, J: Matrix, y: Vector) -> Vector:
        """g less most of what the last multipliers balance. That part cannot change the step, but costs precision."""
        m, scales, whole = J.shape[0], self.scales, norm(multiply(g, self.scales, self.work))
        rest = norm(multiply(self.lagrangian_gradient(g, J, y), scales, self.work))
        fill(0.0, self.removed)
        if not (rest <= whole and self.uses.multiplier_removal):
            return g
        for k in np.nonzero(y)[0]:
            force = abs(y[k]) * (norm(multiply(J[k], scales, self.work)) if k < m else scales[k - m])
            is_equality = k < m and self.qp.lower[k] == self.qp.upper[k]
            kept = min(1.0, max(const.LEAST_KEPT_MULTIPLIER, const.KEPT_MULTIPLIER * rest / (force + 1e-300)))
            self.removed[k] = y[k] if is_equality else (1.0 - kept) * y[k]
        return self.lagrangian_gradient(g, J, self.removed)

    def lagrangian_gradient(self, g: Vector, J: Matrix, y: Vector) -> Vector:
        return add_rows(J, 1.0, y[: J.shape[0]], add_scaled(g, 1.0, y[J.shape[0] :], self.g))

    def solve_shifted(self, hessian: HessianModel, g: Vector, J: Matrix, out: Vector) -> Vector:
        qp, m = self.qp, J.shape[0]
        hessian.factorize(self.shift, self.scales)
        for i in range(m):
            rows_times(hessian.basis, J[i], qp.rows[i])
        for i in range(self.bounded.size):
            qp.rows[m + i] = hessian.basis[:, self.bounded[i]]
        qp.normalize()
        qp.nearest(rows_times(hessian.basis, -g, self.w), self.w)
        return add_rows(hessian.basis, 1.0, self.w, fill(0.0, out))

    def read_multipliers(self, m: int, step: Step) -> None:
        qp = self.qp
        step.decrease = dot(self.w, self.w)
        for i in range(qp.m):
            k = i if i < m else m + self.bounded[i - m]
            side = step.working_set[k] = 1.0 if qp.lower[i] == qp.upper[i] else qp.working_set[i]
            step.multipliers[k] = qp.y[i] + self.removed[k] if side != 0.0 else 0.0
            if side != 0.0:
                step.decrease += step.multipliers[k] * (qp.upper[i] if side > 0.0 else qp.lower[i])

    @compiled_once
    def decrease_by_noise(self, hessian: HessianModel, noise: NoiseEstimate, deviations: float) -> float:
        """The decrease that the noise of one sample promises only at that many standard deviations."""
        for i in range(noise.count()):
            w = rows_times(hessian.basis, noise.draw(i, self.work), self.draws[i])
            self.qp.project_null_space(w, w)
        return squared_norm_quantile(self.draws, noise.count(), deviations)

    def step_deviations(self, hessian: HessianModel, count: int) -> tuple[Vector, float]:
        """After `decrease_by_noise`: the standard deviation in each entry of the step that one sample's noise causes.

        With it comes the largest share of such a step's curvature that has not been measured.
        """
        squares, unmeasured = np.zeros(self.w.size), 0.0
        for i in range(count):
            s = add_rows(hessian.basis, 1.0, self.draws[i], fill(0.0, self.work))
            added = dot(s, times(hessian.U, s) + times(hessian.R, s)) + self.shift * norm(s / self.scales) ** 2
            unmeasured = max(unmeasured, added / (dot(self.draws[i], self.draws[i]) + 1e-300))
            add_scaled(squares, 1.0 / count, multiply(s, s, s), squares)
        return np.sqrt(squares), unmeasured
