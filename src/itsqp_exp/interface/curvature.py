"""The Lagrangian's Hessian on a face, measured by differences of gradients."""

from typing import NamedTuple

import numpy as np

from itsqp_exp.interface.face import Face
from itsqp_exp.interface.probes import LONGEST, Column, Prober
from itsqp_exp.interface.randomness import fixed_generator
from itsqp_exp.native.record import Vector

# All directions of a face are probed if there are at most so many: without noise, with noise whatever the budget,
# and with any budget. Otherwise a Krylov subspace stands in.
MAX_EXACT, ALWAYS_WHOLE, MAX_WHOLE, SUBSPACE = 300, 25, 1_000, 6
LEAST_GRADIENTS = 4  # Of the budget, for each direction.
EXHAUSTED = 1e-7  # What is left of a unit vector once a basis spans the face.
SCOUTING, SCOUTING_SHARE = 2, 0.15  # Passes that only find the principal directions, and the budget of each.
# Curvature is told from zero if it is so many standard errors, and this share of the largest.
CLEARLY, CLEAR_SHARE = 3.0, 1e-8
PRECISELY = 5.0  # Error bars are inverse to the curvature, so they need it to a fifth.
MAX_COUPLING = 0.5  # Errors off the diagonal lower a curvature by about this share at most, if it is to count.


class Curvature(NamedTuple):
    """Principal directions, as orthonormal rows in the variables' sizes, from the lowest curvature up."""

    directions: Vector
    values: Vector
    errors: Vector  # The standard error of each entry of the Hessian in this basis.
    responses: Vector  # How much each entry of the gradient changes, at most, along a unit direction.
    skews: Vector  # The size of the third derivative along each direction, as far as it has shown.
    is_whole: bool  # Whether the directions span the face.

    def is_positive(self, scale: float, standard_errors: float) -> bool:
        """Clearly so, in every direction that was probed. `scale` is a curvature that would be ordinary."""
        values, errors = self.values, self.errors
        least = CLEAR_SHARE * max(scale, values.max(initial=0.0)) + standard_errors * np.diag(errors)
        return bool((values > least).all() and (np.sum(errors**2 / np.outer(values, values), 0) < MAX_COUPLING).all())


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
    skews = np.abs(vectors.T) ** 3 @ [column.skew for column in columns]
    return Curvature(vectors.T @ basis, values, errors, np.linalg.norm(changes, axis=0), skews, is_whole)


def _basis(prober: Prober, size: int, first: Vector, follows_hessian: bool) -> tuple[Vector, bool]:
    """Orthonormal directions of the face, and whether there are no more."""
    face, rng = prober.face, fixed_generator()
    basis, candidate = np.zeros((0, first.size)), first
    while len(basis) < size:
        v = _next_direction(face, basis, candidate)
        if v is None and (v := _next_direction(face, basis, rng.standard_normal(first.size))) is None:
            return basis, True
        basis = np.vstack([basis, v])
        length = LONGEST if prober.is_random else prober.shortest
        candidate = prober.column(v, length, 1, basis).change if follows_hessian else rng.standard_normal(v.size)
    return basis, size >= face.dimension()


def _without_noise(prober: Prober, basis: Vector, is_whole: bool) -> Curvature:
    """The lowest curvature is probed again at twice the length: that of x^4 at 0 comes from the length alone."""
    curvature = _principal(basis, [prober.column(v, prober.shortest, 1, basis) for v in basis], is_whole)
    v = curvature.directions[0]
    again = v @ prober.column(v, 2.0 * prober.shortest, 1, basis).change
    curvature.errors[0, 0] = np.hypot(curvature.errors[0, 0], (again - curvature.values[0]) / CLEARLY)
    return curvature


def measure_curvature(prober: Prober, residual: Vector, budget: int) -> Curvature:
    """With noise it draws about `budget` gradients, and without it two for each direction."""
    dimension = prober.face.dimension()
    most = min(MAX_WHOLE, max(ALWAYS_WHOLE if prober.is_random else MAX_EXACT, budget // LEAST_GRADIENTS))
    # Along a noisy residual, the slope would be that of all the noise together.
    first = 0.0 * residual if prober.is_random else residual
    basis, is_whole = _basis(prober, dimension if dimension <= most else SUBSPACE, first, dimension > most)
    size = len(basis)
    if size == 0:
        return Curvature(basis, np.zeros(0), np.zeros((0, 0)), np.zeros(residual.size), np.zeros(0), True)
    if not prober.is_random:
        return _without_noise(prober, basis, is_whole)
    values, repeats = np.zeros(size), max(1, int(SCOUTING_SHARE * budget / (2 * size)))
    for _ in range(SCOUTING):
        lengths = [prober.length_for(v, value, repeats, size) for v, value in zip(basis, values, strict=True)]
        columns = [prober.column(v, length, repeats, basis) for v, length in zip(basis, lengths, strict=True)]
        basis, values = _principal(basis, columns, is_whole)[:2]
    repeats = max(1, int((1.0 - SCOUTING * SCOUTING_SHARE) * budget / (4 * size)))
    lengths = [prober.length_for(v, value, repeats, size) for v, value in zip(basis, values, strict=True)]
    columns = [prober.extrapolated(v, length, repeats, basis) for v, length in zip(basis, lengths, strict=True)]
    return _principal(basis, columns, is_whole)
