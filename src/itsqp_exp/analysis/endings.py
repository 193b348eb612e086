"""The ways in which a run goes wrong. A refusal is never counted as one of the others."""

import pandas as pd

from itsqp_exp.criteria import FAILURES, Status


def failure_flags(rows: pd.DataFrame) -> pd.DataFrame:
    """For each run, whether it `diverged`, `raised` an error, or was `refused` by its method."""
    accepted = ~rows.refused
    return pd.DataFrame(
        {
            "diverged": accepted & (rows.status == Status.DIVERGED.value),
            "raised": accepted & (rows.status == Status.ERROR.value),
            "refused": rows.refused,
        }
    )


def failed(rows: pd.DataFrame) -> pd.Series:
    """Whether each run diverged or raised."""
    return rows.status.isin(FAILURES) & ~rows.refused
