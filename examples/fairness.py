"""A classifier of arrest records, with a bound on the gap between the rates at which it releases two groups.

`sampled=True` is compared with Cooper and humancompatible-train. All are tuned on one split of the rows, and then run
on five others. The linear classifier is checked against IPOPT on the full batch.
"""

import copy
import itertools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd
import torch
from fairness_methods import CANDIDATES, averaging, unconstrained
from fairness_task import classifier, full_batch, minibatches, split
from matplotlib.figure import Figure
from pictures import save
from threadpoolctl import threadpool_limits

STEPS, SEEDS, TUNING_SEED = 1000, range(5), 100
BOUNDS, TUNING_BOUNDS = (0.01, 0.05, 0.1, 0.15), (0.02, 0.12)
KINDS, RATES = ("linear", "network"), (0.003, 0.01, 0.03)
NEAR = 0.005  # Half a percentage point.
COLOURS = {"sampled=True": "#0072B2", "Cooper": "#E69F00", "humancompatible-train": "#009E73", "IPOPT": "black"}


class Setting(NamedTuple):
    method: Callable[..., None]
    rate: float
    averaged: bool


def score(model: torch.nn.Module, seed: int) -> dict[str, float]:
    figures = {}
    with torch.no_grad():
        for name, rows in zip(("training", "held-out"), split(seed), strict=True):
            scores = model(rows.features)
            figures[f"{name} loss"] = rows.loss(scores).item()
            figures[f"{name} accuracy"] = rows.balanced_accuracy(scores)
            figures[f"{name} smooth"] = rows.smooth_gap(scores).abs().item()
            figures[f"{name} hard"] = rows.gap((scores > 0).float()).abs().item()
    return figures


def train(
    method: Callable[..., None], rate: float, kind: str, seed: int, bound: float, steps: int = STEPS
) -> dict[bool, dict[str, float]]:
    """The figures of the method's own final point under False, and those of the average under True."""
    model = classifier(kind, seed)
    average, adam = copy.deepcopy(model), torch.optim.Adam(model.parameters(), rate)
    batches, began = itertools.islice(minibatches(split(seed)[0], seed), steps), time.process_time()
    method(model, adam, averaging(batches, model, average), bound)
    seconds = {"seconds": time.process_time() - began}
    return {False: score(model, seed) | seconds, True: score(average, seed) | seconds}


def tune(name: str, kind: str) -> Setting:
    """By the exact penalty function on the training rows, weighted with twice IPOPT's multiplier."""
    merits: dict[Setting, float] = {}
    for method, rate, bound in itertools.product(CANDIDATES[name], RATES, TUNING_BOUNDS):
        for averaged, run in train(method, rate, kind, TUNING_SEED, bound).items():
            merit = run["training loss"] + 2 * full_batch(TUNING_SEED, bound)[1] * max(
                run["training smooth"] - bound, 0
            )
            setting = Setting(method, rate, averaged)
            merits[setting] = merits.get(setting, 0.0) + merit
    method, rate, averaged = best = min((key for key in merits if math.isfinite(merits[key])), key=merits.get)
    print(f"{kind}, {name}: {method.func.__name__} {method.keywords}, rate {rate}, {averaged=}", flush=True)
    return best


def compare() -> pd.DataFrame:
    """One row for each run."""
    runs = []
    for kind, name in itertools.product(KINDS, CANDIDATES):
        method, rate, averaged = tune(name, kind)
        for bound, seed in itertools.product(BOUNDS, SEEDS):
            run = train(method, rate, kind, seed, bound)[averaged]
            runs.append({"kind": kind, "method": name, "bound": bound, "seed": seed} | run)
    for bound, seed in itertools.product(BOUNDS, SEEDS):
        run = score(full_batch(seed, bound)[0], seed)
        runs.append({"kind": "linear", "method": "IPOPT", "bound": bound, "seed": seed} | run)
    for kind, seed in itertools.product(KINDS, SEEDS):
        run = train(unconstrained, RATES[1], kind, seed, 1.0)[True]
        runs.append({"kind": kind, "method": "No bound", "bound": 1.0, "seed": seed} | run)
    return pd.DataFrame(runs)


def summarize(runs: pd.DataFrame) -> None:
    by = [runs.kind, runs.method]
    bounded = runs[runs.method != "No bound"]
    excess = bounded[["training smooth", "training hard", "held-out smooth", "held-out hard"]].sub(
        bounded.bound, axis=0
    )
    tables = {
        f"Runs within the bound, of {len(BOUNDS) * len(SEEDS)}": (excess <= 1e-6).groupby(by).sum(),
        f"Within the bound plus {NEAR}": (excess <= NEAR).groupby(by).sum(),
        "Largest excess": excess.groupby(by).max(),
        "Mean distance from the bound": excess.abs().groupby(by).mean(),
        "Means": runs[["training loss", "held-out accuracy", "held-out hard", "seconds"]].groupby(by).mean(),
    }
    for title, table in tables.items():
        print(f"\n{title}\n{table.round(4).to_string()}")


def check_against_ipopt(runs: pd.DataFrame) -> None:
    linear = runs[(runs.kind == "linear") & runs.method.isin(COLOURS)]
    table = linear.pivot(index=["bound", "seed"], columns="method")
    for figure, allowed in (("training loss", 0.002), ("training smooth", NEAR)):
        worst = table[figure].sub(table[figure, "IPOPT"], axis=0).abs().max(skipna=False).drop("IPOPT")
        print(f"\nLargest difference from IPOPT in {figure}\n{worst.round(5).to_string(header=False)}")
        assert worst["sampled=True"] < allowed


def draw(runs: pd.DataFrame) -> None:
    figure = Figure(figsize=(9, 4), layout="constrained")
    for axes, kind in zip(figure.subplots(1, 2, sharex=True, sharey=True), KINDS, strict=True):
        for bound in BOUNDS:
            axes.axvline(bound, color="0.8", linewidth=0.8, label="Bounds" if bound == BOUNDS[0] else None)
        for (name, own), marker in zip(runs[runs.kind == kind].groupby("method", sort=False), "os^xD", strict=False):
            points, colour = own.groupby("bound")[["held-out hard", "held-out accuracy"]], COLOURS.get(name, "0.5")
            (gap, accuracy), (gap_error, accuracy_error) = points.mean().T.to_numpy(), points.sem().T.to_numpy()
            style = {"color": colour, "marker": marker if name in COLOURS else "D", "elinewidth": 0.6, "linewidth": 1}
            axes.errorbar(gap, accuracy, accuracy_error, gap_error, label=name, fillstyle="none", **style)
        axes.set(title=kind.capitalize(), xlabel="Gap in the rate of release, held-out rows")
    figure.axes[0].set(ylabel="Balanced accuracy, held-out rows")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
    save(figure, "fairness")


if __name__ == "__main__":
    torch.set_num_threads(1)
    with threadpool_limits(1):  # Idle threads would count as time.
        results = compare()
    summarize(results)
    draw(results)
    check_against_ipopt(results)
