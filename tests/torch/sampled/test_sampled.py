"""Constraints that only minibatches estimate, against the full batch's solution."""

import io
from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from itsqp_exp.errors import InputError
from itsqp_exp.torch import ConstrainedOptimizer, ConstraintWarning
from tests.helpers import ROOT

pytestmark = pytest.mark.filterwarnings("error::itsqp_exp.torch.ConstraintWarning")

ROWS = 1000
_rng = np.random.default_rng(0)
GROUP = torch.tensor(_rng.choice(3, ROWS, p=[0.5, 0.45, 0.05]))
X = torch.tensor(_rng.normal(size=(ROWS, 3))) + torch.tensor([[1.0, 0, 0], [0, 0.5, 0], [0, 0, 1.5]])[GROUP]
TARGET = X @ torch.tensor([1.0, -1.0, 0.5]).double() + 0.3 * torch.tensor(_rng.normal(size=ROWS))
MEMBER = torch.nn.functional.one_hot(GROUP).double()
EVERY_ROW = torch.arange(ROWS)


def loss(w, rows):
    return (X[rows] @ w - TARGET[rows]).square().mean()


def group_means(w, rows):
    """0 / 0 for a group that the rows miss."""
    return (X[rows] @ w) @ MEMBER[rows] / MEMBER[rows].sum(0)


def gap(w, rows):
    return group_means(w, rows)[:2].diff()


def full_batch(equalities=None, inequalities=None):
    constraints = [
        {"type": kind, "fun": lambda w, function=function: -function(torch.tensor(w), EVERY_ROW).numpy()}
        for kind, function in (("eq", equalities), ("ineq", inequalities))
        if function
    ]
    result = minimize(lambda w: loss(torch.tensor(w), EVERY_ROW).item(), np.ones(3), constraints=constraints, tol=1e-10)
    assert result.success
    return result.x


def adam(w):
    return torch.optim.Adam([w], 0.05)


class Fit:
    def __init__(self, equalities=None, inequalities=None, wrapped=adam, batch=32, draws=False):
        self.w = torch.full((3,), 0.1, dtype=torch.float64, requires_grad=True)
        self.generator, self.batch = torch.Generator().manual_seed(0), batch
        equal, at_most = (
            function and (lambda function=function: function(self.w, self.draw() if draws else self.rows))
            for function in (equalities, inequalities)
        )
        self.optimizer = ConstrainedOptimizer(wrapped(self.w), equal, inequalities=at_most, sampled=True)

    def draw(self):
        return torch.randint(ROWS, (self.batch,), generator=self.generator)

    def run(self, steps, unit=1.0, schedule=None):
        for _ in range(steps):
            self.rows = self.draw()
            self.optimizer.zero_grad()
            (unit * loss(self.w, self.rows)).backward()
            self.optimizer.step()
            if schedule:
                schedule.step()
        return self

    def finish(self):
        self.report = self.optimizer.finish()
        return self.w.detach().numpy()


@pytest.mark.parametrize("draws", [False, True])
@pytest.mark.slow
def test_equal_group_means_give_the_full_batch_solution_and_multiplier(draws):
    slope = (X.T @ MEMBER / MEMBER.sum(0))[:, :2].diff().numpy()
    system = np.block([[2 * (X.T @ X).numpy() / ROWS, slope], [slope.T, np.zeros((1, 1))]])
    *w, y = np.linalg.solve(system, np.r_[2 * (X.T @ TARGET).numpy() / ROWS, 0])
    fit = Fit(gap, draws=draws, wrapped=(lambda w: torch.optim.SGD([w], 0.01, 0.9)) if draws else adam)
    schedule = None if draws else torch.optim.lr_scheduler.CosineAnnealingLR(fit.optimizer, 700)
    # Sampling leaves about 0.03 in each weight, and the constraint moves two of them by 0.8 or more.
    assert fit.run(700, schedule=schedule).finish() == pytest.approx(w, abs=0.07)
    assert fit.report.multipliers.item() == pytest.approx(y, rel=0.15)


