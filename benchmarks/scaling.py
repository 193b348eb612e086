"""Times one iteration on the control problem from 1,000 to 100,000 variables, exact beside inexact.

The equation is semilinear, so J changes at every iterate and an exact step must factorize it again.
Each measurement has a process of its own, whose peak memory is reported.
"""

import argparse
import multiprocessing
import resource
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from itsqp_exp.applications.control import poisson_control
from itsqp_exp.engine.settings import Settings
from itsqp_exp.engine.setup import build_loop
from itsqp_exp.solvers.registry import make_method

MESHES = (4, 7, 12, 23, 71, 224)
# The solver, whether J is matrix-free, and whether the preconditioner is given.
CASES = {
    "exact, sparse": ("itsqp", False, True),
    "inexact, sparse": ("itsqp_inexact", False, True),
    "inexact, matrix-free": ("itsqp_inexact", True, True),
    "inexact, no preconditioner": ("itsqp_inexact", False, False),
}
LARGEST_WITHOUT_PRECONDITIONER = BUSY_MESH = 71


def measure(case: str, mesh: int, threads: int | None = 1) -> dict[str, Any]:
    solver, matrix_free, preconditioned = CASES[case]
    problem = poisson_control(mesh, cubic=10.0, matrix_free=matrix_free)
    problem = problem if preconditioned else replace(problem, preconditioner=None)
    loop = build_loop(problem, make_method(solver, beta=0.05), Settings(noise=0.0))  # Unscored, as in `minimize`.
    times: list[float] = []
    with threadpool_limits(threads):
        loop.advance(3)
        while len(times) < 5 or (sum(times) < 1 and len(times) < 50):
            began = time.perf_counter()
            loop.advance(loop.it.k + 1)
            times.append(time.perf_counter() - began)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    row = {"case": case, "variables": problem.n, "ms": 1e3 * np.median(times), "peak_mb": megabytes}
    return row | {"capped_solves": loop.method.capped_solves}


def threads_over_one(mesh: int) -> float:
    """The time of an inexact step with BLAS's own choice of threads, over that with one, beside a busy process."""
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            times = [[measure("inexact, sparse", mesh, threads)["ms"] for threads in (None, 1)] for _ in range(7)]
        finally:
            busy.kill()
    free, single = np.median(times, axis=0)
    return float(free / single)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--meshes", type=int, nargs="+", default=MESHES)
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmarks/scaling.csv"))
    arguments = parser.parse_args()
    tasks = [
        (case, mesh)
        for case in CASES
        for mesh in arguments.meshes
        if CASES[case][2] or mesh <= LARGEST_WITHOUT_PRECONDITIONER
    ]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        table = pd.DataFrame(pool.starmap(measure, tasks, chunksize=1))
    table["over_previous_size"] = table.ms / table.groupby("case").ms.shift()
    table["exact_over_this"] = table.groupby("variables").ms.transform("first") / table.ms
    print(table.to_string(index=False, float_format="{:,.2f}".format, na_rep=""))
    ratio = threads_over_one(min(BUSY_MESH, max(arguments.meshes)))
    print(f"Beside a busy process, an inexact step takes {ratio:.2f} times as long as on one BLAS thread.")
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(arguments.output, index=False)

    from matplotlib.figure import Figure  # Not above, where it would count toward the workers' memory.

    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    for case, rows in table.groupby("case", sort=False):
        axes.loglog(rows.variables, rows.ms, "o-", label=case)
    axes.set(xlabel="Variables", ylabel="Milliseconds an iteration")
    axes.legend()
    figure.savefig(arguments.output.with_suffix(".png"), dpi=110)
    print(f"Plot: {arguments.output.with_suffix('.png')}")


if __name__ == "__main__":
    main()
