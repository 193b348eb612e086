import io

import numpy as np
import pytest
import torch

from itsqp_exp import InputError, minimize
from itsqp_exp.torch import ConstrainedOptimizer
from tests.helpers import ROOT

NOISE = torch.tensor(np.random.default_rng(0).normal(1, 0.1, (400, 3)))
# A method other than auto returns its last iterate.
ends_near_the_constraints = pytest.mark.filterwarnings("ignore:At the final point")


def on_sphere(method="auto", dtype=torch.float64, steps=400, **options):
    a, b = torch.tensor([[1.0, 0.5]], dtype=dtype, requires_grad=True), torch.zeros((), dtype=dtype, requires_grad=True)

    def constraints():
        c = a.square().sum() + b.square() - 1
        return [c, 0.3 * c]

    return a, b, ConstrainedOptimizer([a, b], constraints, steps, method, **options)


def train(a, b, optimizer, steps):
    for k in steps:
        optimizer.zero_grad()
        (NOISE[k].to(a.dtype) @ torch.cat([a[0], b[None]])).backward()
        optimizer.step()


def point(a, b):
    return np.append(a.detach().numpy(), b.item())


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_finds_the_optimum_under_redundant_constraints(dtype):
    a, b, optimizer = on_sphere(dtype=dtype)
    train(a, b, optimizer, range(400))
    optimizer.finish()
    np.testing.assert_allclose(point(a, b), -1 / np.sqrt(3), atol=0.02)
    assert abs(point(a, b) @ point(a, b) - 1) < 10 * torch.finfo(dtype).eps


def test_auto_takes_projected_gradient_steps_and_refuses_a_learned_metric():
    runs = [on_sphere(steps=30, **options) for options in ({}, {"metric": "none"})]
    for run in runs:
        train(*run, range(30))
    np.testing.assert_array_equal(point(*runs[0][:2]), point(*runs[1][:2]))
    for metric in ("learned", "diagonal"):
        with pytest.raises(InputError, match=f"metric='{metric}' needs gradients away"):
            on_sphere(metric=metric)


def test_takes_the_same_steps_as_minimize():
    a, b, optimizer = on_sphere("itsqp", beta=0.05)
    train(a, b, optimizer, range(1, 31))
    samples = iter(NOISE.numpy())  # minimize checks the first one, and does not step with it.
    constraint = {
        "type": "eq",
        "fun": lambda x: np.array([1, 0.3]) * (x @ x - 1),
        "jac": lambda x: np.outer([2, 0.6], x),
    }
    result = minimize(
        None,
        [1, 0.5, 0],
        (),
        "itsqp",
        lambda x: next(samples),
        constraints=constraint,
        options={"beta": 0.05, "maxiter": 30},
    )
    np.testing.assert_allclose(point(a, b), result.x, atol=1e-12)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("method", "options"),
    [("auto", {}), ("itsqp_inexact", {}), ("ssqp", {"lipschitz_gradient": 1.0, "lipschitz_period": 7})],
)
@ends_near_the_constraints
def test_state_dict_resumes_exactly(method, options, dtype):
    a, b, optimizer = on_sphere(method, dtype, 60, **options)
    train(a, b, optimizer, range(25))
    file = io.BytesIO()
    torch.save([a, b, optimizer.state_dict()], file)
    train(a, b, optimizer, range(25, 60))
    optimizer.finish()

    c, d, resumed = on_sphere(method, dtype, 60, **options)
    c.data, d.data, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed.load_state_dict(state)
    train(c, d, resumed, range(25, 60))
    resumed.finish()
    np.testing.assert_array_equal(point(a, b), point(c, d))


def test_misuse_is_named_and_leaves_the_parameters_alone():
    a, b, optimizer = on_sphere("ssqp")
    with pytest.raises(InputError, match="backward"):
        optimizer.step()
    with pytest.raises(InputError, match="several gradients"):
        train(a, b, optimizer, [0])
    with pytest.raises(InputError, match="another method"):
        optimizer.load_state_dict(on_sphere()[2].state_dict())
    a.grad.fill_(torch.nan)
    with pytest.raises(FloatingPointError):
        optimizer.step()
    assert list(point(a, b)) == [1, 0.5, 0]


@pytest.mark.parametrize("method", ["auto", "itsqp_inexact", "ssqp", "trust_region"])
@ends_near_the_constraints
def test_checkpoints_of_format_1_resume_to_the_point_that_they_reached_then(method):
    stored = torch.load(ROOT / "tests" / "data" / "format_1_checkpoints.pt", weights_only=True)[method]
    a, b, optimizer = on_sphere(method, steps=60, **stored["options"])
    a.data, b.data, state = stored["saved"]
    optimizer.load_state_dict(state)
    train(a, b, optimizer, range(25, 60))
    optimizer.finish()
    np.testing.assert_allclose(point(a, b), stored["final"], rtol=1e-9)
    with pytest.raises(InputError, match="another method"):
        on_sphere("adswitch")[2].load_state_dict(state)


def test_format_1_restores_the_options_of_auto_and_the_point_in_double_precision():
    stored = torch.load(ROOT / "tests" / "data" / "format_1_checkpoints.pt", weights_only=True)["auto"]
    a, b, optimizer = on_sphere(steps=60, beta=7.0, stability=False, momentum=False)
    a.data, b.data, state = stored["saved"]
    optimizer.load_state_dict(state)
    assert torch.equal(optimizer.state_dict()["itsqp_exp"]["iterate"]["x"], state["itsqp_exp"]["iterate.x"])
    train(a, b, optimizer, range(25, 60))
    optimizer.finish()
    np.testing.assert_allclose(point(a, b), stored["final"], rtol=1e-9)
