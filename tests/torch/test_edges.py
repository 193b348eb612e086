"""Far starts, mixed units, nesting, copies, and warnings that must come or must not."""

import copy
import io
import pickle
from types import SimpleNamespace

import pytest
import torch
from torch import nn

from itsqp_exp import InputError
from itsqp_exp.torch import ConstrainedOptimizer, ConstraintWarning

pytestmark = pytest.mark.filterwarnings("error::itsqp_exp.torch.ConstraintWarning")
both_backends = pytest.mark.parametrize(
    "wrap", [list, lambda params: torch.optim.Adam(params, 0.1)], ids=["auto", "Adam"]
)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def train(optimizer, loss, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    return optimizer


def test_adam_finds_the_optimum_from_a_far_start():
    w, gains = nn.Parameter(1000 * torch.randn(5, 2)), torch.tensor([[4.0], [3], [1], [0], [0]])
    optimizer = ConstrainedOptimizer(torch.optim.Adam([w], 0.05), lambda: w.T @ w - torch.eye(2))
    train(optimizer, lambda: -(gains * w * w).sum(), 80).finish()
    assert (gains * w * w).sum().item() == pytest.approx(7, abs=0.02)


@pytest.mark.parametrize("size", [1e3, 1e6])
def test_finish_goes_on_while_it_converges(size):
    w = nn.Parameter(size * torch.randn(12, 3))
    assert ConstrainedOptimizer(torch.optim.Adam([w]), lambda: w.T @ w - torch.eye(3)).finish().violation < 1e-5


def test_the_warning_names_the_largest_violation():
    x = nn.Parameter(torch.ones(2))
    optimizer = ConstrainedOptimizer(torch.optim.Adam([x]), lambda: [x[0] ** 2 + 1, 1e3 * (x[1] - 1), 1e3 * (x[1] - 2)])
    with pytest.warns(ConstraintWarning, match="equality [12] is off") as caught:
        report = optimizer.finish()
    assert f"off by {report.violation:.3g}" in str(caught[0].message)


def test_the_call_with_no_setting_solves_tensors_in_different_units():
    a, b = nn.Parameter(torch.full((2,), 100.0)), nn.Parameter(torch.full((2,), 0.01))

    def loss():
        return (torch.cat([a / 100, b * 100]) - torch.tensor([2.0, 3, 1, -1])).square().sum()

    def make(**options):
        return ConstrainedOptimizer([a, b], lambda: a.sum() / 100 + b.sum() * 100 - 4, 200, **options)

    resumed = make()
    resumed.load_state_dict(make(metric="none").state_dict())
    assert resumed.state_dict()["itsqp_exp"]["kind"] == "method"
    train(make(), loss, 200).finish()
    assert loss().item() == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize("other", [[0.0, 0.0], [0.1, 0.1], [0.005]])
def test_zeros_or_a_small_bias_are_not_other_units(other):
    a, b = nn.Parameter(torch.ones(2)), nn.Parameter(torch.tensor(other))
    assert ConstrainedOptimizer([a, b], lambda: a.sum() + b.sum(), 5).state_dict()["itsqp_exp"]["kind"] == "method"


@pytest.mark.slow
def test_a_rare_group_that_has_not_settled_is_told():
    inputs = torch.randn(4000, 5)
    labels = (torch.rand(4000) < (inputs @ torch.tensor([1.5, 1, -1, 0, 0.5])).sigmoid()).float()
    is_rare, net, rows = (torch.rand(4000) < 0.02) & (labels == 0), nn.Linear(5, 1), torch.arange(64)
    optimizer = ConstrainedOptimizer(
        torch.optim.Adam(net.parameters(), 0.03),
        inequalities=lambda: net(inputs[rows])[is_rare[rows]].sigmoid().mean() - 0.1,
        sampled=True,
    )

    def loss():
        return nn.functional.binary_cross_entropy_with_logits(net(inputs[rows.random_(4000)])[:, 0], labels[rows])

    train(optimizer, loss, 400)
    with pytest.warns(ConstraintWarning, match="have not settled"):
        optimizer.finish()


def test_nested_optimizers_resume_and_finish_as_one():
    def make():
        w = nn.Parameter(torch.tensor([1.0, 0, 0], dtype=torch.float64))
        exact = ConstrainedOptimizer(torch.optim.Adam([w], 0.1), lambda: w @ w - 1)
        return w, ConstrainedOptimizer(exact, inequalities=lambda: w[1] - 2, sampled=True)

    (w, whole), (v, resumed), file = make(), make(), io.BytesIO()
    torch.save([w.data, train(whole, lambda: -w.sum(), 10).state_dict()], file)
    v.data, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed.load_state_dict(state)
    train(whole, lambda: -w.sum(), 10).finish()
    train(resumed, lambda: -v.sum(), 10).finish()
    assert torch.equal(w, v)
    assert abs(w @ w - 1) < 1e-14
    with pytest.raises(InputError, match="another method"):
        ConstrainedOptimizer(torch.optim.Adam([w]), inequalities=w.sum, sampled=True).load_state_dict(state)


@pytest.mark.parametrize("by_rate", [False, True])
def test_a_frozen_layer_that_meets_its_constraint_gets_no_warning(by_rate):
    w, x = nn.Parameter(torch.randn(30, 4)), nn.Parameter(torch.ones(1))
    adam = torch.optim.Adam([{"params": [w]}, {"params": [x]}])
    optimizer = ConstrainedOptimizer(adam, lambda: w.square().sum(1) - 0.7)
    assert optimizer.finish().violation > 0
    adam.param_groups[0]["lr"] *= not by_rate
    w.requires_grad_(by_rate)
    train(optimizer, x.sum, 50).finish()
    assert w.requires_grad == by_rate


@both_backends
def test_finish_restores_feasibility_in_inference_mode(wrap):
    x = nn.Parameter(torch.randn(3))
    optimizer = train(ConstrainedOptimizer(wrap([x]), lambda: x.square().sum() - 1, 3), x.sum, 2)
    with torch.inference_mode():
        assert optimizer.finish().violation < 1e-6
    assert train(optimizer, x.sum, 1).finish().violation < 1e-6


@both_backends
def test_a_mask_that_changes_the_number_of_rows_is_refused(wrap):
    x = nn.Parameter(torch.tensor([0.2, -0.01]))
    with pytest.raises(InputError, match="number must be fixed"):
        train(ConstrainedOptimizer(wrap([x]), lambda: x[x > 0] - 0.2, 20), lambda: (x - 1).square().sum(), 20)


def test_a_row_that_is_not_finite_is_named():
    x, bounds = nn.Parameter(torch.zeros(2)), torch.tensor([1, torch.inf])
    optimizer = ConstrainedOptimizer(torch.optim.Adam([x]), x.sum, inequalities=lambda: x - bounds)
    with pytest.raises(FloatingPointError, match=r"inequality 1 is -inf.*bound is infinite.*sampled=True"):
        train(optimizer, x.sum, 1)
    with pytest.raises(FloatingPointError, match="equality 1 is -inf"):
        train(ConstrainedOptimizer([x], lambda: x - bounds, 3), x.sum, 1)


def test_a_stale_intermediate_is_refused_but_not_a_view_or_other_features():
    w = nn.Parameter(torch.ones(2, 2))
    for stale in (2 * w, w + 1, w[0].exp()):
        with pytest.raises(InputError, match="before it was called"):
            ConstrainedOptimizer(torch.optim.Adam([w]), lambda stale=stale: stale.sum() - 1)
    row, features = w[0], torch.ones(2, requires_grad=True).exp()
    optimizer = ConstrainedOptimizer(torch.optim.Adam([w]), lambda: row @ features - 1)
    assert train(optimizer, w.sum, 2).finish().violation < 1e-6


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_plain_object_that_holds_the_optimizer_is_copied_with_it(clone):
    trainer = SimpleNamespace(x=nn.Parameter(torch.ones(2)), total=1.0)
    trainer.optimizer = ConstrainedOptimizer(torch.optim.Adam([trainer.x]), lambda: trainer.x.sum() - trainer.total)
    twin = clone(trainer)
    twin.total = 3.0
    twin.optimizer.finish()
    assert (trainer.x.sum().item(), twin.x.sum().item()) == pytest.approx((2, 3))


@pytest.mark.slow
def test_long_steps_off_constraints_that_are_within_reach_get_no_warning():
    torch.manual_seed(1)
    encoder, decoder = (nn.Sequential(nn.Linear(i, 16), nn.Tanh(), nn.Linear(16, o)) for i, o in ((8, 2), (2, 8)))
    data = torch.randn(100, 2) @ torch.randn(2, 8)
    optimizer = ConstrainedOptimizer(
        [*encoder.parameters(), *decoder.parameters()],
        lambda: [encoder(data).mean(0), encoder(data).T.cov() - torch.eye(2)],
        200,
    )
    train(optimizer, lambda: nn.functional.mse_loss(decoder(encoder(data)), data), 100)
    assert optimizer.finish().violation < 1e-4
