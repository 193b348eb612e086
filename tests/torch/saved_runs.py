"""Short runs that reach each kind of optimizer state. It uses only public names, so that any release can run it.

Saved pickles name this module and its classes.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import nn

from itsqp_exp import Method
from itsqp_exp.solvers.auto import Auto
from itsqp_exp.solvers.ssqp import Ssqp
from itsqp_exp.torch import ConstrainedOptimizer

SAVED_AT, STEPS = 13, 24
LIPSCHITZ = {"lipschitz_gradient": 1.0, "lipschitz_period": 5}


@dataclass
class HeavyBall(Method):
    beta: float = 0.02

    def start(self, it):
        self.g, self.velocity, self.generator = np.zeros(it.n), np.zeros(it.n), np.random.default_rng(0)

    def step(self, it):
        self.velocity = 0.8 * self.velocity - self.beta * self.generator.uniform(0.5, 1) * it.sample(self.g)
        it.x = it.x + it.project(self.velocity, self.u)


@dataclass
class SmoothedSsqp(Ssqp):
    """Has state of its own, and also reads `d`, which is only a work vector to its base."""

    def start(self, it):
        super().start(it)
        self.mean = np.zeros(it.n)

    def step(self, it):
        self.mean = 0.5 * self.mean + 0.01 * self.d
        super().step(it)
        it.x = it.x + self.mean


@dataclass
class ShakenAuto(Auto):
    def start(self, it):
        super().start(it)
        self.size = 0.01

    def step(self, it):
        super().step(it)
        self.size *= 0.9
        it.x = it.x + self.size * it.rng.normal(size=it.n)


class Square(torch.autograd.Function):
    """Has no second derivative."""

    @staticmethod
    def forward(context, x):
        context.x = x.detach().clone()
        return x * x

    @staticmethod
    def backward(context, slope):
        return 2 * context.x * slope.detach()


def wave(shape, phase):
    """Stands in for random numbers, which may differ between versions of torch."""
    return (torch.arange(1, np.prod(shape) + 1, dtype=torch.float64) ** 1.5 + phase).sin().view(shape)


def linear(rows, columns):
    model = nn.Linear(columns, rows, dtype=torch.float64)
    model.weight.data, model.bias.data = wave((rows, columns), 0) * (2 / columns) ** 0.5, wave((rows,), 1)
    return model


def by_method(method, **options):
    model = linear(2, 3)
    return model, ConstrainedOptimizer(
        model.parameters(), lambda: [model.weight.square().sum() - 1, model.bias.prod() - 0.1], STEPS, method, **options
    )


def by_sgd(rows, columns, function, kind="constraints"):
    model = linear(rows, columns)
    return model, ConstrainedOptimizer(torch.optim.SGD([model.weight], 0.02), **{kind: lambda: function(model.weight)})


def by_default(**options):
    model = linear(2, 3)
    return model, ConstrainedOptimizer(
        model.parameters(), inequalities=lambda: model.weight.norm(dim=1) - 0.5, steps=STEPS, **options
    )


def by_lbfgs():
    model = linear(2, 3)
    return model, ConstrainedOptimizer(torch.optim.LBFGS([model.weight], 0.5, 1), lambda: model.weight.norm() - 1)


def held_by_its_model():
    model = linear(2, 3)
    model.optimizer = ConstrainedOptimizer(model.parameters(), lambda: model(model.weight[0]) - 1, STEPS)
    return model, model.optimizer


def with_no_lambda():
    model = linear(2, 3)
    return model, ConstrainedOptimizer(torch.optim.AdamW(model.parameters(), 0.05), model.weight.sum)


def sampled(wrap):
    model = linear(2, 3)
    model.register_buffer("inputs", wave((4, 3), 0))
    return model, ConstrainedOptimizer(
        wrap(model),
        lambda: model(model.inputs)[:, 0].mean() - 1,
        STEPS,
        inequalities=lambda: model(model.inputs).square().mean(0) - 0.2,
        sampled=True,
    )


def adam(model):
    return torch.optim.Adam(model.parameters(), 0.05)


METHODS = {
    "auto": {},
    "itsqp": {"beta": 0.1, "beta_schedule": "adagrad", "alpha_rule": "adagrad", "nu": 0.2},
    "itsqp_inexact": {"beta": 0.05},
    "ssqp": LIPSCHITZ,
    "ssqpl": LIPSCHITZ,
    "tssqp": {"beta": 0.05},
    "spd": {"beta": 0.01},
    "ssl_alm": {},
    "nupi": {"beta": 0.02, "nu": 0.5},
    "trust_region": LIPSCHITZ,
    "adswitch": {"switch": 10.0, "beta": 0.1},
}
RUNS = {name: partial(by_method, name, **options) for name, options in METHODS.items()} | {
    "auto_with_options": partial(by_method, "auto", beta=0.3, averaging="half", dogleg=False),
    "own_method": partial(by_method, HeavyBall),
    "own_ssqp": partial(by_method, SmoothedSsqp, **LIPSCHITZ),
    "own_auto": partial(by_method, ShakenAuto),
    "held_by_its_model": held_by_its_model,
    "direct": partial(by_sgd, 2, 3, lambda w: [w.norm() - 1, w.sum()]),
    "orthogonal": partial(by_sgd, 3, 3, lambda w: w.norm(dim=1) - 1),
    "preconditioned": partial(by_sgd, 26, 25, lambda w: w.norm(dim=1) + 0.2 * w.norm(dim=1).roll(1) - 1.2),
    "iterative": partial(by_sgd, 36, 2, lambda w: w.norm(dim=1) + 0.2 * w.norm(dim=1).roll(1) - 1.2),
    "few_inequalities": partial(by_sgd, 3, 3, lambda w: w.cumsum(1)[:, 1:] - 0.1, "inequalities"),
    "many_inequalities": partial(by_sgd, 12, 3, lambda w: w.cumsum(1) - 0.1, "inequalities"),
    "many_bounds": partial(by_sgd, 12, 3, lambda w: w - 0.1, "inequalities"),
    "differences": partial(by_sgd, 2, 3, lambda w: Square.apply(w).sum(1) - 1),
    "plain_kernels": partial(
        by_sgd, 2, 4, lambda w: torch.nn.functional.scaled_dot_product_attention(*[w[None, None]] * 3).sum() - 1
    ),
    "lbfgs": by_lbfgs,
    "no_lambda": with_no_lambda,
    "default_adam": by_default,
    "plain_adam": partial(by_default, lr=0.03, weight_decay=0.1),
    "sampled": partial(sampled, adam),
    "sampled_default": partial(sampled, nn.Module.parameters),
    "nested": partial(
        sampled, lambda model: ConstrainedOptimizer(model.parameters(), inequalities=lambda: model.bias, steps=STEPS)
    ),
}


def train(model, optimizer, steps):
    for step in steps:

        def loss(step=step):
            optimizer.zero_grad()
            errors = [x - 2 * wave(x.shape, 2) - 0.3 * wave(x.shape, 2 * step) for x in model.parameters()]
            (value := sum(error.square().sum() for error in errors)).backward()
            return value

        if hasattr(model, "inputs"):
            model.inputs = wave((4, 3), step)
        optimizer.step(loss)
    return model, optimizer


def resume(model, optimizer):
    """The last iterate, the final point and its multipliers."""
    train(model, optimizer, range(SAVED_AT, STEPS))
    last = nn.utils.parameters_to_vector(model.parameters()).detach()
    multipliers = optimizer.finish().multipliers
    return [last, nn.utils.parameters_to_vector(model.parameters()).detach(), multipliers]