def test_a_step_does_not_depend_on_the_value_that_came_with_its_jacobian():
    def weights(last_error):
        errors = [0.0]
        fit = Fit(lambda w, rows: gap(w, rows) + errors[-1]).run(9)
        errors.append(last_error)
        return fit.run(1).w, fit

    (plain, first), (shifted, second) = weights(0.0), weights(1.0)
    assert torch.equal(plain, shifted)
    first.run(1), second.run(1)
    assert gap(second.w, second.rows) < gap(first.w, first.rows)  # The next step answers the higher value.


@pytest.mark.slow
def test_active_slack_repeated_and_missing_inequalities_beside_an_equality():
    def inequalities(w, rows):
        rare = group_means(w, rows)[2:]  # A fifth of the minibatches miss this group.
        return torch.cat([(rare - 0.2).repeat(10), -rare - 1])

    fit = Fit(gap, inequalities)
    with pytest.warns(ConstraintWarning, match="1 of 12 .* not settled: number 0"):
        assert fit.run(500).finish() == pytest.approx(full_batch(gap, inequalities), abs=0.1)
    assert gap(fit.w, EVERY_ROW) > 3 * fit.report.standard_errors[0]  # The warning is true.
    assert fit.report.multipliers[1] > 0
    assert fit.report.multipliers[-1] == pytest.approx(0, abs=1e-4)
    errors = fit.report.values - torch.cat([gap(fit.w, EVERY_ROW), inequalities(fit.w, EVERY_ROW)])
    assert (errors.abs() < 3 * fit.report.standard_errors).all()


def test_units_of_the_loss_and_of_each_constraint_change_nothing():
    def path(unit, units):
        def constraints(w, rows):
            return (group_means(w, rows) - 0.3) * torch.tensor(units)

        return Fit(constraints, wrapped=lambda w: torch.optim.SGD([w], 0.05 / unit)).run(40, unit).w.detach()

    assert torch.allclose(path(1.0, [1.0, 1.0, 1.0]), path(1e7, [1e-6, 1.0, 1e8]), rtol=1e-6)


@pytest.mark.slow
def test_a_curved_constraint_holds_at_the_average_though_the_iterates_scatter():
    """In 30 dimensions the iterates lie on the sphere, and their plain average would lie well inside it."""
    torch.manual_seed(0)
    w = torch.full((30,), 0.1, requires_grad=True)
    optimizer = ConstrainedOptimizer(
        torch.optim.SGD([w], 0.05), lambda: (torch.randn(64, 30) @ w).square().mean() - 1, sampled=True
    )
    for _ in range(600):
        optimizer.zero_grad()
        (w - 0.4 - 0.8 * torch.randn(30)).square().sum().backward()
        optimizer.step()
    report = optimizer.finish()
    assert w.square().sum().item() == pytest.approx(1, abs=0.06)
    assert report.values.item() == pytest.approx(w.square().sum().item() - 1, abs=0.05)


def test_standard_errors_are_the_size_of_the_errors():
    torch.manual_seed(0)
    w, noise = torch.zeros(60, requires_grad=True), torch.zeros(60)
    optimizer = ConstrainedOptimizer(torch.optim.SGD([w], 0.1), lambda: w - 0.2 + noise, sampled=True)
    for _ in range(300):
        noise.normal_()
        optimizer.zero_grad()
        (w + noise).square().sum().backward()
        optimizer.step()
    report = optimizer.finish()
    ratios = (report.values - (w.detach() - 0.2)) / report.standard_errors
    assert 0.7 < ratios.square().mean().sqrt() < 1.25


@pytest.mark.slow
def test_exact_constraints_hold_in_an_inner_optimizer():
    def norm(w, rows=None):
        return w.square().sum() - 0.1

    fit = Fit(gap, wrapped=lambda w: ConstrainedOptimizer(adam(w), inequalities=lambda: norm(w)))
    fit.run(300).finish()
    fit.optimizer.wrapped.finish()
    assert norm(fit.w) < 1e-12
    assert fit.w.detach().numpy() == pytest.approx(full_batch(gap, norm), abs=0.04)


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        (lambda w, rows: loss(w, rows) + 0.5, "1 of 1 sampled constraints do not hold"),
        (lambda w, rows: (X[rows[:0]] @ w).mean(), "number 0 holds is unknown"),
    ],
)
def test_finish_warns(constraint, words):
    fit = Fit(inequalities=constraint).run(100)
    with pytest.warns(ConstraintWarning, match=words):
        assert np.isfinite(fit.finish()).all()


