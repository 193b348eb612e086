"""The networks and constraints that `networks.py` trains, on scikit-learn's 8 x 8 digits."""

import itertools
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

SPLIT = {"train": 1000, "validation": 300, "test": 497}
ANCHORS = 256  # Training images on which outputs are constrained.


@cache
def digits() -> dict[str, tuple[Tensor, Tensor]]:
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    rows = order.split(list(SPLIT.values()))
    return {name: (images[part].float() / 16, labels[part]) for name, part in zip(SPLIT, rows, strict=True)}


def mlp(*widths: int) -> nn.Sequential:
    layers = [layer for pair in itertools.pairwise((64, *widths, 10)) for layer in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def cnn() -> nn.Sequential:
    return nn.Sequential(
        nn.Unflatten(1, (1, 8, 8)),
        nn.Conv2d(1, 16, 3),
        nn.BatchNorm2d(16),
        nn.ReLU(),
        nn.Conv2d(16, 48, 3),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(48 * 16, 10),
    )


class Transformer(nn.Module):
    """Each pair of an image's rows is a token."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.embed, self.position = nn.Linear(16, width), nn.Parameter(0.1 * torch.randn(4, width))
        layer = partial(nn.TransformerEncoderLayer, width, 2, 2 * width, 0.0, batch_first=True, norm_first=True)
        self.blocks, self.head = nn.Sequential(layer(), layer()), nn.Linear(width, 10)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.blocks(self.embed(images.view(-1, 4, 16)) + self.position).mean(1))


def unit_rows(weight: Tensor) -> Tensor:
    return weight.flatten(1).square().sum(1) - 1


def orthogonal(weight: Tensor) -> Tensor:
    return weight @ weight.T - torch.eye(len(weight))


def class_shares(model: nn.Module) -> Tensor:
    """Each class's mean probability is its share of the labels. These sum to 1, so one of the ten is redundant."""
    images, labels = (part[:ANCHORS] for part in digits()["train"])
    return model(images).softmax(1).mean(0) - labels.bincount() / ANCHORS


def attention_rows(model: Transformer) -> list[Tensor]:
    return [unit_rows(block.self_attn.in_proj_weight) for block in model.blocks]


class Case(NamedTuple):
    model: Callable[[], nn.Module]
    constraints: Callable[[nn.Module], Tensor]
    time_target: float  # The most that a step may take, over the penalty's.
    is_inequality: bool = False
    steps: int = 200
    rates: tuple[float, ...] = (1e-3, 3e-3, 1e-2)
    weights: tuple[float, ...] = (0.1, 1.0, 10.0)  # Of the rivals' penalties.
    dual_rates: tuple[float, ...] = (1e-3, 1e-2, 1e-1)
    is_tuned: bool = True  # If not, it is too slow for more than time and memory.


LARGE = partial(mlp, 1000, 1000, 3000, 2000)
CASES = {
    "small MLP, a layer's norm": Case(partial(mlp, 100, 32), lambda net: net[4].weight.square().sum()[None] - 16, 2),
    "small MLP, 100 row norms": Case(partial(mlp, 100, 32), lambda net: unit_rows(net[0].weight), 2),
    "small MLP, 10 outputs": Case(partial(mlp, 100, 32), class_shares, 8, weights=(1.0, 10.0, 100.0)),
    "MLP, 100 row norms": Case(partial(mlp, 512, 256), lambda net: unit_rows(net[2].weight[:100]), 2),
    "MLP, orthogonal 256 x 256": Case(partial(mlp, 256, 256), lambda net: orthogonal(net[2].weight).flatten(), 4),
    "MLP, 10 outputs": Case(partial(mlp, 512, 256), class_shares, 8, weights=(1.0, 10.0, 100.0)),
    "CNN, 48 filter norms at most 0.6": Case(cnn, lambda net: unit_rows(net[4].weight / 0.6), 2, is_inequality=True),
    "transformer, 192 row norms": Case(Transformer, lambda net: torch.cat(attention_rows(net)), 2),
    "transformer, 10 outputs": Case(Transformer, class_shares, 8, is_tuned=False),
    "large MLP, 1,000 row norms": Case(
        LARGE,
        lambda net: unit_rows(net[2].weight),
        2,
        steps=60,
        rates=(3e-4, 1e-3),
        weights=(0.1, 1.0),
        dual_rates=(1e-3, 3e-2),
    ),
    "large MLP, 10 outputs": Case(LARGE, class_shares, 8, steps=20, rates=(3e-4,), is_tuned=False),
}
