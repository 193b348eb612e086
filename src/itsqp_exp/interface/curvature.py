"""The Lagrangian's Hessian on a face, measured by differences of gradients."""

from typing import NamedTuple

import numpy as np

from itsqp_exp.interface.differences import tentative
from itsqp_exp.interface.face import Face
from itsqp_exp.interface.sample import GROUPS, Sample
from itsqp_exp.native.record import Vector

# Probes' lengths, in the variables' sizes: for exact gradients, for rounded ones, and the limit for noisy ones.
SHORT, SHORT_IF_ROUGH, LONGEST = 1e-5, 1e-3, 0.8
RETREAT, RETREATS = 0.2, 8  # For a probe that leaves the functions' domain.
# All directions of a face are probed if there are at most so many: without noise, with noise whatever the budget,
# and with any budget. Otherwise a Krylov subspace stands in.
MAX_EXACT, ALWAYS_WHOLE, MAX_WHOLE, SUBSPACE = 300, 25, 1_000, 6
LEAST_GRADIENTS = 4  # Of the budget, for each direction.
EXHAUSTED = 1e-7  # What is left of a unit vector once a basis spans the face.
PRECISION = 0.02  # A probe is as short as gives its column of the Hessian this relative error.
SCOUTING, SCOUTING_SHARE = 2, 0.15  # Passes that only find the principal directions, and the budget of each.
BENT = 2.5  # Standard errors by which probes of two lengths differ if the Hessian varies between them.
# Curvature is told from zero if it is so many standard errors, and this share of the largest.
CLEARLY, CLEAR_SHARE = 3.0, 1e-8
MAX_COUPLING = 0.5  # Errors off the diagonal lower a curvature by about this share at most, if it is to count.
TELLING_REPEATS = 4  # So many show the noise at a probe, which may exceed that at x.


class Curvature(NamedTuple):
    """Principal directions, as orthonormal rows in the variables' sizes, from the lowest curvature up."""

    directions: Vector
    values: Vector
    errors: Vector  # The standard error of each entry of the Hessian in this basis.
    responses: Vector  # How much each entry of the gradient changes, at most, along a unit direction.
    is_whole: bool  # Whether the directions span the face.

    def is_positive(self, scale: float) -> bool:
        """Clearly so, in every direction that was probed. `scale` is a curvature that would be ordinary."""
        values, errors = self.values, self.errors
        least = CLEAR_SHARE * max(scale, values.max(initial=0.0)) + CLEARLY * np.diag(errors)
        return bool((values > least).all() and (np.sum(errors**2 / np.outer(values, values), 0) < MAX_COUPLING).all())


class Column(NamedTuple):
    change: Vector  # Of the Lagrangian's gradient, for a unit step.
    errors: Vector  # Along each direction of the basis.
    length: float


class Prober:
    """Central differences of the Lagrangian's gradient, at points within the bounds."""

    def __init__(self, face: Face, sample: Sample, bias: Vector) -> None:
        point = face.point
        self.face, self.point, self.is_random = face, point, sample.is_random
        self.y = face.multipliers(point.sizes * sample.mean())[: point.m]
        self.scatter, self.bias = point.sizes * sample.scatter(), point.sizes * bias
        groups = point.sizes * sample.scatter(GROUPS) / np.sqrt(sample.count)
        self.y_scatter = np.array([face.multipliers(group)[: point.m] for group in groups if group.any()])
        objective = point.task.objective
        self.is_exact = not (objective.differences or objective.is_single or point.task.constraints.rough)
        self.shortest = SHORT if self.is_exact else SHORT_IF_ROUGH

    def _ends(self, step: Vector) -> tuple[Vector, Vector]:
        """Around x, or moved inward so as to go at most halfway to a bound that x is not on."""
        x, box = self.point.x, self.point.task.box
        centre = np.clip(x, 0.5 * (x + box.lower) + np.abs(step), 0.5 * (x + box.upper) - np.abs(step))
        return box.clip(centre - step), box.clip(centre + step)

    def _constraint_part(self, x: Vector) -> Vector:
        """J'y, and then its errors from the noise in y."""
        if not self.y.any():
            return np.zeros((1, x.size))
        J = self.point.task.constraints.jacobian(x)
        return np.array([J.T @ y for y in (self.y, *self.y_scatter)])

    def column(self, v: Vector, length: float, repeats: int, basis: Vector) -> Column:
        """`length` is the largest move of an entry, in its size. A probe that is nowhere finite has endless errors."""
        task, sizes = self.point.task, self.point.sizes
        gradient = tentative(task.objective.gradient, v.size)
        part = tentative(self._constraint_part, (1, v.size))
        room = np.where(v != 0.0, 0.25 * task.box.width / np.abs(sizes * v), np.inf).min()
        h = min(length / np.abs(v).max(), room)
        for _ in range(RETREATS):
            near, far = self._ends(h * sizes * v)
            rows = sizes * (part(far) - part(near)) / (2.0 * h)
            total, along = np.zeros(v.size), np.zeros((repeats, len(basis)))
            for repeat in along:
                change = sizes * (gradient(far) - gradient(near)) / (2.0 * h)
                total, repeat[:] = total + change, basis @ change
                if not np.isfinite(change).all():
                    break
            if np.isfinite(total).all() and np.isfinite(rows).all():
                variance = np.sum((self.scatter @ basis.T) ** 2, axis=0) / (2.0 * h * h)
                if repeats >= TELLING_REPEATS:
                    variance = np.maximum(variance, along.var(axis=0, ddof=1))
                fixed = np.sum((rows[1:] @ basis.T) ** 2, axis=0) + basis**2 @ (self.bias / h) ** 2
                return Column(total / repeats + rows[0], np.sqrt(variance / repeats + fixed), h * np.abs(v).max())
            h *= RETREAT
        return Column(np.zeros(v.size), np.full(len(basis), 1e100), length)

    def length_for(self, v: Vector, curvature: float, repeats: int, directions: int) -> float:
        noise = np.sqrt(np.sum((self.scatter @ v) ** 2) / (2.0 * repeats) + v**2 @ self.bias**2)
        wanted = np.abs(v).max() * noise * np.sqrt(directions) / (PRECISION * abs(curvature)) if curvature else np.inf
        return float(min(LONGEST, max(self.shortest, wanted)))

    def extrapolated(self, v: Vector, length: float, repeats: int, basis: Vector) -> Column:
        """From probes of two lengths: the longer if they agree, else Richardson's limit for no length."""
        long = self.column(v, length, repeats, basis)
        short = self.column(v, 0.5 * long.length, repeats, basis)
        own = int(np.argmax(np.abs(basis @ v)))
        gap, ratio = long.change - short.change, (long.length / short.length) ** 2
        share = -1.0 / (ratio - 1.0) if abs(v @ gap) > BENT * np.hypot(long.errors, short.errors)[own] else 0.8
        errors = np.hypot(share * long.errors, (1.0 - share) * short.errors)
        return Column(short.change + share * gap, errors, long.length)


