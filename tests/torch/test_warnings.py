"""What goes wrong is told, and leaves the model as it was."""

import pytest
import torch
from torch import nn

from itsqp_exp import InputError
from itsqp_exp.torch import ConstrainedOptimizer, ConstraintWarning

pytestmark = pytest.mark.filterwarnings("error::itsqp_exp.torch.ConstraintWarning")
DATA = torch.randn(64, 4, generator=torch.Generator().manual_seed(0))
both_backends = pytest.mark.parametrize(
    "wrap", [list, lambda params: torch.optim.Adam(params, 0.01)], ids=["auto", "Adam"]
)


def network(middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 8), middle, nn.Linear(8, 1))


def train(net, optimizer, steps, before_step=lambda step: None):
    for step in range(steps):
        before_step(step)
        optimizer.zero_grad()
        (net(DATA) - DATA[:, :1]).square().mean().backward()
        optimizer.step()


@both_backends
def test_the_closure_leaves_batch_statistics_and_random_numbers_alone(wrap):
    net = network(nn.BatchNorm1d(8))
    seeds = torch.get_rng_state()
    optimizer = ConstrainedOptimizer(wrap(net.parameters()), lambda: net(DATA + 100)[0] - 1, 5)
    train(net, optimizer, 5)
    optimizer.finish()
    assert net[1].num_batches_tracked == 5
    assert net[1].running_mean.abs().max() < 2
    assert torch.equal(seeds, torch.get_rng_state())


@both_backends
@pytest.mark.parametrize("cause", ["dropout", "minibatch"])
def test_randomness_gets_one_warning_that_names_the_option(wrap, cause):
    net, rows = network(nn.Dropout(0.1) if cause == "dropout" else nn.Tanh()), torch.arange(32)
    optimizer = ConstrainedOptimizer(wrap(net.parameters()), lambda: net(DATA[rows]).mean() - 1, 8)
    with pytest.warns(ConstraintWarning, match="random.*sampled=True") as caught:
        train(net, optimizer, 8, lambda step: cause == "minibatch" and rows.random_(64))
    assert [warning.filename for warning in caught] == [__file__]


def test_a_moving_target_or_the_users_own_change_of_the_parameters_is_not_randomness():
    net, target = network(nn.Tanh()), torch.zeros(())
    optimizer = ConstrainedOptimizer(torch.optim.Adam(net.parameters()), lambda: net(DATA).mean() - target)
    train(net, optimizer, 8, lambda step: target.add_(0.01))
    assert net(DATA).mean().item() == pytest.approx(0.08, abs=1e-3)
    optimizer = ConstrainedOptimizer(torch.optim.Adam(net.parameters()), lambda: net(DATA).mean())
    train(net, optimizer, 8, lambda step: net[2].bias.data.add_(0.1 * (-1) ** step))
    assert optimizer.finish().violation < 1e-6


def test_a_small_difference_of_large_outputs_is_met_to_its_own_rounding_error():
    net = network(nn.Tanh())
    optimizer = ConstrainedOptimizer(
        torch.optim.Adam(net.parameters()), lambda: (net(DATA[:4]) + 100).diff(dim=0) - 0.1
    )
    train(net, optimizer, 5)
    assert 0 < optimizer.finish().violation < 1e-4


@both_backends
def test_a_run_that_is_stuck_off_the_constraints_is_told_without_finish(wrap):
    net = network(nn.Tanh())
    optimizer = ConstrainedOptimizer(wrap(net.parameters()), lambda: [net[2].bias - 1, net[2].bias - 2], 60)
    with pytest.warns(ConstraintWarning, match=r"After 50 steps, 2 of 2 .* off by 0\.5"):
        train(net, optimizer, 60)
    assert net[2].bias.item() == pytest.approx(1.5, abs=1e-3)


def test_a_constraint_on_a_frozen_layer_is_told():
    net = network(nn.Tanh())
    net[0].requires_grad_(False)
    optimizer = ConstrainedOptimizer(torch.optim.Adam(net.parameters()), inequalities=lambda: 5 - net[0].bias)
    train(net, optimizer, 2)
    with pytest.warns(ConstraintWarning, match="inequality .* Unfreeze"):
        report = optimizer.finish()
    assert torch.equal(report.values, 5 - network(nn.Tanh())[0].bias)


def test_values_that_are_not_finite_stop_a_step_before_it_changes_anything():
    x, shift = torch.ones(3, requires_grad=True), torch.zeros(())
    optimizer = ConstrainedOptimizer(torch.optim.Adam([x]), lambda: (x + shift).sqrt().sum() - 3)
    for gradient, offset in ((torch.nan, 0), (1, -2), (1, -1)):
        x.grad = torch.full((3,), float(gradient))
        shift.fill_(offset)
        with pytest.raises(FloatingPointError, match="not finite"):
            optimizer.step()
        assert x.tolist() == [1, 1, 1]
        assert not optimizer.state


X, OTHER = torch.ones(3, requires_grad=True), torch.ones(3, requires_grad=True)
COMPUTED = X.sum()


@pytest.mark.parametrize(
    ("params", "arguments", "message"),
    [
        ([X], {"steps": 5}, "no constraints"),
        ([X], {"constraints": COMPUTED, "steps": 5}, "must be a function"),
        ([X], {"constraints": lambda: COMPUTED, "steps": 5}, "computed before"),
        ([X], {"constraints": lambda: X.sum().item(), "steps": 5}, "returned a float"),
        ([X], {"constraints": lambda: [X.sum(), X.detach()], "steps": 5}, "computed from the parameters"),
        ([X], {"constraints": OTHER.sum, "steps": 5}, "another copy"),
        ([X], {"inequalities": lambda: X <= 1, "steps": 5}, "comparison"),
        ([X], {"constraints": list, "steps": 5}, "no tensors"),
        ([X], {"constraints": lambda: X[:0], "steps": 5}, "no tensors"),
        ([X], {"constraints": X.sum}, "Give steps"),
        ([X], {"constraints": X.sum, "steps": "5"}, "steps must be"),
        ([X], {"constraints": X.sum, "steps": 5, "learning_rate": 1}, "learning_rate"),
        ([X], {"constraints": X.sum, "steps": 5, "lr": 0.1, "beta": 1}, "no learning rate"),
        ([X], {"inequalities": X.sum, "steps": 5, "method": "itsqp"}, "only equalities"),
        (torch.optim.SGD([X]), {"constraints": X.sum, "lr": 0.1}, "set options there"),
        ([torch.ones(2, dtype=torch.complex64, requires_grad=True)], {"constraints": X.sum, "steps": 5}, "Complex"),
    ],
)
def test_bad_input_is_named(params, arguments, message):
    with pytest.raises(InputError, match=message):
        ConstrainedOptimizer(params, **arguments)
