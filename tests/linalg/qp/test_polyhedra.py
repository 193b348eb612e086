"""The nearest point of a polyhedron, against PIQP and the optimality conditions."""

import casadi
import numpy as np
import pytest

from itsqp_exp.linalg.jacobians.matrices import MatrixJacobian
from itsqp_exp.linalg.qp.active_set import ActiveSet

KINDS = ("plain", "repeated", "dependent", "zero", "vertex", "scaled", "contradictory")


def random_polyhedron(rng, kind, largest=12):
    """Rows, and limits on (rows, variables) around a point that is inside unless the kind is contradictory."""
    n, m = rng.integers(1, largest), rng.integers(2, 2 * largest)
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < rng.choice([0.4, 1.0]))
    if kind in ("repeated", "contradictory"):
        A[m // 2 :] = A[rng.integers(m // 2, size=m - m // 2)] * rng.choice([-2.0, 1.0], (m - m // 2, 1))
    if kind == "dependent":
        A = rng.standard_normal((m, max(1, n // 2))) @ rng.standard_normal((max(1, n // 2), n))
    if kind == "zero":
        A[::2] = 0.0
    inside = rng.standard_normal(n)
    values = np.append(A @ inside, inside)
    gaps = rng.choice(
        [0.0, 0.3, 2.0, np.inf], (2, m + n), p=[0.5, 0, 0, 0.5] if kind == "vertex" else [0.2, 0.2, 0.2, 0.4]
    )
    if kind == "contradictory":
        values[:m] += rng.standard_normal(m)
    factors = 10.0 ** rng.uniform(-8, 8, m) if kind == "scaled" else np.ones(m)
    return factors[:, None] * A, *(
        (values + sign * gap) * np.append(factors, np.ones(n)) for sign, gap in zip((-1, 1), gaps, strict=True)
    )


def piqp(weights, z, A, lower, upper):
    """argmin sum(weights (p - z)^2) within the limits."""
    m, H = len(A), casadi.DM(np.diag(weights))
    options = {"piqp": {"eps_abs": 1e-11, "eps_rel": 1e-12, "eps_duality_gap_abs": 1e-12, "eps_duality_gap_rel": 1e-13}}
    solver = casadi.conic(
        "qp", "piqp", {"h": H.sparsity(), "a": casadi.DM(A).sparsity()}, options | {"error_on_fail": False}
    )
    found = solver(h=H, g=-weights * z, a=A, lba=lower[:m], uba=upper[:m], lbx=lower[m:], ubx=upper[m:])
    return found["x"].full().ravel() if solver.stats()["success"] else None


def loaded(A, lower, upper, units=1.0, kind=ActiveSet):
    J, polyhedron = MatrixJacobian(*A.shape, None), kind(*A.shape)
    J.update(A)
    polyhedron.lower, polyhedron.upper, polyhedron.scales = lower, upper, units
    polyhedron.load(J)
    return polyhedron


def unit_rows(A, lower, upper):
    lengths = np.linalg.norm(A, axis=1)
    divisors = np.append(np.where(lengths > 0, lengths, 1.0), np.ones(A.shape[1]))
    return A / divisors[: len(A), None], lower / divisors, upper / divisors


def violations(A, lower, upper, p):
    values = np.append(A @ p, p)
    return values - np.clip(values, lower, upper)


@pytest.mark.parametrize("kind", KINDS[:-1])
def test_nearest_point_is_piqps_from_cold_and_warm_starts(kind):
    rng, compared = np.random.default_rng(KINDS.index(kind)), 0
    for _ in range(40):
        A, lower, upper = random_polyhedron(rng, kind)
        m, n = A.shape
        units = 10.0 ** rng.uniform(-1, 1, n)
        polyhedron, plain = loaded(A, lower, upper, units), unit_rows(A, lower, upper)
        for _ in range(3):
            z = 3.0 * rng.standard_normal(n)
            p = polyhedron.nearest(z, np.empty(n))
            y, side = polyhedron.y, polyhedron.working_set
            assert np.abs(violations(*plain, p)).max() < 1e-10
            assert not violations(A, lower, upper, p)[m:].any()
            assert (p == np.where(side > 0, upper, lower)[m:])[side[m:] != 0].all()
            np.testing.assert_allclose((z - p) / units**2, y[:m] @ A + y[m:], atol=1e-7)
            assert (y * side >= 0)[lower < upper].all()
            assert not y[side == 0].any()
            if (expected := piqp(units**-2, z, *plain)) is not None:
                np.testing.assert_allclose(p, expected, atol=1e-4)
                compared += 1
        assert polyhedron.capped == 0
    assert compared > 100


def least_squares_by_piqp(A, lower, upper, damping):
    m, n = A.shape
    limits = np.append(lower, np.full(m, -np.inf)), np.append(upper, np.full(m, np.inf))
    found = piqp(np.append(np.full(n, damping**2), np.ones(m)), np.zeros(n + m), np.hstack([A, np.eye(m)]), *limits)
    return found[:n]


def test_contradictory_rows_are_widened_least_and_damping_is_levenberg_marquardts():
    rng, contradictions = np.random.default_rng(0), 0
    for _ in range(60):
        A, lower, upper = random_polyhedron(rng, "contradictory")
        polyhedron, plain, n = loaded(A, lower, upper), unit_rows(A, lower, upper), A.shape[1]
        z = rng.standard_normal(n)
        p, least = polyhedron.nearest(z, np.empty(n)), violations(*plain, least_squares_by_piqp(*plain, 0.0))
        contradictions += polyhedron.contradictory
        np.testing.assert_allclose(violations(*plain, p), least, atol=1e-4)
        widened = plain[1] + np.minimum(least, 0) - 1e-7, plain[2] + np.maximum(least, 0) + 1e-7
        if (expected := piqp(np.ones(n), z, plain[0], *widened)) is not None:
            np.testing.assert_allclose(p, expected, atol=1e-2)
        for unscaled, rows in ((False, plain), (True, (A, lower, upper))):
            step = polyhedron.damped(0.3, unscaled, np.empty(n))
            np.testing.assert_allclose(step, least_squares_by_piqp(*rows, 0.3), atol=1e-4)
        assert polyhedron.capped == 0
    assert contradictions > 30


def test_with_equalities_alone_it_is_the_pseudoinverse():
    rng = np.random.default_rng(0)
    for rank in range(1, 7):
        A = rng.standard_normal((8, rank)) @ rng.standard_normal((rank, 6))
        b, z = A @ rng.standard_normal(6), 1e6 * rng.standard_normal(6)
        polyhedron = loaded(A, np.append(b, np.full(6, -np.inf)), np.append(b, np.full(6, np.inf)))
        tangent = z - np.linalg.pinv(A, 1e-10) @ A @ z
        np.testing.assert_allclose(
            polyhedron.nearest(z, np.empty(6)), tangent + np.linalg.pinv(A, 1e-10) @ b, atol=1e-7
        )
        np.testing.assert_allclose(polyhedron.project_null_space(z, np.empty(6)), tangent, atol=1e-7)


def test_nan_comes_back_and_spoils_no_later_solve():
    polyhedron = loaded(np.ones((1, 2)), np.array([1.0, 0, 0]), np.array([1.0, 1, 1]))
    assert np.isnan(polyhedron.nearest(np.array([np.nan, 0.0]), np.empty(2))).all()
    assert polyhedron.nearest(np.array([3.0, 0.0]), np.empty(2)) == pytest.approx([1, 0])
