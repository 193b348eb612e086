"""The Lagrangian's Hessian on the tangent space, with standard errors. It shares nothing with a method's own."""

from typing import NamedTuple

import numpy as np

from itsqp_exp.native.record import Matrix, Vector
from itsqp_exp.verdict.functions import fixed_generator
from itsqp_exp.verdict.hessian_products import LONGEST_STEP, HessianOperator, HessianProduct
from itsqp_exp.verdict.linearization import TangentSpace

# The whole tangent space is used up to these dimensions: without noise, with noise whatever the budget, and with any
# budget. Beyond them, a Krylov subspace is.
MAX_DIMENSION_IF_EXACT, MAX_DIMENSION_IF_NOISY, MAX_DIMENSION, KRYLOV_DIMENSION = 300, 25, 1_000, 6
GRADIENTS_PER_DIMENSION = 4  # The least budget.
BREAKDOWN = 1e-7  # What orthogonalization leaves of a unit vector once a basis spans the space.
PILOT_PASSES, PILOT_SHARE = 2, 0.15  # Passes that only find the eigenvectors, and the budget of each.
# An eigenvalue is told from zero if it is so many standard errors, and this share of the largest.
SIGNIFICANT, LEAST_EIGENVALUE = 3.0, 1e-8
PRECISE = 5.0  # Standard errors. Error bars are inverse to the eigenvalues, so they need those to a fifth.
MAX_COUPLING = 0.5  # Errors off the diagonal lower an eigenvalue by about this share at most, if it is to count.


class ReducedHessian(NamedTuple):
    """Its eigendecomposition in scaled variables, from the lowest eigenvalue up."""

    eigenvectors: Matrix  # Orthonormal rows with n entries.
    eigenvalues: Vector
    errors: Matrix  # The standard error of each entry of the Hessian in this basis.
    row_norms: Vector  # How much each entry of the gradient changes, at most, along a unit tangent vector.
    third_derivatives: Vector  # The magnitude of that along each eigenvector, as far as it has shown.
    is_complete: bool  # Whether the eigenvectors span the tangent space.

    def is_positive_definite(self, typical: float, standard_errors: float) -> bool:
        """Significantly so. `typical` is an eigenvalue that would be ordinary for the problem."""
        values, errors = self.eigenvalues, self.errors
        least = LEAST_EIGENVALUE * max(typical, values.max(initial=0.0)) + standard_errors * np.diag(errors)
        return bool((values > least).all() and (np.sum(errors**2 / np.outer(values, values), 0) < MAX_COUPLING).all())


def _orthogonalized(space: TangentSpace, basis: Matrix, candidate: Vector) -> Vector | None:
    """The unit tangent vector that is orthogonal to the basis and nearest to the candidate."""
    for _ in range(2):
        candidate = space.project(candidate / (np.linalg.norm(candidate) or 1.0))
        candidate -= (basis @ candidate) @ basis
        if not np.linalg.norm(candidate) > BREAKDOWN:
            return None
    return candidate / np.linalg.norm(candidate)


def _basis(hessian: HessianOperator, size: int, first: Vector, is_krylov: bool) -> tuple[Matrix, bool]:
    """Orthonormal tangent vectors, and whether there are no more."""
    space, rng = hessian.space, fixed_generator()
    basis, candidate = np.zeros((0, first.size)), first
    while len(basis) < size:
        v = _orthogonalized(space, basis, candidate)
        if v is None and (v := _orthogonalized(space, basis, rng.standard_normal(first.size))) is None:
            return basis, True
        basis = np.vstack([basis, v])
        step = LONGEST_STEP if hessian.is_random else hessian.shortest_step
        candidate = hessian.times(v, step, 1, basis).value if is_krylov else rng.standard_normal(v.size)
    return basis, size >= space.dimension()


def _decompose(basis: Matrix, products: list[HessianProduct], is_complete: bool) -> ReducedHessian:
    columns = np.array([product.value for product in products])
    measured, variances = columns @ basis.T, np.array([product.errors for product in products]) ** 2
    # Each entry off the diagonal has been measured twice, and the more precise product counts for more.
    weights = np.where(variances + variances.T > 0.0, variances.T / (variances + variances.T), 0.5)
    values, vectors = np.linalg.eigh(weights * measured + weights.T * measured.T)
    variances = np.where(np.eye(len(basis), dtype=bool), variances, weights * variances)
    if not variances.any():  # Without noise, what is not symmetric is error.
        variances = (measured - measured.T) ** 2
    errors = np.sqrt(vectors.T**2 @ variances @ vectors**2)
    third = np.abs(vectors.T) ** 3 @ [product.third_derivative for product in products]
    return ReducedHessian(vectors.T @ basis, values, errors, np.linalg.norm(columns, axis=0), third, is_complete)


def _without_noise(hessian: HessianOperator, basis: Matrix, is_complete: bool) -> ReducedHessian:
    """The lowest eigenvalue is measured again at twice the step: that of x^4 at 0 comes from the step alone."""
    reduced = _decompose(basis, [hessian.times(v, hessian.shortest_step, 1, basis) for v in basis], is_complete)
    v = reduced.eigenvectors[0]
    again = v @ hessian.times(v, 2.0 * hessian.shortest_step, 1, basis).value
    reduced.errors[0, 0] = np.hypot(reduced.errors[0, 0], (again - reduced.eigenvalues[0]) / SIGNIFICANT)
    return reduced


def _with_noise(hessian: HessianOperator, basis: Matrix, is_complete: bool, budget: int) -> ReducedHessian:
    """Each pass works along the eigenvectors of the one before, with a step that suits each eigenvalue."""
    size = len(basis)
    values, repeats = np.zeros(size), max(1, int(PILOT_SHARE * budget / (2 * size)))
    for _ in range(PILOT_PASSES):
        steps = [hessian.step_for(v, value, repeats, size) for v, value in zip(basis, values, strict=True)]
        products = [hessian.times(v, step, repeats, basis) for v, step in zip(basis, steps, strict=True)]
        pilot = _decompose(basis, products, is_complete)
        basis, values = pilot.eigenvectors, pilot.eigenvalues
    repeats = max(1, int((1.0 - PILOT_PASSES * PILOT_SHARE) * budget / (4 * size)))
    steps = [hessian.step_for(v, value, repeats, size) for v, value in zip(basis, values, strict=True)]
    products = [hessian.extrapolated(v, step, repeats, basis) for v, step in zip(basis, steps, strict=True)]
    return _decompose(basis, products, is_complete)


def estimate_reduced_hessian(hessian: HessianOperator, projected_gradient: Vector, budget: int) -> ReducedHessian:
    """With noise it draws about `budget` gradients, and without it two for each dimension."""
    dimension, always = (
        hessian.space.dimension(),
        MAX_DIMENSION_IF_NOISY if hessian.is_random else MAX_DIMENSION_IF_EXACT,
    )
    is_krylov = dimension > min(MAX_DIMENSION, max(always, budget // GRADIENTS_PER_DIMENSION))
    # Along a noisy projected gradient, the component would be that of all the noise together.
    first = 0.0 * projected_gradient if hessian.is_random else projected_gradient
    basis, is_complete = _basis(hessian, KRYLOV_DIMENSION if is_krylov else dimension, first, is_krylov)
    if len(basis) == 0:
        return ReducedHessian(basis, np.zeros(0), np.zeros((0, 0)), np.zeros(first.size), np.zeros(0), True)
    if hessian.is_random:
        return _with_noise(hessian, basis, is_complete, budget)
    return _without_noise(hessian, basis, is_complete)
