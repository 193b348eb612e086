"""The quadratic model of the Lagrangian, and the stages that the two Newton algorithms share.

The numbers of lines are those of the pseudocode in docs/auto.md.
"""

import numpy as np

from itsqp_exp.linalg.vectors import add_rows, add_scaled, copy, divide, dot, fill, norm, norm_inf, rows_times
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.solvers.auto.heuristics import Heuristics
from itsqp_exp.solvers.auto.newton import constants as const
from itsqp_exp.solvers.auto.newton.batch import Batch
from itsqp_exp.solvers.auto.newton.differences import FiniteDifferenceHessian
from itsqp_exp.solvers.auto.newton.eigenvalues import Eigendecomposition
from itsqp_exp.solvers.auto.newton.gradient import GradientAverage, NoCoupling
from itsqp_exp.solvers.auto.newton.hessian import HessianModel, times
from itsqp_exp.solvers.auto.newton.noise import NoiseEstimate
from itsqp_exp.solvers.auto.newton.null_space import NullSpace
from itsqp_exp.solvers.auto.newton.point import Point
from itsqp_exp.solvers.auto.newton.proximal import ProximalTerm
from itsqp_exp.solvers.auto.newton.relaxation import Relaxation
from itsqp_exp.solvers.auto.newton.sample_size import DifferenceSchedule, SampleSize, uncertainty_weight
from itsqp_exp.solvers.auto.newton.scaling import VariableScaling
from itsqp_exp.solvers.auto.newton.subproblem import Step, Subproblem
from itsqp_exp.solvers.auto.newton.termination import StallCounter
from itsqp_exp.solvers.auto.newton.trust_region import ModelTest, TrustRadius
from itsqp_exp.solvers.iterate import Iterate


