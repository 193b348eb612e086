"""The arrest records, the classifier, the gap between groups, and the full-batch solution by IPOPT.

The records are those of 5,226 people whom the Toronto police arrested for possessing a little marijuana. They come from
Michael Friendly of York University, by way of the R package carData and scikit-lego.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import casadi
import numpy as np
import pandas as pd
import torch
from sklego.datasets import load_arrests

HELD_OUT, BATCH, HIDDEN = 0.3, 128, 16
SHARPNESS = 4.0  # A decision has no gradient, so the constraint counts sigmoid(SHARPNESS * score) in its place.


class Rows(NamedTuple):
    features: torch.Tensor  # The person's colour is not among them.
    released: torch.Tensor
    weight: torch.Tensor  # 83% were released, so the classes are weighted to count equally.
    white: torch.Tensor

    def take(self, index: torch.Tensor) -> "Rows":
        return Rows(*(column[index] for column in self))

    def loss(self, scores: torch.Tensor) -> torch.Tensor:
        return torch.nn.functional.binary_cross_entropy_with_logits(scores, self.released, self.weight)

    def gap(self, decisions: torch.Tensor) -> torch.Tensor:
        return decisions[self.white].mean() - decisions[~self.white].mean()

    def smooth_gap(self, scores: torch.Tensor) -> torch.Tensor:
        return self.gap(torch.sigmoid(SHARPNESS * scores))

    def excess(self, scores: torch.Tensor, bound: float) -> torch.Tensor:
        """Two rows, since the mean of a minibatch's |gap| is more than |gap|."""
        gap = self.smooth_gap(scores)
        return torch.stack([gap, -gap]) - bound

    def balanced_accuracy(self, scores: torch.Tensor) -> float:
        right = ((scores > 0) == self.released).float()
        return (right[self.released == 1].mean() + right[self.released == 0].mean()).item() / 2


@cache
def split(seed: int) -> tuple[Rows, Rows]:
    """The training rows and the held-out ones."""
    records = load_arrests(as_frame=True)
    table = pd.get_dummies(records.drop(columns=["released", "colour"]).astype({"year": str}), drop_first=True)
    features = torch.tensor(table.to_numpy(np.float32))
    released, white = (torch.tensor(list(flags)) for flags in (records.released == "Yes", records.colour == "White"))
    order = torch.randperm(len(records), generator=torch.Generator().manual_seed(seed))
    held_out, training = order.tensor_split([round(HELD_OUT * len(records))])
    features = (features - features[training].mean(0)) / features[training].std(0)
    share = released[training].float().mean()
    rows = Rows(features, released.float(), 0.5 / share.where(released, 1 - share), white)
    return rows.take(training), rows.take(held_out)


def minibatches(rows: Rows, seed: int) -> Iterator[Rows]:
    """Shuffled epochs without end."""
    generator = torch.Generator().manual_seed(seed)
    while True:
        order = torch.randperm(len(rows.white), generator=generator)
        yield from map(rows.take, order[: len(order) // BATCH * BATCH].split(BATCH))


def classifier(kind: str, seed: int) -> torch.nn.Module:
    inputs = split(seed)[0].features.shape[1]
    torch.manual_seed(seed)
    hidden = [] if kind == "linear" else [torch.nn.Linear(inputs, HIDDEN), torch.nn.ReLU()]
    return torch.nn.Sequential(*hidden, torch.nn.Linear(HIDDEN if hidden else inputs, 1), torch.nn.Flatten(0))


@cache
def full_batch(seed: int, bound: float) -> tuple[torch.nn.Module, float]:
    """The linear classifier that IPOPT finds from all training rows at once, and the bound's multiplier."""
    features, released, weight, white = (column.double().numpy() for column in split(seed)[0])
    x = casadi.MX.sym("x", features.shape[1] + 1)
    scores = casadi.DM(np.c_[features, np.ones(len(features))]) @ x
    loss = casadi.dot(weight / len(weight), casadi.log1p(casadi.exp(scores)) - released * scores)
    gap = casadi.dot(white / white.sum() - (1 - white) / (1 - white).sum(), 1 / (1 + casadi.exp(-SHARPNESS * scores)))
    quiet = {"print_time": False, "error_on_fail": True, "ipopt": {"print_level": 0, "sb": "yes"}}
    solution = casadi.nlpsol("fair", "ipopt", {"x": x, "f": loss, "g": gap}, quiet)(x0=0, lbg=-bound, ubg=bound)
    model = classifier("linear", seed)
    torch.nn.utils.vector_to_parameters(torch.tensor(solution["x"].full().ravel()).float(), model.parameters())
    return model, abs(float(solution["lam_g"]))
