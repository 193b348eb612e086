"""Networks train on their constraints, and the optimizer behaves as the one that it wraps."""

import copy
import io
import itertools
import pickle

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn

from itsqp_exp import InputError
from itsqp_exp.torch import ConstrainedOptimizer
from tests.helpers import ROOT

pytestmark = pytest.mark.filterwarnings("error::itsqp_exp.torch.ConstraintWarning")
ORDER = torch.randperm(1797, generator=torch.Generator().manual_seed(0))
IMAGES, LABELS = torch.tensor(load_digits().data / 16).float()[ORDER], torch.tensor(load_digits().target)[ORDER]
TRAIN = 1400


@pytest.fixture(autouse=True)
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    yield
    torch.set_num_threads(threads)


def mlp(*widths):
    layers = [layer for pair in itertools.pairwise((64, *widths, 10)) for layer in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def loss_of(net, step):
    rows = torch.randint(TRAIN, (64,), generator=torch.Generator().manual_seed(step))
    return nn.functional.cross_entropy(net(IMAGES[rows]), LABELS[rows])


def train(net, optimizer, steps, schedule=None):
    for step in steps:
        optimizer.zero_grad()
        loss_of(net, step).backward()
        optimizer.step()
        if schedule:
            schedule.step()


def accuracy(net):
    return (net(IMAGES[TRAIN:]).argmax(1) == LABELS[TRAIN:]).float().mean().item()


def row_norms(net):
    return net[0].weight.square().sum(1) - 1


def shares(net):
    return net(IMAGES[:64]).softmax(1).mean(0) - 0.1


def same(one, other):
    return all(map(torch.equal, one.parameters(), other.parameters()))


@pytest.mark.parametrize(
    ("widths", "constraints"), [((512, 256), lambda net: net[-1].bias.sum()), ((128, 64), row_norms)]
)
@pytest.mark.slow
def test_the_call_with_no_setting_trains_a_network_and_finish_keeps_it(widths, constraints):
    net = mlp(*widths)
    optimizer = ConstrainedOptimizer(net.parameters(), lambda: constraints(net), 300)
    train(net, optimizer, range(300))
    before = accuracy(net)
    optimizer.finish()
    assert accuracy(net) >= before > 0.95
    assert constraints(net).abs().max() < 1e-6


def test_many_constraints_need_no_jacobian_in_memory():
    net = mlp(1000)
    optimizer = ConstrainedOptimizer(net.parameters(), lambda: row_norms(net), 3)
    with torch.profiler.profile(profile_memory=True) as profile:
        train(net, optimizer, range(3))
    assert max(event.self_cpu_memory_usage for event in profile.events()) <= 4 * net[0].weight.nbytes


def test_attention_outputs_are_constrained_though_its_fused_kernel_has_no_second_derivative():
    block = nn.TransformerEncoderLayer(16, 2, 32, 0.0, batch_first=True)
    net = nn.Sequential(nn.Unflatten(1, (4, 16)), block, nn.Flatten(), nn.Linear(64, 10))
    optimizer = ConstrainedOptimizer(torch.optim.Adam(net.parameters()), lambda: shares(net))
    train(net, optimizer, range(3))
    assert optimizer.finish().violation < 1e-6


def test_a_network_is_kept_monotone_by_nearly_parallel_inequalities():
    net = nn.Sequential(nn.Linear(1, 24), nn.Tanh(), nn.Linear(24, 1))
    grid = torch.linspace(-2, 2, 100)[:, None]
    optimizer = ConstrainedOptimizer(
        torch.optim.Adam(net.parameters(), 0.05), inequalities=lambda: -net(grid).diff(dim=0)
    )
    for _ in range(60):
        optimizer.zero_grad()
        (loss := (net(grid) - grid.abs()).square().mean()).backward()
        optimizer.step()
    optimizer.finish()
    assert net(grid).diff(dim=0).min() > -1e-6
    assert loss < 0.95 * grid.abs().var()  # Better than any constant.


@pytest.mark.parametrize("wraps", [False, True])
def test_groups_decay_and_schedulers_act_as_in_adam_while_no_constraint_binds(wraps):
    plain = mlp(12)
    net = copy.deepcopy(plain)

    def groups(model):
        return [{"params": model[0].parameters(), "lr": 0.02, "weight_decay": 0.1}, {"params": model[2].parameters()}]

    adam, loose = torch.optim.Adam(groups(plain), 0.005), {"inequalities": lambda: row_norms(net) - 100}
    if wraps:
        optimizer = ConstrainedOptimizer(torch.optim.Adam(groups(net), 0.005), **loose)
    else:
        optimizer = ConstrainedOptimizer(groups(net), lr=0.005, **loose)
    for model, own in ((plain, adam), (net, optimizer)):
        train(model, own, range(12), torch.optim.lr_scheduler.StepLR(own, 4, 0.3))
    assert same(plain, net)
    assert optimizer.param_groups[0]["weight_decay"] == 0.1


def test_a_scheduler_acts_on_a_small_problem_too_and_a_named_method_refuses_it():
    net = mlp(4)
    optimizer = ConstrainedOptimizer(net.parameters(), lambda: net[2].bias.sum(), 10)
    train(net, optimizer, range(1), torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.0))
    weight = net[0].weight.clone()
    train(net, optimizer, range(3))
    assert torch.equal(weight, net[0].weight)
    named = ConstrainedOptimizer(net.parameters(), lambda: net[2].bias.sum(), 10, "itsqp")
    with pytest.raises(InputError, match="no learning rate, scheduler"):
        train(net, named, range(1), torch.optim.lr_scheduler.StepLR(named, 1))


