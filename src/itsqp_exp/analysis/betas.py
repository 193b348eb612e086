"""The two readings of the paper's choice of beta."""

import numpy as np
import pandas as pd

PUBLISHED = {"itsqp": 1e-3, "itsqp_inexact": 1e-3, "ssqp": 1.0, "ssqpl": 1.0}
_CASE = ["label", "noise", "problem"]


def winners(group: pd.DataFrame) -> pd.DataFrame:
    """For each solver, noise and problem, the beta that the best-iterate rule picks from the seed averages."""
    means = group.groupby([*_CASE, "beta"], as_index=False)[
        ["best_infeasibility", "best_kkt", "feasibility_target"]
    ].mean()
    means["violation"] = np.maximum(means.best_infeasibility, means.feasibility_target)
    return means.sort_values(["violation", "best_kkt"], kind="stable").groupby(_CASE).head(1)[[*_CASE, "beta"]]


def tuned(group: pd.DataFrame) -> pd.DataFrame:
    return group.merge(winners(group))


def published(group: pd.DataFrame) -> pd.DataFrame:
    """The runs at the paper's beta; where that was not run, at the beta that wins most problems."""
    if group.groupby(["label", "noise"]).beta.nunique().max() == 1:
        return group
    votes = winners(group).groupby(["label", "noise"]).beta.agg(lambda betas: betas.mode().iloc[0])
    chosen = [
        (label, noise, PUBLISHED[solver] if (betas == PUBLISHED.get(solver)).any() else votes[label, noise])
        for (label, solver, noise), betas in group.groupby(["label", "solver", "noise"]).beta
    ]
    return group.merge(pd.DataFrame(chosen, columns=["label", "noise", "beta"]))
