"""Picks a method's best setting from a study that tried several."""

import json
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from itsqp_exp.errors import InputError
from itsqp_exp.results.reading import load_results
from itsqp_exp.results.schema import FEASIBLE


def solved_threshold(table: pd.DataFrame) -> pd.Series:
    """The KKT error that counts as solved in each row, for artificial noise."""
    return np.maximum(1e-6, 10 * np.sqrt(table.noise / table.budget))


def best_settings(table: pd.DataFrame) -> pd.DataFrame:
    """For each solver and noise, the beta and options with the largest share solved.

    Ties go to the smaller mean logarithm of the factor by which the final points miss being solved.
    """
    target = solved_threshold(table)
    miss = np.log10(
        np.maximum(table.final_infeasibility / FEASIBLE, table.final_kkt / target).fillna(np.inf).clip(1, 1e12)
    )
    keys = ["solver", "noise", "beta", "solver_options"]
    scores = table.assign(miss=miss).groupby(keys, as_index=False)[["solved", "miss"]].mean()
    scores["tried"] = scores.groupby(["solver", "noise"]).beta.transform("size")
    return (
        scores.sort_values(["solved", "miss"], ascending=[False, True], kind="stable")
        .groupby(["solver", "noise"])
        .head(1)
    )


@cache
def _study(output_dir: Path, study: str) -> tuple[pd.DataFrame, set[int]]:
    table = load_results(output_dir).query("study == @study")
    return best_settings(table), set(table.seed)


def tuned_parameters(output_dir: Path, study: str, solver: str, noise: float, seed: int) -> dict[str, Any]:
    """Raises InputError if the study lacks this solver at this noise, or has used this seed."""
    best, seeds = _study(output_dir, study)
    if seed in seeds:
        raise InputError(f"seed={seed} was used for tuning in tuned_on={study}; report on other seeds.")
    rows = best[(best.solver == solver) & (best.noise == noise)]
    if rows.empty:
        raise InputError(
            f"tuned_on={study} has no runs of {solver} at noise={noise:g}; run +experiment=tuning for it first."
        )
    return {**json.loads(rows.solver_options.iloc[0]), "beta": float(rows.beta.iloc[0])}
