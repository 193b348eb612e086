"""How often the reported value, give or take 1.96 standard errors, holds the gap on all training rows."""

import itertools

import torch
from fairness_task import BATCH, Rows, classifier, minibatches, split

from itsqp_exp.torch import ConstrainedOptimizer

STEPS, SEEDS, BOUND, RATE = 500, range(25), 0.05, 0.01
HABITS = ("the loss's minibatch", "its own minibatch", "shuffled epochs")


def error_over_standard_error(kind: str, habit: str, seed: int) -> float:
    model, training = classifier(kind, seed), split(seed)[0]

    def draw() -> Rows:
        return training.take(torch.randint(len(training.white), (BATCH,)))

    def excess() -> torch.Tensor:
        own = draw() if habit == "its own minibatch" else rows
        return own.excess(model(own.features), BOUND)

    optimizer = ConstrainedOptimizer(torch.optim.Adam(model.parameters(), RATE), inequalities=excess, sampled=True)
    batches = minibatches(training, seed) if habit == "shuffled epochs" else iter(draw, None)
    for rows in itertools.islice(batches, STEPS):
        optimizer.zero_grad()
        rows.loss(model(rows.features)).backward()
        optimizer.step()
    report = optimizer.finish()
    errors = report.values - training.excess(model(training.features), BOUND).detach()
    return (errors / report.standard_errors)[0].item()


if __name__ == "__main__":
    torch.set_num_threads(1)
    for habit in HABITS:
        runs = itertools.product(("linear", "network"), SEEDS)
        ratios = torch.tensor([error_over_standard_error(kind, habit, seed) for kind, seed in runs])
        held, spread = (ratios.abs() <= 1.96).sum(), ratios.square().mean().sqrt()
        print(f"{habit}: holds in {held} of {len(ratios)}; r.m.s. error {spread:.2f} standard errors", flush=True)