def test_resuming_is_exact():
    whole, resumed, file = Fit(gap, group_means).run(15), Fit(gap, group_means), io.BytesIO()
    torch.save([whole.optimizer.state_dict(), whole.w, whole.generator.get_state()], file)
    file.seek(0)
    state, resumed.w.data, seed = torch.load(file, weights_only=True)
    resumed.optimizer.load_state_dict(state)
    resumed.generator.set_state(seed)
    for fit in (whole, resumed):
        fit.run(15)
    assert torch.equal(whole.w, resumed.w)
    assert all(map(torch.equal, whole.optimizer.report(), resumed.optimizer.report()))


def test_a_frozen_layer_stays_put_and_sparse_or_coarse_tensors_take_the_same_steps():
    def weights(sparse, dtype):
        torch.manual_seed(0)
        model = torch.nn.Sequential(torch.nn.Embedding(3, 2, sparse=sparse), torch.nn.Linear(2, 1)).to(dtype)
        optimizer = ConstrainedOptimizer(
            torch.optim.SGD(model.parameters(), 0.1), lambda: model(GROUP[:20]).mean() - 1, sampled=True
        )
        for step in range(25):
            if step == 10:
                frozen = model[1].weight.requires_grad_(False).clone()
            optimizer.zero_grad()
            model(GROUP[torch.randint(ROWS, (8,))]).square().mean().backward()
            optimizer.step()
        with pytest.warns(ConstraintWarning, match="do not hold"):  # The run is too short.
            optimizer.finish()
        assert torch.equal(model[1].weight, frozen)
        return torch.nn.utils.parameters_to_vector(model.parameters()).tolist()

    dense = weights(False, torch.float32)
    assert weights(True, torch.float32) == pytest.approx(dense, abs=1e-5)
    assert weights(False, torch.bfloat16) == pytest.approx(dense, abs=0.05)


@pytest.mark.parametrize("retain_graph", [False, True])
def test_outputs_of_the_forward_pass_are_refused_with_the_fix(retain_graph):
    w = torch.ones(3, dtype=torch.float64, requires_grad=True)
    optimizer = ConstrainedOptimizer(adam(w), lambda: outputs.mean(), sampled=True)
    outputs = X @ w
    outputs.square().mean().backward(retain_graph=retain_graph)
    with pytest.raises(InputError, match="call the model inside it"):
        optimizer.step()


@pytest.mark.parametrize(
    ("constraint", "error", "words"),
    [
        (lambda w, rows: gap(w.detach(), rows), InputError, "computed from the parameters"),
        (lambda w, rows: X[rows[GROUP[rows] == 0]] @ w, InputError, "NaN for one that is missing"),
        (lambda w, rows: w.sum() / 0, FloatingPointError, "infinite"),
        (lambda w, rows: (w - w.detach()).sqrt() + 1, FloatingPointError, "gradient is not finite"),
    ],
)
def test_bad_constraints_are_refused(constraint, error, words):
    with pytest.raises(error, match=words):
        Fit(constraint).run(5)


def test_several_processes_get_a_warning(monkeypatch):
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.distributed, "get_world_size", lambda: 2)
    with pytest.warns(ConstraintWarning, match="drift apart"):
        Fit(gap).run(1)


def test_there_are_no_settings():
    with pytest.raises(InputError, match="leave out beta"):
        ConstrainedOptimizer(adam(torch.ones(1, requires_grad=True)), lambda: None, sampled=True, beta=1)


@pytest.mark.slow
def test_each_package_in_the_fairness_example_comes_near_ipopt(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    import fairness

    best = fairness.score(fairness.full_batch(0, 0.05)[0], 0)
    assert best["training smooth"] == pytest.approx(0.05, abs=1e-6)
    settings = ({}, {"integral": 0.03, "proportional": 1.0}, {"dual_rate": 0.1, "penalty": 1.0})  # For a short run.
    for candidates, keywords in zip(fairness.CANDIDATES.values(), settings, strict=True):
        method = partial(candidates[0], **keywords)
        run = fairness.train(method, 0.03, "linear", 0, 0.05, steps=250)[True]
        assert run["training smooth"] == pytest.approx(0.05, abs=0.015)
        assert run["training loss"] == pytest.approx(best["training loss"], abs=0.005)
