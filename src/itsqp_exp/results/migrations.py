"""Brings a table of an earlier format up to the present one, in memory. The files stay as they are."""

from typing import Any

import numpy as np
import pyarrow as pa

from itsqp_exp.criteria import FEASIBLE, Status, kkt_target
from itsqp_exp.results import schema


def _with_columns(table: pa.Table, added: dict[str, Any]) -> pa.Table:
    for name, values in added.items():
        table = table.append_column(name, pa.array(values, schema.RESULTS.field(name).type))
    return table


def _from_1(table: pa.Table) -> pa.Table:
    old = {name: table[name].to_numpy() for name in ("noise", "budget", "solved", "final_kkt", "status")}
    # Format 1 did not keep the variance of a problem's own samples. A solved run shows what it allowed at least.
    target = np.maximum(kkt_target(old["noise"], old["budget"]), np.where(old["solved"], old["final_kkt"], 0.0))
    added = {
        "finish": ["own"] * table.num_rows,
        "variable_factor": [1.0] * table.num_rows,
        "error_bars": [False] * table.num_rows,
        "verdict": [""] * table.num_rows,
        "has_interval": [False] * table.num_rows,
        "coverage": [np.nan] * table.num_rows,
        "interval_width": [np.nan] * table.num_rows,
        "inequalities": [0] * table.num_rows,
        "bounds": [0] * table.num_rows,
        "kkt_target": target,
        "refused": old["status"] == Status.RANK_DEFICIENT.value,
        "traceback": [""] * table.num_rows,
    }
    return _with_columns(table, added)


def _from_2(table: pa.Table) -> pa.Table:
    exact = {"constraint_noise": 0.0, "constraint_samples": 0, "feasibility_target": FEASIBLE}
    return _with_columns(table, {name: [value] * table.num_rows for name, value in exact.items()})


def _from_3(table: pa.Table) -> pa.Table:
    return _with_columns(table, {"algorithm": [""] * table.num_rows})  # It was not recorded.


def migrate(table: pa.Table, version: int) -> pa.Table:
    """Raises KeyError if a column of that format is missing."""
    for step in (_from_1, _from_2, _from_3)[version - 1 :]:
        table = step(table)
    return table.select(schema.RESULTS.names)
