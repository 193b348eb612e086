"""A wrapped optimizer reaches the solutions that closed forms, the SVD and SciPy give."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq, nnls

from itsqp_exp.torch import ConstrainedOptimizer, ConstraintWarning

pytestmark = pytest.mark.filterwarnings("error::itsqp_exp.torch.ConstraintWarning")
CORNER = -1 / np.sqrt(3)  # Each entry of the point on the unit sphere with the lowest sum.


def solve(x0, loss, equalities=None, inequalities=None, steps=60, optimizer=None, dtype=torch.float64, decays=False):
    x = torch.tensor(x0, dtype=dtype, requires_grad=True)
    wrapped = (optimizer or (lambda params: torch.optim.SGD(params, 0.3)))([x])
    kept = ConstrainedOptimizer(
        wrapped, equalities and (lambda: equalities(x)), inequalities=inequalities and (lambda: inequalities(x))
    )
    schedule = torch.optim.lr_scheduler.LinearLR(kept, 1.0, 0.0 if decays else 1.0, steps)

    def closure():
        kept.zero_grad()
        (value := loss(x)).backward()
        return value

    for _ in range(steps):
        kept.step(closure)
        schedule.step()
    report = kept.finish()
    return x.detach().double().numpy(), report


def sphere(x):
    return x @ x - 1


def distance_to(target):
    return lambda x: (x - torch.tensor(target, dtype=x.dtype)).square().sum() / 2


class Opaque(torch.autograd.Function):
    """A square with no batching rule, whose second derivative is silently missing."""

    @staticmethod
    def forward(context, x):
        context.x = x.detach().numpy().copy()
        return torch.tensor(context.x**2)

    @staticmethod
    def backward(context, slope):
        return torch.tensor(2 * context.x * slope.detach().numpy())


@pytest.mark.parametrize(
    ("x0", "equalities"),
    [
        ([0.0, 0, 0], sphere),
        ([1e5, 0, 3e4], sphere),
        ([1.0, 0, 0], lambda x: {"small": 1e-9 * sphere(x), "large": [1e9 * sphere(x), (sphere(x).sin(),)]}),
        ([1.0, 0, 0], lambda x: sphere(x.double()) * torch.tensor([1, 0.3], dtype=torch.float64)),
        ([1.0, 0, 0], lambda x: [sphere(x), x.softmax(0).sum() - 1]),
        ([1.0, 0, 0], lambda x: (Opaque.apply(x).sum() - 1) * torch.arange(1, 4)),
        ([1.0, 0, 0], lambda x: (Opaque.apply(x[:2]).sum() + x[2] ** 2 - 1) * torch.arange(1, 41)),
        ([1.0, 0, 0], lambda x: sphere(x) * (1 + 2j)),
    ],
    ids=["centre", "far", "units", "wider", "always met", "few opaque", "many opaque", "complex"],
)
def test_the_sphere_however_it_is_written(x0, equalities):
    x, _ = solve(x0, torch.sum, equalities, dtype=torch.float32, steps=40)
    np.testing.assert_allclose(x, CORNER, atol=1e-4)
    assert abs(x @ x - 1) < 1e-6


@pytest.mark.parametrize("wraps", [False, True])
def test_a_method_too_keeps_redundancy_that_float32_gradients_blur(wraps):
    x = torch.tensor([1.0, 0, 0], requires_grad=True)
    factors = torch.tensor([1, 0.3, 0.7], dtype=torch.float64)
    params = torch.optim.SGD([x], 0.1) if wraps else [x]
    optimizer = ConstrainedOptimizer(params, lambda: factors * sphere(x.double()), 100)
    for _ in range(100):
        x.grad = torch.ones(3)
        optimizer.step()
    report = optimizer.finish()
    np.testing.assert_allclose(x.detach(), CORNER, atol=1e-3)
    assert float(report.multipliers.double() @ factors) == pytest.approx(np.sqrt(3) / 2, rel=0.1)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision(dtype):
    x, _ = solve([1.0, 0, 0], torch.sum, lambda x: [sphere(x), 3 * sphere(x)], dtype=dtype, steps=30)
    np.testing.assert_allclose(x, CORNER, atol=4 * torch.finfo(dtype).eps)


def test_an_orthogonal_weight_reaches_the_solution_of_procrustes():
    rng = np.random.default_rng(0)
    target = np.linalg.qr(rng.normal(size=(128, 128)))[0] + 0.02 * rng.normal(size=(128, 128))
    left, _, right = np.linalg.svd(target)
    start = target + 0.03 * rng.normal(size=target.shape)
    W, report = solve(start, distance_to(target), lambda W: W @ W.T - torch.eye(128), dtype=torch.float32)
    np.testing.assert_allclose(W, left @ right, atol=1e-5)
    assert report.violation < 1e-6


@pytest.mark.parametrize(
    ("n", "m"), [(2, 30), (6, 12), (10, 80), pytest.param(150, 50, marks=pytest.mark.slow), (1500, 20)]
)
def test_the_nearest_point_of_a_polyhedron_with_rows_in_any_units(n, m):
    rng = np.random.default_rng(n)
    A, b, units = rng.normal(size=(m, n)), rng.uniform(0.1, 1, m), 10 ** rng.uniform(-6, 6, m)
    target, start = 3 * rng.normal(size=(2, n))
    root = np.linalg.cholesky(A @ A.T + 1e-10 * np.eye(m))
    y = nnls(root.T, np.linalg.solve(root, A @ target - b), maxiter=10_000)[0]
    rows, bounds = torch.tensor(units[:, None] * A), torch.tensor(units * b)
    x, report = solve(start, distance_to(target), None, lambda x: rows @ x - bounds, steps=90)
    np.testing.assert_allclose(x, target - A.T @ y, atol=2e-3)
    np.testing.assert_allclose(report.multipliers.numpy() * units, y, atol=0.1 * y.max())


@pytest.mark.slow
def test_noise_does_not_bounce_a_point_off_the_faces_of_a_simplex():
    target = np.random.default_rng(1).normal(0, 0.2, 60)
    shift = brentq(lambda shift: np.maximum(target - shift, 0).sum() - 1, -5, 5)
    torch.manual_seed(0)
    x, _ = solve(
        np.ones(60),
        lambda x: distance_to(target)(x) + 0.05 * torch.randn_like(x) @ x,
        lambda x: x.sum() - 1,
        torch.neg,
        steps=150,
        optimizer=lambda params: torch.optim.Adam(params, 0.02),
        decays=True,
    )
    np.testing.assert_allclose(x, np.maximum(target - shift, 0), atol=0.02)
    assert np.abs(x[target < shift - 0.05]).max() < 1e-12


def test_an_inequality_that_blocked_the_first_steps_is_dropped():
    x, report = solve([5.0, 0, 0], distance_to([0.3, 0.3, 0.3]), None, sphere)
    np.testing.assert_allclose(x, 0.3, atol=1e-6)
    assert report.multipliers == 0


def test_constraints_that_are_the_parameters_themselves():
    x, _ = solve([1.0, 2, 3], torch.sum, lambda x: x, steps=10)
    assert np.abs(x).max() < 1e-15


def test_a_step_out_of_the_domain_is_shortened():
    x, _ = solve([1.0, 1], lambda x: x[0] + 16 * x[1], lambda x: x.log().sum(), steps=150, decays=True)
    np.testing.assert_allclose(x, [4, 0.25], rtol=0.01)


@pytest.mark.parametrize("sign", [1, -1])
def test_adam_rests_at_the_optimum_of_the_loss_with_its_weight_decay(sign):
    normal, target = np.array([1.0, 2, 4]), np.array([3.0, -1, 0.5])
    x, _ = solve(
        [1.0, 0, 0],
        lambda x: sign * distance_to(target)(x),
        lambda x: torch.tensor(normal) @ x - 5,
        steps=150,
        optimizer=lambda params: torch.optim.Adam(params, 0.1, (0.7, 0.99), weight_decay=2.0, maximize=sign < 0),
        decays=True,
    )
    np.testing.assert_allclose(x, target / 3 + normal * (5 - normal @ target / 3) / (normal @ normal), atol=1e-3)


@pytest.mark.parametrize("kind", ["equalities", "inequalities"])
def test_lbfgs_finds_the_largest_eigenvector(kind):
    A = np.cov(np.random.default_rng(0).normal(size=(6, 20)))
    x, _ = solve(
        np.ones(6),
        lambda x: -x @ torch.tensor(A) @ x,
        steps=4,
        optimizer=lambda params: torch.optim.LBFGS(params, line_search_fn="strong_wolfe"),
        **{kind: sphere},
    )
    assert abs(x @ np.linalg.eigh(A)[1][:, -1]) == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize(
    "constraints",
    [
        {"equalities": lambda x: [1e-7 * (x[0] - 1), 1e-7 * (x[0] - 1.001)]},
        {"equalities": lambda x: x @ x + 1},
        {"equalities": sphere, "inequalities": lambda x: 2 - x[0]},
    ],
)
def test_constraints_that_cannot_be_met_are_told(constraints):
    with pytest.warns(ConstraintWarning, match="final point.* not met.* contradict") as caught:
        _, report = solve([3.0, 1, 0], distance_to([0.3, 0.3, 0.3]), steps=8, **constraints)
    assert f"off by {report.violation:.3g}." in str(caught[-1].message)


@pytest.mark.parametrize(("start", "radius"), [(0.0, 1.0), (1e-4, 1e-4), (1.0, 300.0)])
def test_the_call_with_no_setting_finds_the_size_of_a_small_problem_with_an_inequality(start, radius):
    x = torch.tensor([start, 0, 0], requires_grad=True)
    optimizer = ConstrainedOptimizer([x], inequalities=lambda: x @ x - radius**2, steps=250)
    for _ in range(250):
        x.grad = torch.full((3,), 1e-9)
        optimizer.step()
    optimizer.finish()
    np.testing.assert_allclose(x.detach() / radius, CORNER, atol=1e-3)
