"""`auto` through `minimize`, with bounds, up to a million variables; and IPOPT on the mean of the control problem.

Each measurement has a process of its own, whose peak memory is reported. Times include the callbacks.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from itsqp_exp import minimize
from itsqp_exp.applications.control import COST, poisson_control

SIZES = (10_000, 100_000, 1_000_000)
DEVIATION, MAX_CONTROL = 0.01, 0.6


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def timed(x0: Any, options: dict[str, Any], **arguments: Any) -> tuple[Any, dict[str, Any]]:
    moments = [time.perf_counter()]
    result = minimize(None, x0, callback=lambda x: moments.append(time.perf_counter()), options=options, **arguments)
    row = {
        "variables": x0.size,
        "ms_a_step": 1e3 * np.diff(moments).mean(),
        "seconds": time.perf_counter() - moments[0],
    }
    row |= {"peak_mb": peak_megabytes(), "status": result.status, "violation": result.constr_violation}
    return result.x, row | {"active_share": np.count_nonzero(result.active_bounds) / x0.size}


def chain(n: int, steps: int) -> tuple[Any, dict[str, Any]]:
    """The point nearest to a noisy target within [0, 1], on a chain of equalities of which the last is repeated.

    The target is built from the solution and its multipliers, so the error is known.
    """
    rng, m = np.random.default_rng(0), n // 4 - 1
    columns = (4 * np.arange(m)[:, None] + np.arange(8)).ravel()
    A = sparse.csr_array((rng.standard_normal(columns.size), columns, 8 * np.arange(m + 1)), (m, n))[np.r_[:m, m - 1]]
    side = rng.choice([-1.0, 0.0, 0.0, 1.0], n)
    solution = np.where(side == 0.0, rng.uniform(0.1, 0.9, n), side > 0.0)
    target = solution + A.T @ (0.1 * rng.standard_normal(m + 1)) + side * rng.uniform(0.1, 1.0, n)
    del columns, side
    x, row = timed(
        np.full(n, 0.5),
        {"maxiter": steps},
        jac=lambda x: x - target + DEVIATION * rng.standard_normal(n),
        bounds=Bounds(0.0, 1.0),
        constraints=LinearConstraint(A, A @ solution, A @ solution),
    )
    return None, {"case": "chain"} | row | {"error": np.abs(x - solution).max()}


def control(n: int, steps: int) -> tuple[Any, dict[str, Any]]:
    """Matrix-free, with the problem's preconditioner."""
    problem = poisson_control(round((n / 2) ** 0.5), matrix_free=True, max_control=MAX_CONTROL)
    rng = np.random.default_rng(0)
    x, row = timed(
        problem.x0,
        {"maxiter": steps, "preconditioner": problem.preconditioner},
        jac=lambda x: problem.sample(x, rng),
        bounds=Bounds(problem.limits.x_lower, problem.limits.x_upper),
        constraints=NonlinearConstraint(problem.constraints, 0.0, 0.0, problem.jacobian),
    )
    return x, {"case": "control"} | row | {"objective": problem.objective(x) / problem.m}


def ipopt(n: int, steps: int) -> tuple[Any, dict[str, Any]]:
    """With exact first and second derivatives of the mean problem, which a stochastic method does not have."""
    import casadi

    problem = poisson_control(round((n / 2) ** 0.5), max_control=MAX_CONTROL)
    x, A = casadi.MX.sym("x", problem.n), casadi.DM(sparse.csc_matrix(problem.jacobian(problem.x0)))
    objective = casadi.dot(x, 0.5 * casadi.DM(np.repeat([1.0, COST], problem.m)) * x + problem.gradient(problem.x0))
    options = {"print_level": 0, "sb": "yes", "hessian_constant": "yes", "jac_c_constant": "yes"}
    solver = casadi.nlpsol(
        "mean", "ipopt", {"x": x, "f": objective, "g": A @ x}, {"ipopt": options, "print_time": False}
    )
    began, limits = time.perf_counter(), problem.limits
    point = solver(x0=problem.x0, lbx=limits.x_lower, ubx=limits.x_upper, lbg=0.0, ubg=0.0)["x"].full().ravel()
    seconds, stats = time.perf_counter() - began, solver.stats()
    row = {
        "case": "ipopt",
        "variables": problem.n,
        "ms_a_step": 1e3 * seconds / stats["iter_count"],
        "seconds": seconds,
    }
    row |= {"peak_mb": peak_megabytes(), "status": stats["return_status"]}
    row |= {"violation": np.abs(problem.constraints(point)).max()}
    row |= {"active_share": np.mean(np.abs(point[problem.m :]) > (1.0 - 1e-4) * MAX_CONTROL) / 2}
    return point, row | {"objective": problem.objective(point) / problem.m}


CASES = {"chain": chain, "ipopt": ipopt, "control": control}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmarks/million.csv"))
    arguments = parser.parse_args()
    rows, references = [], {}
    for case, n in ((case, n) for case in CASES if case in arguments.cases for n in arguments.sizes):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            x, row = pool.submit(CASES[case], n, arguments.steps).result()
        if x is not None and references.setdefault(n, x) is not x:
            row["error"] = np.abs(x - references[n]).max()
        rows.append(row)
        print(f"{case} with {row['variables']:,} variables: {row['seconds']:.0f} s", flush=True)

    import pandas as pd  # Not above, where it would count toward the workers' memory.

    table = pd.DataFrame(rows)
    table.insert(3, "over_previous_size", table.ms_a_step / table.groupby("case").ms_a_step.shift())
    print(table.to_string(index=False, float_format="{:,.5g}".format, na_rep=""))
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(arguments.output, index=False)


if __name__ == "__main__":
    main()