class QuadraticModel(Record):
    """All that has been learned from gradients. It draws no sample and evaluates no constraint.

    Callers read three results: `step`, the last solution of the subproblem; `test`, the last comparison with a trial
    point; and `g`, the objective's gradient in the subproblem. It writes the variables' `scales`.
    """

    def __init__(self, it: Iterate, scales: Vector, coupling: NoCoupling, uses: Heuristics) -> None:
        m, n, has_hessian = it.m, it.n, not it.H.is_identity
        self.uses, self.scales, self.g = uses, scales, np.zeros(n)
        self.noise, self.scaling = NoiseEstimate(n, uses), VariableScaling(scales, uses)
        self.average, self.hessian, self.proximal = (
            GradientAverage(m, n, coupling, uses),
            HessianModel(n),
            ProximalTerm(n),
        )
        self.differences, self.eigen = FiniteDifferenceHessian(m, n, uses), Eigendecomposition(n, uses)
        self.subproblem, self.step, self.null_space = Subproblem(it, scales, uses), Step(m, n), NullSpace(m, n)
        self.test, self.trust, self.stalls = ModelTest(uses), TrustRadius(n, uses), StallCounter(uses)
        self.sample_size, self.schedule = SampleSize(uses), DifferenceSchedule(has_hessian, uses)
        self.negative_curvature = 0.0  # Found by the last differences, and not yet followed.
        self.follows_curvature, self.is_significant = False, False  # Of the step.
        self.hessian_resets = 0
        if has_hessian:  # The caller's stands in for differences, until a gradient contradicts it.
            self.hessian.start_from(it.hessian_at(it.x))
            self.test.reset(True)

    def predict(self, x: Vector) -> Vector:
        """The Lagrangian's gradient at x, as a new vector."""
        return self.average.predict(x, self.step.y, self.hessian.B)

    @compiled_once
    def rounding_errors(self, x: Vector) -> Vector:
        """Of each entry of a gradient at x."""
        terms = rows_times(np.abs(self.hessian.B), np.abs(x), np.empty(x.size))
        return const.GRADIENT_ROUNDING * (terms + np.abs(self.g))

    # Lines 1 and 2: the noise and the scales.

    def initialize(self, it: Iterate, batch: Batch) -> None:
        self.noise.update(batch)
        self.scaling.guess(it, self.noise.deviation, self.noise.is_random)

    def rescale(self, it: Iterate, x: Vector) -> None:
        self.scaling.update(it, x, self.noise.deviation)

    @compiled_once
    def update_noise(self, it: Iterate, batch: Batch) -> None:
        was_random = self.noise.is_random
        self.noise.update(batch)
        if self.noise.is_missed:
            self.sample_size.raise_least(it.budget)
        if self.noise.is_random and not was_random and self.uses.reset_at_first_noise:
            self.hessian.clear()  # What single samples have taught was noise.
            self.test.reset(False)
            self.trust.reset(it.n)
            self.subproblem.forget_shift()
            self.sample_size.raise_least(it.budget)

    # Lines 3 to 6: what the gradient at a trial point says.

    @compiled_once
    def compare(self, here: Point, trial: Point, g: Vector, count: int) -> Vector:
        """Fill in `test`. g is the mean of `count` samples at the trial point. Returns the Lagrangian's gradient."""
        step, d = self.step, trial.x - here.x
        before, after = self.predict(here.x), add_rows(trial.J, 1.0, step.y, g.copy())
        hessian_error, variance = (
            times(self.hessian.U, self.average.offset(trial.x)),
            1.0 / self.average.count + 1.0 / count,
        )
        self.test.compare(
            d, before, after, after - self.predict(trial.x), hessian_error, variance, self.null_space, self.noise
        )
        linear, predicted = step.decrease, step.decrease - 0.5 * dot(step.s, times(self.hessian.B, step.s))
        if self.follows_curvature:  # The added slope stood for the negative curvature, which B does not hold.
            linear, predicted = -dot(before, step.s), step.decrease
        self.test.set_ratio(linear, dot(d, after - before), predicted)
        return after

    @compiled_once
    def update_hessian(self, x: Vector, measured: Vector) -> None:
        """From the Lagrangian's gradient at the trial point x: update U, B and the proximal term."""
        test, offset, is_stiffer = self.test, self.average.offset(x), False
        if self.noise.is_random:
            excess, deviation = dot(measured - self.predict(x), offset), self.noise.deviation_along(offset)
            if self.uses.uncertainty_updates:
                most = max(0.0, excess) + const.UNCERTAINTY_BOUND * np.sqrt(test.variance) * deviation
                self.hessian.bound_uncertainty(offset, most)
            is_stiffer = excess > const.EVIDENT_CURVATURE * np.sqrt(test.variance) * deviation
        is_secant = test.is_good_secant() or (test.is_consistent and is_stiffer and self.uses.consistent_secants)
        if self.step.length > 0.0 and is_secant and self.uses.bfgs_updates:
            change = self.average.coupling.add_change(measured - self.predict(self.average.x), -1.0, offset)
            self.hessian.update(offset, change)
        if self.noise.is_random and test.is_worse and 1.0 < test.misfit < const.MILD_MISFIT:
            if self.uses.proximal_adaptation:
                self.proximal.strengthen(norm(offset / self.scales) / np.sqrt(max(1, self.null_space.dimension)))
        elif self.is_significant:
            self.proximal.weaken()

    def accept_or_reject(self) -> bool:
        """Whether to move to the trial point. It updates the radius."""
        return self.trust.update(self.test, self.step.length, self.is_significant, self.noise.is_random)

    def add_to_average(self, trial: Point, g: Vector, count: int) -> None:
        if not (self.noise.is_random and self.uses.gradient_averaging):
            self.average.clear()
        elif not self.test.is_consistent and self.uses.forgetting:
            self.average.discount(const.FORGETTING * self.test.misfit * self.test.variance)
        self.average.add(trial.x, g, trial.J, float(count))

    def restart_average(self, point: Point, g: Vector, count: int) -> None:
        self.average.clear()
        self.average.add(point.x, g, point.J, float(count))

    def rescale_from_undefined(self, it: Iterate, here: Point, batch: Batch) -> bool:
        """After a batch that is not finite. True if a variable that crossed zero was the cause."""
        found = self.scaling.shrink_near_zero(here.x, batch.point, batch.moments.total)
        if found:
            self.rescale(it, here.x)
        return found

    # Line 7: the subproblem.

    def uncertainty_weight(self) -> float:
        return (
            uncertainty_weight(self.null_space.dimension, self.average.count) if self.uses.fading_uncertainty else 1.0
        )

    def compute_last_step(self, it: Iterate, here: Point, relaxation: Relaxation) -> None:
        """No later step can mend it, so it counts all the uncertainty, and follows no negative curvature."""
        self.negative_curvature = 0.0
        self.compute_step(it, here, relaxation, 1.0)

    @compiled_once
    def compute_step(self, it: Iterate, here: Point, relaxation: Relaxation, weight: float) -> None:
        """Bring W and g up to date, with this weight on the Hessian's uncertainty, and solve."""
        hessian = self.hessian
        hessian.weight = weight
        if self.uses.proximal_regularization:
            self.proximal.write(self.noise, self.scales, self.average.count, hessian.R)
        # The model is centred at the mean point, so its minimum does not depend on `here`.
        offset, lagrangian = self.average.offset(here.x), self.predict(here.x)
        add_scaled(lagrangian, hessian.weight, times(hessian.U, offset), lagrangian)
        add_scaled(lagrangian, 1.0, times(hessian.R, offset), lagrangian)
        copy(add_rows(here.J, -1.0, self.step.y, lagrangian), self.g)
        self.solve(it, here, relaxation)

    @compiled_once
    def solve(self, it: Iterate, here: Point, relaxation: Relaxation) -> None:
        """Within the present radius. Where the curvature is negative and the slope level, it adds a slope."""
        g, direction, radius = self.g.copy(), self.eigen.vectors[0], self.trust.radius
        slope, added = dot(g * self.scales, direction), self.negative_curvature * radius
        self.follows_curvature = abs(slope) < const.SADDLE_SLOPE * added
        if self.follows_curvature:
            add_scaled(g, added if slope > 0.0 else -added, divide(direction, self.scales, np.empty(it.n)), g)
        self.subproblem.solve(it, here, relaxation, self.hessian, g, radius, self.step)
        self.null_space.factorize(here.J, self.step.working_set, self.scaling.test_scales)

    def is_stalled(self, here: Point) -> bool:
        """Whether the step is tiny, though the reduced gradient is large."""
        if self.step.length > const.TINY_STEP:
            return False
        space = self.null_space
        large = (
            space.noise_quantile(self.noise, const.LARGE_GRADIENT)
            + (const.LARGE_GRADIENT_SHARE * norm(self.g * space.scales)) ** 2
        )
        return space.squared_norm(self.predict(here.x)) > large

    def has_blown_up(self) -> bool:
        """For a step that has stalled: whether B is the cause."""
        if not (self.noise.is_random and self.step.length < const.HESSIAN_RESET_STEP and self.uses.hessian_reset):
            return False
        self.hessian_resets += 1
        return self.hessian_resets <= const.MAX_HESSIAN_RESETS

    def reset_hessian(self, with_multipliers: bool) -> None:
        if with_multipliers:
            fill(0.0, self.step.multipliers)
        self.hessian.clear()
        self.trust.set(const.RESET_RADIUS)
        self.subproblem.forget_shift()

    # Line 8: finite differences. `dimension` is the number of directions that they would take.

    def difference_batch(self, dimension: int) -> int:
        if not self.noise.is_random:
            return 1
        return self.schedule.batch_size(self.sample_size.size, dimension, self.average.count)

    def difference_cost(self, dimension: int) -> int:
        return (2 if self.noise.is_random else 1) * dimension * self.difference_batch(dimension)

    def differences_are_due(self, it: Iterate, dimension: int) -> bool:
        cost = self.difference_cost(dimension)
        return self.schedule.is_due(it, cost, self.test, self.average.count, self.noise.is_random)

    @compiled_once
    def begin_differences(self, it: Iterate, x: Vector, here: Point, working_set: Vector, dimension: int) -> bool:
        """Around x, in the null space of `here`. False if there is nothing to measure."""
        hessian, scales = self.hessian, self.scales
        if not (self.uses.finite_differences and norm_inf(scales) < const.LARGEST_SCALE):
            return False
        g = self.predict(x)
        if not np.isfinite(np.abs((hessian.B + hessian.U) * np.outer(scales, scales)).max() * it.n * it.n):
            hessian.clear()
        self.differences.choose_directions(x, here.J, working_set, scales, hessian)
        size = self.difference_batch(dimension)
        self.differences.choose_intervals(it, g, self.rounding_errors(x), self.noise, self.trust.radius, size)
        return self.differences.count > 0

    @compiled_once
    def end_differences(self, it: Iterate) -> None:
        found, eigen, r = self.differences, self.eigen, self.differences.count
        if eigen.fit(found.directions[:r], found.changes[:r], found.noise[:r], found.intervals[:r]):
            eigen.write(found.P, found.scales, found.is_central, self.hessian)
            self.average.coupling.fit(found.directions[:r], found.changes[:r], found.P, found.scales)
            self.negative_curvature = eigen.negative_curvature if self.uses.negative_curvature else 0.0
        has_low_noise = self.uses.low_noise_directions and self.proximal.find_low_noise(eigen, self.scales, self.noise)
        self.schedule.after_differences(it, self.average.count, has_low_noise)

    # Lines 10 and 11: whether the step is priority taking, and its sample size.

    @compiled_once
    def test_significance(self, x: Vector, magnitude: float) -> None:
        """Whether the step promises more than noise or rounding error alone could. Call it once for each step."""
        step, noise, count = self.step, self.noise, self.average.count
        self.negative_curvature, self.is_significant = 0.0, False
        if self.stalls.makes_progress(step, magnitude):
            by_noise = max(
                self.subproblem.decrease_by_noise(self.hessian, noise, const.SIGNIFICANT) / count,
                const.SIGNIFICANT * noise.deviation_along(step.s) / np.sqrt(count),
            )
            by_rounding = const.SIGNIFICANT * norm(step.s * self.rounding_errors(x))
            self.is_significant = step.decrease > by_noise + by_rounding + 1e-200

    def next_sample_size(self, it: Iterate, dimension: int) -> int:
        if not self.noise.is_random:
            return 1
        return self.sample_size.update(it.budget, self.is_significant, dimension, self.average.count)
