"""Result files with known numbers, written without running a method."""

import numpy as np
import pyarrow as pa

from itsqp_exp.files import digest
from itsqp_exp.results import schema
from itsqp_exp.results.store import Store

HOSTILE = "=1+<b>$x_{$</b>&../%"
BUDGET, TARGET = 100, 1e-2
_BLANK = {pa.string(): "", pa.float64(): 1.0, pa.int64(): 1, pa.bool_(): False}
_JOB = {
    "study": "default", "solver": "itsqp", "solver_options": "{}", "noise": 0.01, "beta": 1.0, "seed": 0,
    "problem_set": "toys", "backend": "s2mpj", "budget": BUDGET, "budget_unit": "iterations", "early_stop": True,
    "finish": "own", "noise_model": "gaussian", "estimate_batch": 2000, "method_version": "aaaaaaaa",
    "problems_id": "11111111", "constraint_noise": 0.0,
}  # fmt: skip


def solve(kkt=1e-3, infeasibility=1e-9, height=1.0, iterations=BUDGET, **columns):
    """A run whose errors at iterate k are height / (1 + k), and whose final point has the given ones."""
    k = np.arange(iterations + 1.0)
    trace = dict.fromkeys(set(schema.TRACE_COLUMNS) - {"problem"}, k) | {"x": np.zeros((k.size, 1))}
    finals = {"kkt": kkt, "infeasibility": infeasibility}
    for name, final in finals.items():
        trace[name] = np.append(height / (1 + k[:-1]), final if np.isfinite(final) else height / k.size)
    solved = kkt <= TARGET and infeasibility <= 1e-6
    return {
        "status": "budget" if np.isfinite(kkt) else "diverged", "iterations": iterations, "trace": trace,
        "gradient_samples": iterations, "kkt_target": TARGET,
        "solved": solved, "samples_to_solve": iterations if solved else np.inf,
        **{f"final_{name}": value for name, value in finals.items()},
        **{f"best_{name}": trace[name].min() for name in finals},
    } | columns  # fmt: skip


def refusal():
    return solve(np.inf, np.inf, status="error", refused=True, iterations=0, best_kkt=np.inf) | {"trace": {}}


def write_job(folder, solves, **columns):
    """The solves are of the problems P00, P01 and so on, unless they name theirs."""
    job = {name: _BLANK[kind] for name, kind in schema.JOB_COLUMNS.items()} | _JOB | columns
    job["job_id"] = digest(sorted(job.items()))
    blank = {name: _BLANK[kind] for name, kind in schema.SOLVE_COLUMNS.items()}
    blank |= {"inequalities": 0, "bounds": 0, "constraint_samples": 0, "feasibility_target": 1e-6}
    rows = [blank | {"problem": f"P{index:02}", "n": 2 + index} | row for index, row in enumerate(solves)]
    Store(folder).write(job, rows, {row["problem"]: row["trace"] for row in rows}, {})
