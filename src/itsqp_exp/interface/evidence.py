"""What fresh gradients say about a feasible point: whether it is stationary, and whether it is a minimum.

Everything is in the variables' sizes, and gradients are compared only with gradients, so no change of units matters.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from itsqp_exp.criteria import FLOORS
from itsqp_exp.interface.curvature import CLEARLY, measure_curvature
from itsqp_exp.interface.face import Face, Point
from itsqp_exp.interface.probes import Prober
from itsqp_exp.interface.randomness import fixed_generator
from itsqp_exp.interface.sample import GROUPS, Sample, column_norms
from itsqp_exp.native.record import Vector

# The chance that noise alone puts some slope beyond the limit for passing at once, and beyond that for failing.
DOUBT, FALSE_ALARM = 0.1, 1e-3
DOUBLINGS = 2  # Of the sample, while the test is in doubt.
SECOND_LOOK = 3  # Times the first budget, for curvature that the first probes leave in doubt.
MAX_PROJECTED = 200_000  # Numbers in the samples that are projected one by one; more are merged into groups first.
SIGN_PATTERNS = 4  # Random ones, which show how a projection spreads errors over the entries.
# The tolerance is relative to the gradient at x, or to the lesser of that at the start and that which the curvature
# gives a size away. Either may be far too large, so alone they count only for these shares: the first is for a
# degenerate minimum, and the second for a start at the solution.
START_SHARE, CURVATURE_SHARE = 1e-3, 1e-2
# A stationary point is at most this far from the minimum of its quadratic model, however small its slope.
NEWTON_REACH = 1e-2
# Relative errors of a gradient, exact and rounded; and the share of the largest curvature that counts as none.
ROUNDING, ROUNDING_IF_ROUGH, FLAT = 1e-13, 1e-7, 1e-10
DOWNWARD_SHARE = 1e-5  # Negative curvature below this share of the largest may come from the residual.
LEFT_OF_A_DIRECTION = 0.1  # If the limits leave less of it, it is blocked.


class Slopes(NamedTuple):
    """The mean gradient's components along some directions."""

    values: Vector
    deviations: Vector  # Of one sample.
    tolerances: Vector
    freedom: int  # Of the deviations.

    def excess(self, count: int, allowed: float, chance: float) -> Vector:
        """Each over its limit: `allowed` deviations, or more if chance would take the mean of `count` further."""
        quantile = float(stdtrit(self.freedom, 1.0 - 0.5 * chance / max(1, int(np.count_nonzero(self.deviations)))))
        limits = self.tolerances + max(allowed, quantile / np.sqrt(count)) * self.deviations
        return np.nan_to_num(np.abs(self.values) / limits)


