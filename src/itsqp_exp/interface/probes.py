"""Differences of the Lagrangian's gradient along a direction, as long as the noise needs and the bends allow."""

from typing import NamedTuple

import numpy as np

from itsqp_exp.interface.differences import tentative
from itsqp_exp.interface.face import Face
from itsqp_exp.interface.sample import GROUPS, Sample
from itsqp_exp.native.record import Vector

# Probes' lengths, in the variables' sizes: for exact gradients, for differences of smooth values, for rounded
# gradients, and the limit for noisy ones.
SHORT, SHORT_IF_DIFFERENCED, SHORT_IF_ROUGH, LONGEST = 1e-5, 1e-4, 1e-3, 0.8
LEAST_TRAVEL = 1e-2  # Variables that have hardly moved may be mostly offset, so they get shorter probes.
RETREAT, RETREATS = 0.2, 8  # For a probe that leaves the functions' domain.
UNKNOWN = 1e100  # The error of a probe that is nowhere finite.
PRECISION = 0.02  # A probe is as short as gives its column of the Hessian this relative error.
BENT = 2.5  # Standard errors by which probes differ if the Hessian varies between them.
SIMILAR = 0.4  # Probes that differ by more than this share are not pooled, even if noise could explain it.
# The share of the correction to the shortest probe that higher powers may falsify; and if a third probe bears it out.
UNEXPLAINED, UNEXPLAINED_IF_TESTED = 0.5, 0.2
BIAS_OVER_MISFIT = 1.5  # For the mean of two probes, if the Hessian varies with the square of their length.
HEAD_START = 3.0  # The first probe is longer than precision asks, so that a bend shows clearly if there is one.
HALVINGS = 7  # Of a probe's length, at most, in search of the Hessian at x.
TELLING_REPEATS = 4  # So many show the noise at a probe, which may exceed that at x.


class Column(NamedTuple):
    change: Vector  # Of the Lagrangian's gradient, for a unit step.
    errors: Vector  # Along each direction of the basis.
    length: float
    skew: float = 0.0  # The size of the third derivative along the probe, as far as it exceeds the noise.


def _limit(columns: list[Column], basis: Vector, terms: int) -> tuple[Column, bool]:
    """The column for no length, from a fit of so many powers of length squared; and whether that fit holds."""
    lengths = np.array([column.length for column in columns]) / columns[0].length
    changes, errors = np.array([column.change for column in columns]), np.array([column.errors for column in columns])
    powers = np.vander(lengths**2, terms, increasing=True)
    solver = np.linalg.pinv(powers * lengths[:, None]) * lengths  # The noise is inverse to the length.
    misfit = np.eye(len(columns)) - powers @ solver
    chance = (BENT + np.sqrt(np.log(len(basis)))) * np.sqrt(misfit**2 @ errors**2)
    # A misfit below the intended precision ends the search. It stays an error, which may swamp a flat direction.
    slack = PRECISION * np.abs(changes[-1] @ basis.T)
    unexplained = np.maximum(0.0, np.abs(misfit @ changes @ basis.T) - chance).max(axis=0)
    skew = max(column.skew for column in columns)
    total = np.hypot(np.sqrt(solver[0] ** 2 @ errors**2), BIAS_OVER_MISFIT * unexplained)
    return Column(solver[0] @ changes, total, columns[0].length, skew), bool((unexplained <= slack).all())


