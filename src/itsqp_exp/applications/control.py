"""Optimal control of a Poisson equation toward a random target, at any mesh size."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator

from itsqp_exp.native.record import Vector
from itsqp_exp.parameters import NonNegative, Positive, Range, checked
from itsqp_exp.problems.problem import Problem

COST = 0.1  # The weight of the control in the objective.
MODES = 3
DEVIATION = 0.2
Mesh = Annotated[int, Range(2, 1000, closed=True)]


def poisson_control(
    mesh: int = 16, cubic: float = 0.0, matrix_free: bool = False, max_control: float | None = None
) -> Problem:
    """Minimize E |y - target|^2 / 2 + COST |q|^2 / 2 subject to -Laplace y + cubic y^3 = 2 pi^2 q.

    x = (y, q) on `mesh` x `mesh` interior points of the unit square, with y = 0 on its boundary.
    The equations are the five-point scheme times h^2. The target is a fixed bump plus nine sine modes
    with normal amplitudes. The preconditioner inverts J J' of the linear problem by sine transforms.
    `max_control` bounds |q| at each point.
    """
    mesh, cubic = checked("mesh", mesh, Mesh), checked("cubic", cubic, NonNegative)
    max_control = checked("max_control", max_control, Positive | None)
    m, h = mesh**2, 1.0 / (mesh + 1)
    t, weight = h * np.arange(1, mesh + 1), 2.0 * np.pi**2 * h**2
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(mesh, mesh))
    linear = sparse.hstack([sparse.kronsum(line, line), -weight * sparse.eye_array(m)], format="csr")
    mean_target = np.outer(np.sin(np.pi * t), 8.0 * t**2 * (1.0 - t)).ravel()
    sines = np.sin(np.pi * np.outer(t, np.arange(1, MODES + 1)))
    eigenvalues = 2.0 - 2.0 * np.cos(np.pi * t)
    spectrum = np.add.outer(eigenvalues, eigenvalues) ** 2 + weight**2

    def jacobian(x: Vector) -> Any:
        slope = 3.0 * cubic * h**2 * x[:m] ** 2
        if matrix_free:
            return LinearOperator(
                linear.shape,
                lambda p: linear @ p + slope * p[:m],
                lambda y: y @ linear + np.append(slope * y, 0 * y),
                dtype=float,
            )
        return linear + sparse.diags_array(slope, shape=linear.shape) if cubic else linear

    def gradient(x: Vector, target: Vector = mean_target) -> Vector:
        return np.concatenate([x[:m] - target, COST * x[m:]])

    def sample(x: Vector, rng: np.random.Generator) -> Vector:
        return gradient(x, mean_target + (sines @ rng.normal(0.0, DEVIATION, (MODES, MODES)) @ sines.T).ravel())

    def precondition(r: Vector) -> Any:
        return fft.idstn(fft.dstn(r.reshape(mesh, mesh), 1) / spectrum, 1).ravel()

    preconditioner = LinearOperator((m, m), precondition, dtype=float)
    largest = None if max_control is None else np.repeat([np.inf, max_control], m)
    return Problem(
        f"control_{mesh}",
        np.zeros(2 * m),
        lambda x: linear @ x + cubic * h**2 * x[:m] * x[:m] * x[:m],
        jacobian,
        gradient=gradient,
        objective=lambda x: 0.5 * (np.sum((x[:m] - mean_target) ** 2) + COST * np.sum(x[m:] ** 2)),  # Less a constant.
        sample=sample,
        preconditioner=lambda x: preconditioner,
        x_lower=None if largest is None else -largest,
        x_upper=largest,
    )


def problems(
    meshes: Sequence[int] = (8, 16), cubic: float = 0.0, matrix_free: bool = False, max_control: float | None = None
) -> list[Problem]:
    return [poisson_control(mesh, cubic, matrix_free, max_control) for mesh in meshes]
