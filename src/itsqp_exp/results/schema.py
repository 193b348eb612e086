"""Format 4 of the result files. docs/results.md explains each column."""

import pyarrow as pa

FORMAT_VERSION = 4
METADATA_KEY = b"itsqp_exp"

_TEXT, _REAL, _WHOLE, _FLAG = pa.string(), pa.float64(), pa.int64(), pa.bool_()

# What a job was asked to do; the same in all of its rows.
JOB_COLUMNS = {
    "study": _TEXT,
    "solver": _TEXT,
    "solver_options": _TEXT,
    "noise": _REAL,
    "beta": _REAL,
    "seed": _WHOLE,
    "problem_set": _TEXT,
    "backend": _TEXT,
    "budget": _WHOLE,
    "budget_unit": _TEXT,
    "early_stop": _FLAG,
    "scale": _FLAG,
    "finish": _TEXT,
    "noise_model": _TEXT,
    "constraint_noise": _REAL,
    "objective_factor": _REAL,
    "constraint_factor": _REAL,
    "variable_factor": _REAL,
    "diagnostics": _FLAG,
    "error_bars": _FLAG,
    "estimate_batch": _WHOLE,
    "trace": _TEXT,
    "job_id": _TEXT,
    "method_version": _TEXT,
    "problems_id": _TEXT,
    "problems_version": _TEXT,
}
SOLVE_COLUMNS = {
    "problem": _TEXT,
    "n": _WHOLE,
    "m": _WHOLE,
    "inequalities": _WHOLE,
    "bounds": _WHOLE,
    "algorithm": _TEXT,
    "status": _TEXT,
    "iterations": _WHOLE,
    "gradient_samples": _WHOLE,
    "constraint_samples": _WHOLE,
    "best_iteration": _WHOLE,
    "best_infeasibility": _REAL,
    "best_kkt": _REAL,
    "final_infeasibility": _REAL,
    "final_kkt": _REAL,
    "final_objective": _REAL,
    "kkt_target": _REAL,
    "feasibility_target": _REAL,
    "solved": _FLAG,
    "samples_to_solve": _REAL,
    "kkt_estimated": _FLAG,
    "min_rank": _WHOLE,
    "jacobian_products": _WHOLE,
    "factorizations": _WHOLE,
    "capped_solves": _WHOLE,
    "mean_jtc_squared": _REAL,
    "mean_c": _REAL,
    "mean_lagrangian_squared": _REAL,
    "verdict": _TEXT,
    "has_interval": _FLAG,
    "coverage": _REAL,
    "interval_width": _REAL,
    "compiled": _FLAG,
    "seconds": _REAL,
    "refused": _FLAG,
    "message": _TEXT,
    "traceback": _TEXT,
}
TRACE_COLUMNS = {
    "problem": _TEXT,
    "iteration": _WHOLE,
    "gradient_samples": _WHOLE,
    "objective": _REAL,
    "infeasibility": _REAL,
    "kkt": _REAL,
    "jtc_norm": _REAL,
    "rank": _WHOLE,
    "tau": _REAL,
    "alpha": _REAL,
    "beta": _REAL,
    "u_norm": _REAL,
    "v_norm": _REAL,
    "x": pa.list_(_REAL),
}
RESULTS = pa.schema(JOB_COLUMNS | SOLVE_COLUMNS)
TRACES = pa.schema(TRACE_COLUMNS)
# A column that names a method or a problem set, and the column that holds its version.
VERSIONED = {"solver": "method_version", "problems_id": "problems_version"}