class Prober:
    """Central differences of the Lagrangian's gradient, at points within the bounds."""

    def __init__(self, face: Face, sample: Sample, bias: Vector) -> None:
        point = face.point
        self.face, self.point, self.is_random = face, point, sample.is_random
        self.y = face.multipliers(point.sizes * sample.mean())[: point.m]
        groups = sample.scatter(GROUPS, point.sizes / np.sqrt(sample.count))
        self.y_scatter = [face.multipliers(group)[: point.m].copy() for group in groups if group.any()]
        del groups
        self.scatter, self.bias = sample.scatter(None, point.sizes), point.sizes * bias
        self.centre, self.count = point.sizes * (sample.mean() + point.J.T @ self.y), sample.count
        self.basis, self.variances = np.zeros((0, 0)), np.zeros(0)
        objective = point.task.objective
        differences = objective.differences
        is_rough = objective.is_single or point.task.constraints.rough
        self.is_exact = not (differences or is_rough)
        if is_rough or (differences and differences.roughness.matters):
            self.shortest = SHORT_IF_ROUGH
        else:
            self.shortest = (SHORT_IF_DIFFERENCED if differences else SHORT) * np.sqrt(
                max(LEAST_TRAVEL, point.travel())
            )

    def _ends(self, step: Vector) -> tuple[Vector, Vector]:
        """Around x, or moved inward so as to go at most halfway to a bound that x is not on."""
        x, box = self.point.x, self.point.task.box
        centre = np.clip(x, 0.5 * (x + box.lower) + np.abs(step), 0.5 * (x + box.upper) - np.abs(step))
        return box.clip(centre - step), box.clip(centre + step)

    def _constraint_part(self, x: Vector, basis: Vector) -> list[Vector]:
        """J'y, and its errors from the noise in y along the basis."""

        def both(x: Vector) -> Vector:
            transposed, sizes = self.point.task.constraints.jacobian(x).T, self.point.sizes
            errors = [basis @ (sizes * (transposed @ y)) for y in self.y_scatter]
            return np.concatenate([sizes * (transposed @ self.y), *errors])

        size = x.size + len(basis) * len(self.y_scatter)
        return np.split(tentative(both, size)(x) if self.y.any() else np.zeros(size), [x.size])

    def _variances(self, basis: Vector) -> Vector:
        """Of one gradient, along each direction. A whole pass shares them."""
        if basis is not self.basis:
            self.basis, self.variances = basis, np.sum((self.scatter @ basis.T) ** 2, axis=0)
        return self.variances

    def _probe(self, v: Vector, h: float, repeats: int, basis: Vector) -> Column | None:
        """None where something is not finite."""
        x, sizes, (near, far) = self.point.x, self.point.sizes, self._ends(h * self.point.sizes * v)
        gradient = tentative(self.point.task.objective.gradient, v.size)
        (behind, errors_behind), (ahead, errors_ahead) = (self._constraint_part(end, basis) for end in (near, far))
        sums, along = np.zeros((2, v.size)), np.zeros((repeats, len(basis)))
        for repeat in along:
            pair = sizes * np.array([gradient(near), gradient(far)])
            if not (np.isfinite(pair).all() and np.isfinite(ahead - behind).all()):
                return None
            sums += pair
            repeat[:] = basis @ (pair[1] - pair[0])
        variance = 2.0 * self._variances(basis)
        if repeats >= TELLING_REPEATS:
            variance = np.maximum(variance, along.var(axis=0, ddof=1))
        fixed = np.sum((errors_ahead - errors_behind).reshape(len(self.y_scatter), len(basis)) ** 2, axis=0)
        fixed += 4.0 * basis**2 @ self.bias**2
        errors = np.sqrt(variance / repeats + fixed) / (2.0 * h)
        first, last = sums / repeats + [behind, ahead]
        change = (last - first) / (2.0 * h)
        # What the mean of both ends has beyond the gradient between them is half the third derivative, times h^2.
        bulge = v @ (0.5 * (first + last) - self.centre) - change @ ((0.5 * (near + far) - x) / sizes)
        doubt = np.hypot(
            h * errors[np.argmax(np.abs(basis @ v))], np.linalg.norm(self.scatter @ v) / np.sqrt(self.count)
        )
        return Column(change, errors, h * np.abs(v).max(), 2.0 * max(0.0, abs(bulge) - BENT * doubt) / h**2)

    def column(self, v: Vector, length: float, repeats: int, basis: Vector) -> Column:
        """`length` is the largest move of an entry, in its size."""
        room = np.where(v != 0.0, 0.25 * self.point.task.box.width / np.abs(self.point.sizes * v), np.inf).min()
        h = min(length / np.abs(v).max(), room)
        for retreats in range(RETREATS):
            if column := self._probe(v, h * RETREAT**retreats, repeats, basis):
                return column
        return Column(np.zeros(v.size), np.full(len(basis), UNKNOWN), length)

    def length_for(self, v: Vector, curvature: float, repeats: int, directions: int) -> float:
        noise = np.sqrt(np.sum((self.scatter @ v) ** 2) / (2.0 * repeats) + v**2 @ self.bias**2)
        wanted = np.abs(v).max() * noise * np.sqrt(directions) / (PRECISION * abs(curvature)) if curvature else np.inf
        return float(min(LONGEST, max(self.shortest, wanted)))

    def extrapolated(self, v: Vector, length: float, repeats: int, basis: Vector) -> Column:
        """Halves the length until two probes agree, or the last few follow Richardson's law, and gives their limit."""
        columns = [self.column(v, min(LONGEST, HEAD_START * length), repeats, basis)]
        own = int(np.argmax(np.abs(basis @ v)))
        for _ in range(HALVINGS):
            columns.append(self.column(v, 0.5 * columns[-1].length, repeats, basis))
            if len(columns) == 2:
                mean, agree = _limit(columns, basis, terms=1)
                if agree and abs(v @ (columns[0].change - columns[1].change)) <= SIMILAR * abs(v @ mean.change):
                    return mean
            limit, holds = _limit(columns[-3:], basis, terms=2)
            share = UNEXPLAINED_IF_TESTED if holds and len(columns) > 2 else UNEXPLAINED
            doubts = share * np.abs(basis @ (limit.change - columns[-1].change))
            is_drowned = doubts[own] <= max(limit.errors[own], PRECISION * abs(v @ limit.change))
            if is_drowned and (agree if len(columns) == 2 else holds):
                break
        return limit._replace(errors=np.hypot(limit.errors, doubts))
