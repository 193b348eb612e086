"""`success` of `minimize` as a classifier, against the true errors of `auto`'s final points.

Each problem gets a few settings, drawn by its name from all combinations of noise, budget and units. The `unseen` half
of each set is reported only as shares, so that nobody can tune to its failures.
"""

import argparse
import itertools
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from itsqp_exp import Outcome, Problem, Settings, load_problem, solve
from itsqp_exp.criteria import FEASIBLE, LEAST_TARGET
from itsqp_exp.problems.selection import HALVES, Selection
from itsqp_exp.problems.sets import RULES, select
from itsqp_exp.runner.judging import verdict_on

NOISES = (0.0, 1e-4, 1e-2, 1.0, 1e2, 1e4)
BUDGETS = (100, 1_000, 10_000)
UNITS = ({}, {"variable_factor": 1e3, "objective_factor": 1e-6, "constraint_factor": 1e4})
SHOWN_HALF = "development"
# Where the noise is large, any point counts as solved. So a right point also has a KKT target below the first share of
# the true gradient's largest entry, at x0 or at the point; and a KKT error above the second share is wrong anyway.
TELLING, GROSS = 0.01, 0.1
# No check with fewer samples than the run can tell a KKT error just above the target from one just below it.
CLEARLY = 2.0
RULE = (
    f"Right: solved, and the KKT target is at most {TELLING:g} G or there is no noise; G is the largest entry of the "
    f"true gradient at x0 or at the point.\nWrong: infeasibility above {FEASIBLE:g}; or a KKT error above {CLEARLY:g} "
    f"targets and {LEAST_TARGET:g} G; or one above {GROSS:g} G and {LEAST_TARGET:g}.\nUnclear: the rest.\n"
    "False successes and false failures are shares of all runs; the next columns are shares of the successes and of "
    "the right points. `unsolved` counts every success that misses the test for solved, however narrowly."
)


def truth(problem: Problem, outcome: Outcome, noise: float) -> str:
    assert problem.gradient is not None
    with np.errstate(all="ignore"):
        scale = np.nanmax([np.abs(problem.gradient(x.copy())).max() for x in (problem.x0, outcome.x)])
    kkt, target = outcome.final_kkt, outcome.kkt_target
    if not outcome.final_infeasibility <= FEASIBLE or not kkt <= max(CLEARLY * target, LEAST_TARGET * scale):
        return "wrong"
    if kkt > max(GROSS * scale, LEAST_TARGET) and scale > 0.0:
        return "wrong"
    return "right" if outcome.solved and (noise == 0.0 or target <= TELLING * scale) else "unclear"


def settings_for(name: str, draws: int, seed: int) -> list[Settings]:
    grid = list(itertools.product(NOISES, BUDGETS, UNITS))
    chosen = np.random.default_rng([seed, zlib.crc32(name.encode())]).permutation(len(grid))[:draws]
    return [
        Settings(noise=noise, sample_budget=budget, seed=seed, early_stop=False, **units)
        for noise, budget, units in (grid[index] for index in chosen)
    ]


def classify(problem: Problem, settings: Settings, compiled: bool = True) -> dict[str, Any]:
    outcome = solve(problem, "auto", settings, compiled)
    diagnosis = verdict_on(problem, settings, outcome, is_tuning_free=True)[0].diagnosis
    return {
        "problem": problem.name,
        "noise": settings.noise,
        "budget": settings.budget,
        "units": "own" if settings.variable_factor == 1.0 else "changed",
        "truth": truth(problem, outcome, settings.noise),
        "success": diagnosis.status == "converged",
        "status": diagnosis.status,
        **{key: getattr(outcome, key) for key in ("solved", "final_infeasibility", "final_kkt", "kkt_target")},
        "message": diagnosis.message,
    }


def shares(runs: pd.DataFrame) -> pd.Series:
    right, wrong = runs.truth == "right", runs.truth == "wrong"
    percentages = {
        "right": right,
        "wrong": wrong,
        "false success": runs.success & wrong,
        "false failure": ~runs.success & right,
        "of successes": wrong[runs.success],
        "of right": ~runs.success[right],
        "unsolved": runs.success & ~runs.solved,
    }
    return pd.Series({"runs": len(runs)} | {f"{name}, %": 100 * flags.mean() for name, flags in percentages.items()})


def measure(arguments: argparse.Namespace) -> pd.DataFrame:
    cases = [
        {"set": rule, "half": half, "problem": name}
        for rule in arguments.sets
        for half in ([arguments.half] if arguments.half else HALVES)
        for name in Selection(half, max_n=arguments.max_n, max_m=arguments.max_n).pick([select(rule)])
    ]
    rows = []
    for case in tqdm(cases, "Judging", disable=None):
        problem = load_problem(case["problem"])
        rows += [case | classify(problem, each) for each in settings_for(problem.name, arguments.draws, arguments.seed)]
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=RULES, default=RULES)
    parser.add_argument("--draws", type=int, default=4, help="settings for each problem, of 36")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--half", choices=HALVES)
    parser.add_argument("--max-n", type=int, default=50, help="the most variables, and the most constraints")
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmarks/verdict.csv"))
    arguments = parser.parse_args()
    table = measure(arguments)
    if table.empty:
        parser.error("Nothing is left to judge; raise --max-n or --draws.")
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    table[table.half == SHOWN_HALF].to_csv(arguments.output, index=False)
    parts = {"all": shares(table)}
    for key in ("half", "set", "units", "noise", "budget"):
        parts |= {f"{key}={value}": shares(runs) for value, runs in table.groupby(key)}
    print(pd.DataFrame(parts).T.astype({"runs": int}).to_string(float_format="{:.2f}".format))
    print(f"\n{RULE}\nThe runs of the `{SHOWN_HALF}` halves are in {arguments.output}.")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
