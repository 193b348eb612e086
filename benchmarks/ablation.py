"""The effect of each heuristic of `auto`: the same runs with and without it, on the development halves of CUTEst.

Finished parts are kept, so it can be stopped and started again. docs/auto.md explains the columns.
"""

import argparse
import logging
import time
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from itsqp_exp import Problem, list_problems, load_problem, solve
from itsqp_exp.solvers import auto
from itsqp_exp.solvers.auto.heuristics import BY_ALGORITHM
from itsqp_exp.sources.fingerprint import method_version

NOTHING = "nothing"
# One run of each problem for each seed.
EXACT = [{"noise": 0.0}, {"noise": 1e-4}, {"noise": 1e-3, "variable_factor": 1e3}, {"noise": 1e-2}, {"noise": 1e-1}]
GIVEN_SCALES = [{"noise": noise} for noise in (0.0, 1e-4, 1e-3, 1e-2, 1e-1)]
OTHER_NOISE = [
    {"noise": 1e-2, "noise_model": "relative"},
    {"noise": 1e-2, "noise_model": "correlated"},
    {"noise": 1e-2, "noise_model": "heavy_tailed"},
    {"noise": 1e-1, "noise_model": "relative", "iterations": 1_000},
    {"noise": 1e-4, "noise_model": "correlated", "iterations": 1_000},
]
SAMPLED = [
    {"noise": noise, "constraint_noise": of_constraints}
    for noise, of_constraints in ((0.0, 1e-4), (1e-2, 1e-4), (1e-4, 1e-3), (1e-2, 1e-2), (1e-1, 1e-2))
]
# Heuristics that are parameters of their own.
PARAMETERS = {
    "stability": {"stability": False},
    "momentum": {"momentum": False},
    "averaging": {"averaging": "none"},
    "dogleg": {"dogleg": False},
    "equilibration": {"metric": "none"},
}
SLOWEST = 0.5  # Seconds. A problem whose default run at the last seed takes longer is left out.
SIGNIFICANT = 2.0  # Standard errors, with the problems as independent units.
OTHER_MINIMUM = 0.01  # Objectives differ at this share of max(1, |f|).
DECISIVE = 3  # A problem depends on a heuristic if it is solved in this many more of its five runs.


class Suite(NamedTuple):
    metric: str
    sets: dict[str, int]  # Each with the most variables. There may be twice as many constraints.
    seeds: list[dict[str, Any]]
    parameters: tuple[str, ...] = ()


FOUR = ("cutest", "cutest_equations", "cutest_inequalities", "cutest_bounds")
CONSTRAINED = ("cutest", "cutest_redundant", "cutest_inequalities")
STEPS = ("stability", "momentum")
SUITES = {
    "newton": Suite("learned", dict.fromkeys(FOUR, 50), EXACT),
    "newton_other_noise": Suite("learned", dict.fromkeys((FOUR[0], *FOUR[2:]), 15), OTHER_NOISE),
    "scaled_gradient": Suite("diagonal", dict.fromkeys(FOUR, 10), EXACT, (*STEPS, "averaging", "equilibration")),
    "sampled_newton": Suite("learned", dict.fromkeys(CONSTRAINED, 50) | {"cutest_inequalities": 10}, SAMPLED),
    "sampled_gradient": Suite("none", dict.fromkeys(CONSTRAINED, 10), SAMPLED, STEPS),
    "projected_gradient": Suite("none", dict.fromkeys(FOUR[:2], 50), GIVEN_SCALES, (*STEPS, "averaging", "dogleg")),
}


@cache
def problem(label: str, name: str) -> Problem:
    return load_problem(name, redundant=label == "cutest_redundant")


def run(suite: Suite, label: str, name: str, seed: int, left_out: str) -> dict[str, Any]:
    keys = {"metric": suite.metric} | PARAMETERS.get(left_out, {"without": left_out}) | suite.seeds[seed]
    task, began = problem(label, name), time.process_time()
    outcome = solve(task, "auto", seed=seed, early_stop=False, **keys)
    return {
        "set": label, "problem": name, "seed": seed, "solved": outcome.solved, "samples": outcome.gradient_samples,
        "error": outcome.final_kkt / outcome.kkt_target, "objective": outcome.final_objective,
        "is_noisy": any(keys.get(key) for key in ("noise", "constraint_noise")),
        "seconds": min(outcome.seconds, time.process_time() - began),
    }  # fmt: skip