def _next_direction(face: Face, basis: Vector, candidate: Vector) -> Vector | None:
    """The unit vector of the face that is orthogonal to the basis and nearest to the candidate."""
    for _ in range(2):
        candidate = face.project(candidate / (np.linalg.norm(candidate) or 1.0))
        candidate -= (basis @ candidate) @ basis
        if not np.linalg.norm(candidate) > EXHAUSTED:
            return None
    return candidate / np.linalg.norm(candidate)


def _principal(basis: Vector, columns: list[Column], is_whole: bool) -> Curvature:
    changes = np.array([column.change for column in columns])
    measured, variances = changes @ basis.T, np.array([column.errors for column in columns]) ** 2
    # Each entry off the diagonal has been measured twice, and the more precise probe counts for more.
    weights = np.where(variances + variances.T > 0.0, variances.T / (variances + variances.T), 0.5)
    values, vectors = np.linalg.eigh(weights * measured + weights.T * measured.T)
    variances = np.where(np.eye(len(basis), dtype=bool), variances, weights * variances)
    if not variances.any():  # Without noise, what is not symmetric is error.
        variances = (measured - measured.T) ** 2
    errors = np.sqrt(vectors.T**2 @ variances @ vectors**2)
    return Curvature(vectors.T @ basis, values, errors, np.linalg.norm(changes, axis=0), is_whole)


def _basis(prober: Prober, size: int, first: Vector, follows_hessian: bool) -> tuple[Vector, bool]:
    """Orthonormal directions of the face, and whether there are no more."""
    face, rng = prober.face, np.random.default_rng(0)
    basis, candidate = np.zeros((0, first.size)), first
    while len(basis) < size:
        v = _next_direction(face, basis, candidate)
        if v is None and (v := _next_direction(face, basis, rng.standard_normal(first.size))) is None:
            return basis, True
        basis = np.vstack([basis, v])
        length = LONGEST if prober.is_random else prober.shortest
        candidate = prober.column(v, length, 1, basis).change if follows_hessian else rng.standard_normal(v.size)
    return basis, size >= face.dimension()


def measure_curvature(prober: Prober, residual: Vector, budget: int) -> Curvature:
    """With noise it draws about `budget` gradients, and without it two for each direction."""
    dimension = prober.face.dimension()
    most = min(MAX_WHOLE, max(ALWAYS_WHOLE if prober.is_random else MAX_EXACT, budget // LEAST_GRADIENTS))
    basis, is_whole = _basis(prober, dimension if dimension <= most else SUBSPACE, residual, dimension > most)
    size = len(basis)
    if size == 0:
        return Curvature(basis, np.zeros(0), np.zeros((0, 0)), np.zeros(residual.size), True)
    if not prober.is_random:
        return _principal(basis, [prober.column(v, prober.shortest, 1, basis) for v in basis], is_whole)
    values, repeats = np.zeros(size), max(1, int(SCOUTING_SHARE * budget / (2 * size)))
    for _ in range(SCOUTING):
        lengths = [prober.length_for(v, value, repeats, size) for v, value in zip(basis, values, strict=True)]
        columns = [prober.column(v, length, repeats, basis) for v, length in zip(basis, lengths, strict=True)]
        basis, values = _principal(basis, columns, is_whole)[:2]
    repeats = max(1, int((1.0 - SCOUTING * SCOUTING_SHARE) * budget / (4 * size)))
    lengths = [prober.length_for(v, value, repeats, size) for v, value in zip(basis, values, strict=True)]
    columns = [prober.extrapolated(v, length, repeats, basis) for v, length in zip(basis, lengths, strict=True)]
    return _principal(basis, columns, is_whole)