class Evidence:
    """`spent` is the number of gradients that the run took, and `bias` the error of each entry that is not noise."""

    def __init__(self, point: Point, sample: Sample, bias: Vector, spent: int, tolerance: float) -> None:
        self.point, self.sample, self.spent, self.tolerance = point, sample, max(1, spent), tolerance
        self.bias = CLEARLY * point.sizes * bias
        self.floors = FLOORS / np.sqrt(self.spent)  # The slope that a solved run may leave, over the noise.
        self._take_face()
        self.prober, self.budget = Prober(self._firm_face(), sample, bias), sample.count
        self.curvature = measure_curvature(self.prober, self.residual, self.budget)
        task = point.task
        start_sizes = np.where(task.x0 == 0.0, point.sizes, np.minimum(point.sizes, np.abs(task.x0)))
        self.start_slopes = start_sizes * np.abs(task.first_gradient)
        self.curvature_share = 1.0 if task.objective.is_single else CURVATURE_SHARE
        start, responses = self.start_slopes, self.curvature.responses
        self.scales = np.max(
            [np.abs(self.g), np.minimum(start, responses), START_SHARE * start, self.curvature_share * responses],
            axis=0,
        )

    def _take_face(self) -> None:
        self.g = self.point.sizes * self.sample.mean()
        self.face = Face(self.point, self.point.allowed(-self.g)[1])
        self.residual = self.face.project(self.g)

    def _firm_face(self) -> Face:
        """Without the limits whose multipliers could be zero, since the solution may lie off those."""
        point, face = self.point, self.face
        if np.array_equal(face.held, point.is_equality):
            return face
        groups = self.sample.scatter(GROUPS, point.sizes / np.sqrt(self.sample.count))
        errors = np.sqrt(sum(face.multipliers(group) ** 2 for group in groups))
        held = point.is_equality | (face.held & (np.abs(face.multipliers(self.g)) > CLEARLY * errors))
        return face if np.array_equal(held, face.held) else Face(point, held)

    def look_again(self) -> None:
        """Measure the curvature with more gradients, on the face that all samples so far show."""
        self.prober = Prober(self._firm_face(), self.sample, self.bias / (CLEARLY * self.point.sizes))
        self.curvature = measure_curvature(self.prober, self.residual, SECOND_LOOK * self.budget)

    def _entries(self) -> Slopes:
        face, n = self.face, self.g.size
        scatter = face.project_rows(self.sample.scatter(max(GROUPS, MAX_PROJECTED // n), self.point.sizes))
        errors = (self.tolerance * self.scales + self.bias) * face.free
        signs = fixed_generator().choice([-1.0, 1.0], (SIGN_PATTERNS, n))
        spread = np.linalg.norm(face.project_rows(signs * errors), axis=0) / np.sqrt(SIGN_PATTERNS)
        # Random signs can cancel in an entry, so each has a floor of its own.
        tolerances = np.maximum(spread, errors / np.sqrt(n)) + ROUNDING * np.linalg.norm(self.scales * face.free)
        return Slopes(self.residual, column_norms(scatter), tolerances, len(scatter) - 1)

    def _components(self) -> Slopes:
        """Along the principal directions, where a flat one cannot hide behind the noise or the scale of a stiff one."""
        curvature, scatter = self.curvature, self.point.sizes * self.sample.scatter()
        V, bends = curvature.directions, np.abs(curvature.values) + CLEARLY * np.diag(curvature.errors)
        if self.sample.is_random:
            precision = reach = self.tolerance * self.curvature_share
        else:
            precision = ROUNDING if self.prober.is_exact else ROUNDING_IF_ROUGH
            reach = max(NEWTON_REACH, FLOORS * self.tolerance)
        errors = np.sqrt(V**2 @ (precision * np.maximum(self.scales, curvature.responses) + self.bias) ** 2)
        tolerances = errors + reach * (bends + FLAT * bends.max(initial=0.0))
        return Slopes(V @ self.residual, np.linalg.norm(scatter @ V.T, axis=0), tolerances, len(scatter) - 1)

    def _hold(self, tests: tuple[Slopes, Slopes], margin: float, chance: float) -> bool:
        """Whether all slopes are within a solved run's, give or take `margin` standard errors."""
        count = self.sample.count
        return all((each.excess(count, self.floors + margin / np.sqrt(count), chance) <= 1.0).all() for each in tests)

    def steepest(self, may_double: bool) -> int | None:
        """The entry of x whose slope is furthest beyond what noise and tolerance explain, or None if none is."""
        for left in range(DOUBLINGS if may_double and self.sample.is_random else 0, -1, -1):
            tests = self._entries(), self._components()
            if self._hold(tests, -1.0, DOUBT) if left else self._hold(tests, 0.0, FALSE_ALARM):
                return None
            if not (left and self._hold(tests, CLEARLY, FALSE_ALARM)):
                break
            self.sample.double()
            self._take_face()
        entries, components = (each.excess(self.sample.count, self.floors, FALSE_ALARM) for each in tests)
        if entries.max() > 1.0:
            return int(np.argmax(entries))
        return int(np.argmax(np.abs(self.curvature.directions[np.argmax(components)])))

    def hidden_slope(self) -> float:
        """The slope that the test lets pass, over the deviation of one sample."""
        return float(max(self.floors, CLEARLY / np.sqrt(self.sample.count)))

    def is_isolated(self, standard_errors: float = CLEARLY) -> bool:
        return self.curvature.is_positive(float(np.abs(self.g * self.face.free).max()), standard_errors)

    def newton_step(self) -> Vector:
        """To the minimum of the quadratic model, for an isolated solution."""
        V = self.curvature.directions
        return -(V @ self.prober.face.project(self.g) / self.curvature.values) @ V

    def downward(self) -> Vector | None:
        """A direction that the limits allow and along which the Lagrangian bends down, if there is one."""
        curvature, prober, is_random = self.curvature, self.prober, self.sample.is_random
        least = DOWNWARD_SHARE * np.abs(np.append(curvature.values, self.g * self.face.free)).max()
        if len(curvature.values) == 0 or curvature.values[0] >= -least - curvature.errors[0, 0]:
            return None
        for sign in (1.0, -1.0):
            v = prober.face.project(self.point.allowed(sign * curvature.directions[0])[0])
            if not np.linalg.norm(v) > LEFT_OF_A_DIRECTION:
                continue
            v /= np.linalg.norm(v)
            # The lowest of many noisy values is biased, so the direction is probed afresh.
            repeats = max(1, self.budget // 8) if is_random else 1
            probe = prober.extrapolated if is_random else prober.column
            column = probe(v, prober.length_for(v, curvature.values[0], repeats, 1), repeats, v[None])
            # A point beside a flat minimum may see some negative curvature, in proportion to its slope.
            slope = self.hidden_slope() * np.linalg.norm(prober.scatter @ v)
            explained = slope if is_random else abs(v @ self.residual) / NEWTON_REACH
            if v @ column.change < -least - CLEARLY * column.errors[0] - explained:
                return v
        return None
