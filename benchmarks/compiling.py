"""Times the first solve of S2MPJ problems with about 5,000 variables, from an empty cache.

Each problem has a process of its own, whose peak memory is reported. The solver's code, which all problems share,
is compiled beforehand on a small one.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
from pathlib import Path
from typing import Any

from million import peak_megabytes

from itsqp_exp import load_problem, solve

NAMES = ("DTOC3:1667", "DTOC1NA:833", "ORTHREGC:2500", "LUKVLE1:5000", "HAGER2:2500", "TORSION1:37")


def measure(name: str) -> dict[str, Any]:
    began = time.perf_counter()
    problem = load_problem(name)
    solve(problem, "itsqp", iterations=1)
    seconds, outcome = time.perf_counter() - began, solve(problem, "itsqp", iterations=300, beta=1e-4)
    row = {"problem": name, "n": problem.n, "m": problem.m, "compiled": outcome.compiled, "first_solve_s": seconds}
    return row | {"ms_an_iteration": 1e3 * outcome.seconds / outcome.iterations, "peak_mb": peak_megabytes()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmarks/compiling.csv"))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as cache:
        os.environ["ITSQP_CACHE"] = cache
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            rows = pool.map(measure, ["HS46", "HS1", *arguments.names], chunksize=1)[2:]

    import pandas as pd  # Not above, where it would count toward the workers' memory.

    table = pd.DataFrame(rows)
    print(table.to_string(index=False, float_format="{:,.2f}".format))
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(arguments.output, index=False)


if __name__ == "__main__":
    main()