@pytest.mark.parametrize("width", [4, 32])
def test_layers_are_frozen_thawed_and_added_during_a_run(width):
    net = mlp(width)
    net[0].requires_grad_(False)
    optimizer = ConstrainedOptimizer(net[0].parameters(), lambda: net[0].bias.sum() + net[2].bias.sum(), 20)
    optimizer.add_param_group({"params": net[2].parameters()})
    for moving, still in ((net[2], net[0]), (net[0], net[2])):
        moving.requires_grad_(True), still.requires_grad_(False)
        before = copy.deepcopy((moving, still))
        train(net, optimizer, range(4))
        change = (moving.weight - before[0].weight).flatten()
        (gradient,) = torch.autograd.grad(sum(loss_of(net, step) for step in range(4)), moving.weight)
        assert torch.cosine_similarity(change, gradient.flatten(), 0) < -0.5
        assert same(before[1], still)
    assert optimizer.finish().violation < 1e-6


def build(net, kind):
    if kind == "no setting":
        return ConstrainedOptimizer(net.parameters(), lambda: row_norms(net), 30)
    adam = torch.optim.AdamW(net.parameters(), 0.01)
    if kind == "outputs":
        return ConstrainedOptimizer(adam, lambda: shares(net))
    return ConstrainedOptimizer(adam, lambda: net[2].bias.sum(), inequalities=lambda: row_norms(net) + 0.6)


@pytest.mark.parametrize(("kind", "width"), [("no setting", 4), ("no setting", 40), ("outputs", 40), ("both", 40)])
def test_checkpoints_copies_and_pickles_resume_bit_for_bit(kind, width):
    net, fresh = mlp(width), mlp(width)
    optimizer, file = build(net, kind), io.BytesIO()
    train(net, optimizer, range(11))
    torch.save([net.state_dict(), optimizer.state_dict()], file)
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    loaded = build(fresh, kind)
    fresh.load_state_dict(weights), loaded.load_state_dict(state)
    runs = [(net, optimizer), (fresh, loaded), copy.deepcopy((net, optimizer))]
    runs.append(pickle.loads(pickle.dumps(runs[-1])))
    for model, own in runs:
        train(model, own, range(11, 20))
        own.finish()
        assert same(net, model)


def test_a_checkpoint_of_format_2_resumes_a_network_with_the_method_that_made_it():
    stored = torch.load(ROOT / "tests" / "data" / "format_2_checkpoint.pt", weights_only=True)
    net = nn.Sequential(nn.Linear(64, 14), nn.ReLU(), nn.Linear(14, 10)).double()
    optimizer = ConstrainedOptimizer(net.parameters(), lambda: net[2].bias.sum(), 12)
    net.load_state_dict(stored["weights"]), optimizer.load_state_dict(stored["state"])
    for _ in range(6):
        optimizer.zero_grad()
        nn.functional.cross_entropy(net(IMAGES[:64].double()), LABELS[:64]).backward()
        optimizer.step()
    optimizer.finish()
    torch.testing.assert_close(net[2].weight, stored["final"], rtol=1e-9, atol=1e-12)


