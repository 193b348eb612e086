"""Times the compiled solvers beside a plain Python loop, for each problem of `cutest` and in total.

The baseline calls S2MPJ's own fgx and cJx and numpy.linalg.pinv once an iteration. Where Fortran
CUTEst is installed, the same loop on pycutest is timed as a second baseline.
"""

import argparse
import itertools
import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from itsqp_exp.engine.settings import Settings
from itsqp_exp.errors import InputError
from itsqp_exp.problems import catalogue, s2mpj
from itsqp_exp.problems.problem import Problem
from itsqp_exp.problems.sets import load_problem, select
from itsqp_exp.scoring.solve import solve
from itsqp_exp.solvers.registry import make_method

SOLVERS = ("itsqp", "ssqp", "ssqpl")
BETAS = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)
NOISES = (1e-4, 1e-1)
BASELINE_SECONDS = 0.15


def seconds_per_call(iteration: Callable[[], Any]) -> float:
    """The median over repeated calls, after one that warms up."""
    iteration()
    times: list[float] = []
    while sum(times) < BASELINE_SECONDS or len(times) < 3:
        began = time.perf_counter()
        iteration()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def s2mpj_baseline(name: str) -> float:
    original = s2mpj.instantiate(catalogue.parse_name(name))
    free = (original.xlower != original.xupper).ravel()

    def iteration() -> None:
        original.fgx(original.x0)
        np.linalg.pinv(original.cJx(original.x0)[1].toarray()[:, free])

    return seconds_per_call(iteration)


def pycutest_baseline(name: str) -> float:
    try:
        problem = load_problem(name, backend="pycutest")
    except InputError:
        return np.nan
    x, gradient = problem.x0.copy(), problem.gradient
    assert gradient is not None
    return seconds_per_call(lambda: (gradient(x), problem.constraints(x), np.linalg.pinv(problem.jacobian(x))))


def compiled_runs(problem: Problem) -> pd.DataFrame:
    """A slice of the paper's study, with the set-up of each solve included in its seconds."""
    rows = []
    for solver, beta, noise in itertools.product(SOLVERS, BETAS, NOISES):
        outcome = solve(problem, make_method(solver, beta=beta), Settings(noise=noise))
        if not outcome.compiled:
            raise SystemExit(f"{problem.name} ran uncompiled. {outcome.message}")
        rows.append((beta == make_method(solver).beta, outcome.iterations, outcome.seconds))
    return pd.DataFrame(rows, columns=["is_published", "iterations", "seconds"])


def totals(runs: pd.DataFrame) -> tuple[int, float]:
    """The iterations, and the microseconds of one."""
    return runs.iterations.sum(), 1e6 * runs.seconds.sum() / max(1, runs.iterations.sum())


def auto_over_itsqp(problem: Problem) -> tuple[float, float]:
    """Seconds an iteration of `auto` and of ITSQP; NaN if ITSQP diverges early."""
    outcomes = [solve(problem, make_method(name), Settings(early_stop=False)) for name in ("auto", "itsqp")]
    if min(outcome.iterations for outcome in outcomes) < 1000:
        return np.nan, np.nan
    return outcomes[0].seconds / outcomes[0].iterations, outcomes[1].seconds / outcomes[1].iterations


def summarize(table: pd.DataFrame, baseline: str, part: str = "") -> str:
    table = table.dropna(subset=baseline)
    iterations, ours = table[f"{part}iterations"], table[f"{part}us"]
    total, geometric = table[baseline] @ iterations / (ours @ iterations), np.exp(np.log(table[baseline] / ours).mean())
    return f"{total:,.0f}x in total, {geometric:,.0f}x as the geometric mean, on {len(table)} problems"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="problems to time; all of `cutest` by default")
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmarks/speed.csv"))
    arguments = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    rows, pairs = [], []
    for name in tqdm(arguments.names or select("cutest"), disable=None):
        problem = load_problem(name)
        runs, repeated = compiled_runs(problem), compiled_runs(load_problem(name, redundant=True))
        pairs.append(auto_over_itsqp(problem))
        ours = *totals(runs), *totals(runs[runs.is_published]), *totals(repeated)
        rows.append((name, problem.n, problem.m, *ours, 1e6 * s2mpj_baseline(name), 1e6 * pycutest_baseline(name)))
    parts = [part + measure for part in ("", "published_", "redundant_") for measure in ("iterations", "us")]
    table = pd.DataFrame(rows, columns=["problem", "n", "m", *parts, "s2mpj_us", "pycutest_us"])
    table["speedup"] = table.s2mpj_us / table.us
    table["share_percent"] = 100 * table.us * table.iterations / (table.us @ table.iterations)
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(arguments.output, index=False)
    print(
        table.dropna(axis=1, how="all")
        .filter(regex="^(?!.*_iterations)")
        .to_string(index=False, float_format="{:,.2f}".format)
    )
    print(f"\nTimes are microseconds an iteration; the table is also in {arguments.output}.")
    print(f"Compiled: {np.average(table.us, weights=table.iterations):.2f} us on average.")
    redundant = table.redundant_us @ table.redundant_iterations / (table.us @ table.iterations)
    print(f"`cutest_redundant` takes {redundant:.2f} times as long as `cutest`.")
    auto, itsqp = np.transpose(pairs)
    print(f"An iteration of auto over one of ITSQP: {np.nansum(auto) / np.nansum(itsqp):.2f} in total, ", end="")
    print(f"{np.nanmedian(auto / itsqp):.2f} on the median problem, {np.nanmax(auto / itsqp):.2f} at most.")
    print(f"Against S2MPJ and NumPy: {summarize(table, 's2mpj_us')}.")
    print(f"The same at the published betas: {summarize(table, 's2mpj_us', 'published_')}.")
    if table.pycutest_us.notna().any():
        print(f"Against pycutest and NumPy: {summarize(table, 'pycutest_us')}.")
    else:
        print("No pycutest baseline: Fortran CUTEst is not installed.")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
