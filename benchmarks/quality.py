"""How many problems with bounds or inequalities a method solves, and how its objectives compare with IPOPT's.

The `unseen` half of each set is reported only as shares, so that nobody can tune to its failures.
"""

import argparse
import logging
from pathlib import Path
from typing import Any, NamedTuple

import casadi
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from itsqp_exp import InputError, Problem, Refusal, Settings, load_problem, make_method, solve
from itsqp_exp.criteria import FEASIBLE
from itsqp_exp.problems import catalogue, s2mpj
from itsqp_exp.problems.selection import HALVES, Selection
from itsqp_exp.problems.sets import select

RULES = ("inequalities", "bounds")
NOISES = (1e-4, 1e-3, 1e-2, 1e-1)
SHOWN_HALF = "development"
# Of max(1, |IPOPT's objective|).
TOLERANCE = 1e-3
# Without relaxed bounds, IPOPT's point is held to the same limits as the method's.
IPOPT = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0, "constr_viol_tol": FEASIBLE}


class Case(NamedTuple):
    set: str
    half: str
    problem: Problem


def cases(max_n: int | None, halves: list[str], names: list[str]) -> list[Case]:
    """`names` picks among the problems of the half that may be shown."""
    found = [
        (f"cutest_{rule}", half, name)
        for rule in RULES
        for half in halves
        for name in Selection(half, max_n=max_n).pick([select(rule)])
    ]
    if names:
        wanted = {str(catalogue.parse_name(name)) for name in names}
        found = [(label, half, name) for label, half, name in found if half == SHOWN_HALF and name in wanted]
        if missing := wanted - {name for _, _, name in found}:
            raise InputError(f"{min(missing)} is not among the chosen problems of a `{SHOWN_HALF}` half; leave it out.")
    if not found:
        raise InputError(f"No problem has at most {max_n} variables; raise --max-n.")
    return [Case(label, half, load_problem(name)) for label, half, name in tqdm(found, "Tracing", disable=None)]


def ipopt_objective(problem: Problem) -> float:
    """What IPOPT reaches from x0 with exact first and second derivatives; NaN unless it ends feasible and converged."""
    model = s2mpj.traced(catalogue.parse_name(problem.name)).model
    if model is None:
        return np.nan
    x, limits = casadi.SX.sym("x", problem.n), problem.limits
    objective, _, constraints = casadi.Function.deserialize(model)(x, [])
    program = {"x": x, "f": objective, "g": casadi.densify(constraints)}
    options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "ipopt": IPOPT}
    solver = casadi.nlpsol("reference", "ipopt", program, options)
    found = solver(x0=problem.x0, lbx=limits.x_lower, ubx=limits.x_upper, lbg=limits.c_lower, ubg=limits.c_upper)
    c = found["g"].full().ravel()
    feasible = (np.maximum(limits.c_lower - c, c - limits.c_upper) <= FEASIBLE).all()
    return float(found["f"]) if solver.stats()["success"] and feasible else np.nan


def run(problem: Problem, method: Any, settings: Settings) -> dict[str, Any]:
    try:
        outcome = solve(problem, method, settings)
    except Refusal:
        return {"status": "refused", "solved": False, "seconds": 0.0}
    keys = ("status", "solved", "seconds", "final_infeasibility", "final_kkt", "kkt_target", "final_objective")
    return {key: getattr(outcome, key) for key in keys}


def shares(table: pd.DataFrame) -> pd.DataFrame:
    """By set, half and noise. The last share is of the problems on which IPOPT converged."""
    feasible = table.final_infeasibility <= FEASIBLE
    no_worse = feasible & (table.final_objective <= table.ipopt + TOLERANCE * np.maximum(1.0, table.ipopt.abs()))
    table = table.assign(
        feasible=100.0 * feasible, solved=100.0 * table.solved, no_worse=(100.0 * no_worse).where(table.ipopt.notna())
    )
    if table.half.nunique() > 1:
        table = pd.concat([table, table.assign(half="both")])
    columns = {
        "problems": ("problem", "size"),
        "feasible, %": ("feasible", "mean"),
        "solved, %": ("solved", "mean"),
        "IPOPT converged": ("ipopt", "count"),
        "no worse than IPOPT, %": ("no_worse", "mean"),
    }
    return table.groupby(["set", "half", "noise"]).agg(**columns)


def measure(arguments: argparse.Namespace) -> pd.DataFrame:
    method, rows = make_method(arguments.method), []
    common = {"sample_budget": arguments.samples, "seed": arguments.seed, "finish": arguments.finish}
    settings = [Settings(noise=noise, early_stop=False, **common) for noise in arguments.noise]
    halves = [arguments.half] if arguments.half else list(HALVES)
    for label, half, problem in tqdm(cases(arguments.max_n, halves, arguments.names), "Solving", disable=None):
        known = {"set": label, "half": half, "problem": problem.name, "ipopt": ipopt_objective(problem)}
        rows += [known | {"noise": each.noise} | run(problem, method, each) for each in settings]
    if all(row["status"] == "refused" for row in rows):
        raise InputError(f"{arguments.method} takes none of these problems; see itsqp_exp.list_methods().")
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"problems of the `{SHOWN_HALF}` halves; both whole sets by default")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--finish", default="own", choices=("own", "average"))
    parser.add_argument("--samples", type=int, default=10_000)
    parser.add_argument("--noise", type=float, nargs="+", default=NOISES)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--half", choices=HALVES)
    parser.add_argument("--max-n", type=int)
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmarks/quality.csv"))
    arguments = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    try:
        table = measure(arguments)
    except InputError as error:
        parser.error(str(error))
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    table[table.half == SHOWN_HALF].to_csv(arguments.output, index=False)
    summary = shares(table).rename(index="{:g}".format, level="noise")
    print(summary.to_string(float_format="{:.1f}".format))
    print(f"\nNo worse: feasible to {FEASIBLE:g}, with f <= IPOPT's + {TOLERANCE:g} max(1, |IPOPT's|).")
    for noise, job in table.groupby("noise"):
        print(f"One job on these {len(job)} problems, at noise {noise:g}: {job.seconds.sum():.1f} s, less compiling.")
    print(f"The solves of the `{SHOWN_HALF}` halves are in {arguments.output}.")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