def quick_problems(suite: Suite) -> pd.DataFrame:
    members = [
        (label, name)
        for label, most in suite.sets.items()
        for name in list_problems(label, half="development", max_n=most, max_m=2 * most).name
    ]
    table = pd.DataFrame([run(suite, label, name, len(suite.seeds) - 1, NOTHING) for label, name in members])
    return table.loc[table.seconds < SLOWEST, ["set", "problem"]]


def kept(file: Path, compute: Any) -> pd.DataFrame:
    if not file.exists():
        logging.disable(logging.WARNING)
        file.parent.mkdir(parents=True, exist_ok=True)
        compute().to_parquet(unfinished := file.with_suffix(".partial"))
        unfinished.rename(file)
    return pd.read_parquet(file)


def runs(suite: Suite, problems: pd.DataFrame, left_out: str, folder: Path) -> pd.DataFrame:
    cases = [(*member, seed) for member in problems.itertuples(index=False) for seed in range(len(suite.seeds))]
    table = kept(folder / f"{left_out}.parquet", lambda: pd.DataFrame([run(suite, *case, left_out) for case in cases]))
    return table.set_index(["set", "problem", "seed"])


def mean_and_score(differences: pd.Series) -> tuple[float, float]:
    """Their mean, and their sum over its standard error, with each problem's runs summed first."""
    totals = differences.groupby("problem").sum()
    return float(differences.mean()), float(totals.sum() / max(1e-12, np.sqrt((totals**2).sum())))


def compare(whole: pd.DataFrame, reduced: pd.DataFrame) -> dict[str, Any]:
    lost, both = whole.solved.astype(int) - reduced.solved, whole.solved & reduced.solved
    by_problem = lost.groupby(["set", "problem"]).sum()
    errors = np.log(reduced.error.clip(lower=1e-2) / whole.error.clip(lower=1e-2))[both & whole.is_noisy]
    samples = np.log(reduced.samples.clip(lower=1) / whole.samples.clip(lower=1))[both & ~whole.is_noisy]
    (_, of_lost), (error, of_error), (cost, of_cost) = map(mean_and_score, (lost, errors, samples))
    rise = ((reduced.objective - whole.objective) / whole.objective.abs().clip(lower=1.0))[both]
    worse = np.sign(rise) * (rise.abs() > OTHER_MINIMUM)
    decisive = int((by_problem >= DECISIVE).sum() - (by_problem <= -DECISIVE).sum())
    reasons = {
        "solved": of_lost,
        "error": of_error,
        "samples": of_cost,
        "objective": mean_and_score(worse)[1],
        "problems": SIGNIFICANT * (decisive >= 2),
    }
    reasons["only losses"] = SIGNIFICANT * ((lost > 0).sum() >= 2 and not (lost < 0).any())
    return {
        "runs changed": int((whole.error.fillna(-1) != reduced.error.fillna(-1)).sum()),
        "lost": int((lost > 0).sum()),
        "gained": int((lost < 0).sum()),
        "problems": decisive,
        "error": np.exp(error),
        "samples": np.exp(cost),
        "worse f": int(worse.sum()),
        "helps": ", ".join(reason for reason, score in reasons.items() if score >= SIGNIFICANT),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algorithms", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument(
        "--without", nargs="+", help="these heuristics only; join several by + to leave them out together"
    )
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmarks/ablation"))
    arguments = parser.parse_args()
    for algorithm in arguments.algorithms:
        suite, folder = SUITES[algorithm], arguments.output / method_version(auto.Auto) / algorithm
        problems = kept(folder / "problems.parquet", partial(quick_problems, suite))
        names = arguments.without or [*BY_ALGORITHM[algorithm.removesuffix("_other_noise")], *suite.parameters]
        whole, *reduced = Parallel(arguments.jobs)(
            delayed(runs)(suite, problems, name, folder) for name in [NOTHING, *names]
        )
        table = pd.DataFrame([compare(whole, each) for each in reduced], pd.Index(names, name="without"))
        table.to_csv(arguments.output / f"{algorithm}.csv", float_format="%.2f")
        print(f"\n{algorithm}: {whole.solved.sum():,} of {len(whole):,} runs are solved, on {len(problems)} problems")
        print(table.to_string(float_format="{:.2f}".format), flush=True)


if __name__ == "__main__":
    main()
