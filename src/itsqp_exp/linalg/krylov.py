"""Iterative solvers that need only products with J, J' and H."""

from typing import Any

import numpy as np

from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.linalg.vectors import add_scaled, copy, dot, fill, norm, scaled
from itsqp_exp.native.record import Record, Vector, compiled_once, jitable


class Identity(Record):
    """The default for H and for the preconditioner."""

    def __init__(self) -> None:
        self.is_identity = True

    def times(self, p: Vector, out: Vector) -> Vector:
        return copy(p, out)


class Symmetric(Identity):
    """A user's symmetric matrix: anything that supports `matrix @ vector`."""

    def __init__(self, matrix: Any = None) -> None:
        self.is_identity = False
        self.hold(matrix)

    def hold(self, matrix: Any) -> None:
        vars(self)["matrix"] = matrix  # Not by assignment, which would copy into the previous array.

    def times(self, p: Vector, out: Vector) -> Vector:
        out[:] = vars(self)["matrix"] @ p
        return out


@jitable
def to_boundary(v: Vector, p: Vector, radius: float) -> float:
    """The t >= 0 with |v + t p| = radius, for |v| <= radius."""
    slack, along, length = max(0.0, radius * radius - dot(v, v)), dot(v, p), dot(p, p)
    root: float = np.sqrt(along * along + length * slack)
    if along > 0.0:
        return slack / (along + root)
    return (root - along) / length if length > 0.0 else 0.0


@jitable
def dogleg_point(cauchy: Vector, newton: Vector, radius: float, out: Vector) -> Vector:
    """Where the path from `cauchy`, inside the radius, to `newton` leaves it. `out` may be `newton`."""
    leg = add_scaled(newton, -1.0, cauchy, out)
    return add_scaled(cauchy, to_boundary(cauchy, leg, radius), leg, out)


class LeastSquaresCG(Record):
    """Conjugate gradients on (J' M J + damping I) v = -J' M c from 0, with Steihaug's stop at a boundary."""

    def __init__(self, m: int, n: int) -> None:
        self.residual, self.image, self.weighted = np.zeros(m), np.zeros(m), np.zeros(m)
        self.gradient, self.p = np.zeros(n), np.zeros(n)

    @compiled_once
    def solve(
        self, J: Jacobian, M: Identity, c: Vector, damping: float, radius: float, tolerance: float, v: Vector
    ) -> Vector:
        """Stop at |v| = radius, or when the residual has fallen by the factor `tolerance`."""
        r, s, p = copy(c, self.residual), self.gradient, self.p
        fill(0.0, v)
        J.transpose_times(M.times(r, self.weighted), s)
        squared = dot(s, s)
        target = tolerance * tolerance * squared
        scaled(-1.0, s, p)
        for _ in range(5 * min(c.size, v.size) + 10):
            if not squared > target:
                break
            q = J.times(p, self.image)
            curvature = dot(q, M.times(q, self.weighted)) + damping * dot(p, p)
            if not curvature > 0.0:
                break
            a = squared / curvature
            if not norm(add_scaled(v, a, p, s)) < radius:
                return add_scaled(v, to_boundary(v, p, radius), p, v)
            copy(s, v)
            J.transpose_times(M.times(add_scaled(r, a, q, r), self.weighted), s)
            if damping > 0.0:
                add_scaled(s, damping, v, s)
            previous, squared = squared, dot(s, s)
            add_scaled(scaled(squared / previous, p, p), -1.0, s, p)
        return v


class ProjectedCG(Record):
    """Minimizes b'u + u'Hu/2 subject to J u = 0, by conjugate gradients inside Null(J)."""

    def __init__(self, n: int) -> None:
        self.residual, self.p, self.Hp, self.work = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)

    @compiled_once
    def solve(self, J: Jacobian, H: Identity, b: Vector, u: Vector) -> Vector:
        r = J.project(J.project(b, self.work), self.residual)
        squared = dot(r, r)
        target = max(1e-24 * squared, 1e-30 * dot(b, b))
        p = scaled(-1.0, r, self.p)
        fill(0.0, u)
        for _ in range(5 * u.size + 10):
            if not squared > target:
                break
            curvature = dot(p, H.times(p, self.Hp))
            if curvature <= 0.0:
                raise ValueError("hess is not positive definite on the null space of the Jacobian; add a multiple of I")
            add_scaled(u, squared / curvature, p, u)
            J.project(add_scaled(r, squared / curvature, self.Hp, self.work), r)
            previous, squared = squared, dot(r, r)
            add_scaled(scaled(squared / previous, p, p), -1.0, r, p)
        return u