def test_checkpoints_that_do_not_fit_are_refused_and_adams_own_is_taken():
    net = mlp(8)
    adam, other = torch.optim.AdamW(net.parameters()), build(net, "both")
    train(net, adam, range(2)), train(net, other, range(1))
    optimizer = build(net, "outputs")
    with pytest.raises(InputError, match="other constraints"):
        optimizer.load_state_dict(other.state_dict())
    assert not optimizer.state
    optimizer.load_state_dict(adam.state_dict())
    assert optimizer.state[net[0].weight]["step"] == 2


@pytest.mark.parametrize("wrapped", [torch.optim.SparseAdam, torch.optim.SGD, list])
def test_sparse_gradients(wrapped):
    table = nn.Embedding(40, 3, sparse=True)
    optimizer = ConstrainedOptimizer(wrapped(table.parameters()), lambda: table(torch.arange(5)).norm(dim=1) - 1, 5)
    before = table.weight.clone()
    for _ in range(5):
        optimizer.zero_grad()
        table(torch.tensor([0, 7])).sum().backward()
        optimizer.step()
    assert optimizer.finish().violation < 1e-6
    change = table.weight[7] - before[7]
    assert change.max() < 0
    expected = change.mean() if wrapped is list else torch.tensor(-5e-3)  # Five steps at torch's default rate.
    torch.testing.assert_close(change, expected.expand(3), atol=1e-5, rtol=0)
    torch.testing.assert_close(table.weight[8:], before[8:], atol=1e-6, rtol=0)


def test_autocast_a_scaler_and_accumulation_give_the_steps_of_plain_training():
    plain = mlp(16)
    net, scaler = copy.deepcopy(plain), torch.amp.GradScaler("cpu")
    one, other = (
        ConstrainedOptimizer(torch.optim.SGD(m.parameters(), 0.1), lambda m=m: shares(m)) for m in (plain, net)
    )
    train(plain, one, range(5))
    for step, factor in ((0, torch.inf), *((step, 0.5) for step in range(5))):
        other.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            for _ in range(2):
                scaler.scale(factor * loss_of(net, step)).backward()
            scaler.step(other)
        scaler.update()
    torch.testing.assert_close(net[2].weight, plain[2].weight, atol=2e-3, rtol=0)
    assert other.finish().violation < 1e-6


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.slow
def test_lightning_trains_and_resumes(tmp_path):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            torch.manual_seed(0)
            self.net = mlp(16)

        def training_step(self, batch, index):
            return loss_of(self.net, index) if index != 3 else None

        def configure_optimizers(self):
            optimizer = ConstrainedOptimizer(torch.optim.AdamW(self.parameters(), 0.01), lambda: row_norms(self.net))
            return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1)]

    def fit(epochs, checkpoint=None):
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", enable_checkpointing=False, **quiet)
        trainer.fit(module := Module(), torch.utils.data.DataLoader(range(8)), ckpt_path=checkpoint)
        return module, trainer

    fit(1)[1].save_checkpoint(tmp_path / "half.ckpt")
    (whole, trainer), (resumed, _) = fit(2), fit(2, tmp_path / "half.ckpt")
    assert same(whole, resumed)
    assert trainer.optimizers[0].report().violation < 1e-3
    assert loss_of(whole.net, 0) < loss_of(Module().net, 0) - 0.1


@pytest.mark.slow
@pytest.mark.xfail(reason="About one start in four still derails, and rounding decides which.", strict=False)
def test_a_rate_that_saturates_the_constrained_outputs_does_not_derail_the_run():
    net = mlp(256, 128)
    optimizer = ConstrainedOptimizer(torch.optim.Adam(net.parameters(), 0.03), lambda: shares(net))
    train(net, optimizer, range(30))
    assert optimizer.finish().violation < 1e-6
    assert accuracy(net) > 0.5
