"""Trains constrained networks with `ConstrainedOptimizer`, beside Adam on a penalty and Cooper.

Each method is tuned on the validation images with one seed, and then scored on the test images with three others. The
methods take turns of a few steps on one thread, and time is the process's CPU time. Each result is scored as trained
and again after `finish()` has moved it onto the constraints. At equal time, the rivals take more steps.
"""

import argparse
import gc
import itertools
import math
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import torch
from networks_cases import CASES, Case, digits
from networks_trainers import Cooper, Defaults, Ours, Penalty, Trainer

SEEDS, TUNING_SEED = (0, 1, 2), 100
TURN = 10  # Steps.
AS_GOOD = 0.5  # Points of validation accuracy: one image.
MEMORY_STEPS = 3

Settings = dict[type[Trainer], tuple[float, ...]]


def grids(case: Case) -> dict[type[Trainer], list[tuple[float, ...]]]:
    axes = {
        Ours: (case.rates,),
        Penalty: (case.rates, case.weights),
        Cooper: (case.rates, case.weights, case.dual_rates),
    }
    return {method: list(itertools.product(*own)) for method, own in axes.items()}


def score(trainer: Trainer, part: str) -> dict[str, float]:
    trained = {"accuracy": trainer.accuracy(part), "violation": trainer.violation()}
    if not math.isfinite(trained["violation"]):
        return trained | {"finished_accuracy": 0.0, "finished_violation": math.inf}
    trainer.finish()
    return trained | {"finished_accuracy": trainer.accuracy(part), "finished_violation": trainer.violation()}


def tune(case: Case, method: type[Trainer], grid: list[tuple[float, ...]]) -> tuple[float, ...]:
    """Of the settings that are as accurate on the constraints as any, the one that comes nearest to them by itself."""
    scores = {}
    for settings in grid:
        trainer = method(case, TUNING_SEED, case.steps, *settings)
        trainer.advance(case.steps)
        scores[settings] = score(trainer, "validation")
    best = max(own["finished_accuracy"] for own in scores.values())
    good = [settings for settings in grid if scores[settings]["finished_accuracy"] >= best - AS_GOOD]
    return min(good, key=lambda settings: scores[settings]["violation"])


def peak_megabytes(case: Case, method: type[Trainer], settings: tuple[float, ...]) -> float:
    """Of all tensors, the model's included. Ours also finishes, which rescales the rows beside Adam's state."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as profile:
        trainer = method(case, 0, case.steps, *settings)
        trainer.advance(MEMORY_STEPS)
        if isinstance(trainer, Ours):
            trainer.finish()
        del trainer
        gc.collect()  # Or a later profile would see these tensors freed.
    events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    return max(itertools.accumulate(event.nbytes() for event in sorted(events, key=lambda e: e.start_ns()))) / 1e6


def row(name: str, trainer: Trainer, settings: tuple[float, ...]) -> dict[str, object]:
    described = {"method": name, "settings": settings, "steps": trainer.steps, "seconds": trainer.seconds}
    return described | score(trainer, "test") | {"warnings": " ".join(trainer.warnings)}


def compare(case: Case, tuned: Settings, seed: int, is_whole: bool) -> Iterator[dict[str, object]]:
    trainers = {method: method(case, seed, case.steps, *settings) for method, settings in tuned.items()}
    for _, trainer in itertools.product(range(case.steps // TURN), trainers.values()):
        trainer.advance(TURN)
    for method, trainer in trainers.items():
        yield row(method.__name__, trainer, tuned[method])
    for method in (Penalty, Cooper) if is_whole else ():
        steps = round(case.steps * trainers[Ours].seconds / trainers[method].seconds)
        longer = method(case, seed, steps, *tuned[method])
        longer.advance(steps)
        yield row(f"{method.__name__}, equal time", longer, tuned[method])


def run(name: str, cost_only: bool) -> pd.DataFrame:
    case = CASES[name]
    is_whole = case.is_tuned and not cost_only
    tuned = {
        method: tune(case, method, grid) if is_whole else grid[len(grid) // 2] for method, grid in grids(case).items()
    }
    memory = {method.__name__: peak_megabytes(case, method, settings) for method, settings in tuned.items()}
    methods = tuned | {Defaults: ()} if is_whole else tuned
    seeds = SEEDS if is_whole else SEEDS[:1]
    table = pd.DataFrame([{"seed": seed} | own for seed in seeds for own in compare(case, methods, seed, is_whole)])
    penalty = table[table.method == "Penalty"].set_index("seed").seconds
    return table.assign(
        case=name,
        is_tuned=is_whole,
        parameters=sum(tensor.numel() for tensor in case.model().parameters()),
        time_over_penalty=table.seconds / table.seed.map(penalty),
        time_target=case.time_target,
        memory_over_penalty=table.method.map(memory) / memory["Penalty"],
    )


def summary(table: pd.DataFrame) -> str:
    """Means over the seeds; and of violations, the worst."""
    means = ["steps", "accuracy", "finished_accuracy", "time_over_penalty", "memory_over_penalty"]
    worst = ["violation", "finished_violation"]
    rules = {"settings": "first"} | dict.fromkeys(means, "mean") | dict.fromkeys(worst, lambda x: x.max(skipna=False))
    formats = dict.fromkeys(worst, "{:.0e}".format) | {"steps": "{:.0f}".format}
    grouped = table.groupby("method", sort=False).agg(rules)
    return grouped.to_string(formatters=formats, float_format="{:.2f}".format, na_rep="", index_names=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=[""], help="run those whose names hold one of these texts")
    parser.add_argument("--cost-only", action="store_true", help="time and memory on one seed, with no tuning")
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmarks/networks.csv"))
    arguments = parser.parse_args()
    names = [name for name in CASES if any(text in name for text in arguments.cases)]
    if not names:
        parser.error(f"no case has such a name; they are: {'; '.join(CASES)}")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # Adam's moments for dead units decay into them, which slows any method at random.
    digits()
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    tables = []
    for name in names:
        tables.append(table := run(name, arguments.cost_only))
        print(f"\n{name}: {table.parameters[0]:,} parameters\n{summary(table)}", flush=True)
        for warning in table.warnings[table.warnings != ""]:
            print(f"Warning: {warning}")
        pd.concat(tables).to_csv(arguments.output, index=False)


if __name__ == "__main__":
    main()