class Minres(Record):
    """MINRES (Paige and Saunders) on [[H, J'], [J, 0]] (u, y) = (-b, 0), the paper's Eq. 7.

    The preconditioner is diag(I, M), for an M near (J J')^-1. After a solve, `solution` is (u, y).
    """

    def __init__(self, m: int, n: int) -> None:
        self.n = n
        self.solution, self.residual = np.zeros(n + m), np.zeros(n + m)
        self.lanczos = np.zeros((3, n + m))
        self.directions = np.zeros((2, n + m))
        self.z, self.q, self.work = np.zeros(n + m), np.zeros(n + m), np.zeros(n)
        self.iterations = 0

    def multiply(self, J: Jacobian, H: Identity, z: Vector, out: Vector) -> Vector:
        n = self.n
        add_scaled(H.times(z[:n], out[:n]), 1.0, J.transpose_times(z[n:], self.work), out[:n])
        J.times(z[:n], out[n:])
        return out

    def precondition(self, M: Identity, r: Vector) -> float:
        """z = diag(I, M) r; returns sqrt(r'z)."""
        copy(r[: self.n], self.z[: self.n])
        M.times(r[self.n :], self.z[self.n :])
        length: float = np.sqrt(max(0.0, dot(r, self.z)))
        return length

    def passes(self, residual: Vector, max_r: float, max_rho: float) -> bool:
        """Termination Test 1."""
        return norm(residual[self.n :]) <= max_r and norm(residual[: self.n]) <= max_rho

    @compiled_once
    def solve(self, J: Jacobian, H: Identity, M: Identity, b: Vector, max_r: float, max_rho: float, cap: int) -> bool:
        """Stop at the first iterate with |J u| <= max_r and |H u + J'y + b| <= max_rho; False if none is found."""
        x, residual = fill(0.0, self.solution), fill(0.0, self.residual)
        scaled(-1.0, b, residual[: self.n])
        self.iterations = 0
        if self.passes(residual, max_r, max_rho):
            return True
        older, current, newer = fill(0.0, self.lanczos[0]), copy(residual, self.lanczos[1]), self.lanczos[2]
        w_old, w = fill(0.0, self.directions[0]), fill(0.0, self.directions[1])
        beta = phi = first = self.precondition(M, current)
        beta_old, cosine, sine, delta_next, epsilon = 1.0, -1.0, 0.0, 0.0, 0.0
        # Past rounding level, a singular system only makes the iterates drift.
        while self.iterations < cap and beta > 0.0 and phi > 1e-16 * first:
            self.iterations += 1
            q = scaled(1.0 / beta, self.z, self.q)
            add_scaled(self.multiply(J, H, q, newer), -beta / beta_old, older, newer)
            alpha = dot(q, newer)
            add_scaled(newer, -alpha / beta, current, newer)
            older, current, newer = current, newer, older
            beta_old, beta = beta, self.precondition(M, current)

            delta, diagonal = cosine * delta_next + sine * alpha, sine * delta_next - cosine * alpha
            add_scaled(add_scaled(q, -epsilon, w_old, w_old), -delta, w, w_old)
            epsilon, delta_next = sine * beta, -cosine * beta
            gamma = np.sqrt(diagonal * diagonal + beta * beta)
            if not gamma > 0.0:
                break
            cosine, sine = diagonal / gamma, beta / gamma
            w_old, w = w, scaled(1.0 / gamma, w_old, w_old)
            add_scaled(x, cosine * phi, w, x)
            add_scaled(scaled(sine * sine, residual, residual), -cosine * phi / gamma, current, residual)
            phi *= sine

            if self.passes(residual, max_r, max_rho):  # The recurrence can drift, so confirm it.
                actual = self.multiply(J, H, x, newer)
                add_scaled(actual[: self.n], 1.0, b, actual[: self.n])
                if self.passes(actual, max_r, max_rho):
                    return True
        return False
