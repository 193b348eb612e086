"""Picks a method's best setting from a study that tried several."""

import json
import re
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from itsqp_exp.errors import InputError
from itsqp_exp.results.reading import load_results
from itsqp_exp.results.store import Store

_CONDITIONS = [
    "noise", "noise_model", "constraint_noise", "budget", "finish",
    "objective_factor", "constraint_factor", "variable_factor",
]  # fmt: skip


def whole_set(label: str) -> str:
    """A set's label less its selection: `cutest` for `cutest half=unseen max_n=5`."""
    return " ".join(word for word in label.split() if not re.fullmatch(r"\w+=\w+", word))


def largest_parts(table: pd.DataFrame) -> pd.DataFrame:
    """Each solver's runs on the largest selection that it has from each set, with the column `whole_set`."""
    table = table.assign(whole_set=table.problem_set.map({name: whole_set(name) for name in set(table.problem_set)}))
    keys = ["solver", "whole_set", "problems_id"]
    sizes = table.groupby(keys, as_index=False).problem.nunique().sort_values("problem", kind="stable")
    return table.merge(sizes.drop_duplicates(keys[:2], keep="last")[keys])


def best_settings(table: pd.DataFrame) -> pd.DataFrame:
    """For each solver and noise, the beta, options and `scale` with the largest share solved.

    Ties go to the smaller mean logarithm of the factor by which the final points miss being solved.
    """
    miss = np.log10(
        np.maximum(table.final_infeasibility / table.feasibility_target, table.final_kkt / table.kkt_target)
        .fillna(np.inf)
        .clip(1, 1e12)
    )
    keys = ["solver", "noise", "beta", "solver_options", "scale"]
    scores = table.assign(miss=miss).groupby(keys, as_index=False)[["solved", "miss"]].mean()
    scores["tried"] = scores.groupby(["solver", "noise"]).beta.transform("size")
    return (
        scores.sort_values(["solved", "miss"], ascending=[False, True], kind="stable")
        .groupby(["solver", "noise"])
        .head(1)
    )


@lru_cache(maxsize=4)
def _study(
    output_dir: Path, study: str, conditions: tuple[str, ...], changed: int
) -> tuple[dict[tuple[Any, ...], pd.DataFrame], set[int]]:
    """`changed` is when the folder last was, since one process can run both stages."""
    table = load_results(output_dir).query("study == @study")
    table = largest_parts(table) if "whole_set" in conditions else table
    return {key: best_settings(rows) for key, rows in table.groupby(list(conditions))}, set(table.seed)


def tuned_setting(
    output_dir: Path, study: str, job: Mapping[str, Any], tune_scale: bool, on_part: bool = False
) -> tuple[dict[str, Any], bool]:
    """The best parameters and `scale` for a job, given by its columns, from runs under the same conditions.

    With `on_part`, those runs may be on another selection from the job's set of problems.
    Raises InputError if the study has no such runs, or has used the job's seed.
    """
    conditions = (*_CONDITIONS, "whole_set" if on_part else "problems_id", *(() if tune_scale else ("scale",)))
    job, folder = {**job, "whole_set": whole_set(job["problem_set"])}, Store(output_dir).folder
    by_conditions, seeds = _study(output_dir, study, conditions, folder.stat().st_mtime_ns if folder.exists() else 0)
    if job["seed"] in seeds:
        raise InputError(f"seed={job['seed']} was used for tuning in tuned_on={study}; report on other seeds.")
    best = by_conditions.get(tuple(job[key] for key in conditions))
    if best is None or job["solver"] not in set(best.solver):
        preset = "tuning_sampled" if job["constraint_noise"] else "tuning_limits" if on_part else "tuning"
        raise InputError(
            f"tuned_on={study} has no runs of {job['solver']} at noise={job['noise']:g} with these problems, this "
            f"budget and finish={job['finish']}; run +experiment={preset} with the same keys first."
        )
    row = best[best.solver == job["solver"]].iloc[0]
    return {**json.loads(row.solver_options), "beta": float(row.beta)}, bool(row.scale)
