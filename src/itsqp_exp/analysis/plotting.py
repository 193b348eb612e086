"""`plot`: the figure of a table of results, of a solve or of traces, in one call."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from itsqp_exp.analysis import betas, boxes, curves, groups, labels, profiles, solves, style, words
from itsqp_exp.errors import InputError, suggest
from itsqp_exp.results import schema
from itsqp_exp.results.store import Store

KINDS = ("comparison", "final", "convergence", "profiles", "beta", "problem")
BETAS = ("published", "tuned", "all")
MAX_LABELS = 30  # Beyond this, neither colours nor a legend tell lines apart.
_TAKES = "plot takes a table from load_results or sweep, a solve's outcome, a dict of outcomes by label, or traces"
_NEEDED = [
    *groups.SETTING, "solver", "solver_options", "method_version", "finish", "noise", "beta", "seed", "job_id",
    "diagnostics", "problem", "n", "status", "refused", "solved", "samples_to_solve", "iterations", "gradient_samples",
    "kkt_estimated", "best_kkt", "best_infeasibility", "final_kkt", "final_infeasibility",
]  # fmt: skip


def plot(
    data: Any,
    kind: str | None = None,
    *,
    problem: str | None = None,
    beta: str | None = None,
    columns: str | Sequence[str] | None = None,
    output_dir: str | Path | None = None,
) -> Figure:
    """A matplotlib figure, which shows itself in a notebook and is saved with `savefig`.

    data        a table of results, perhaps filtered; a solve's outcome; a dict of outcomes by label; or traces.
    kind        for a table, one of KINDS. The default is the paper's Figure 1, or `problem` if one is named.
    problem     draw only this problem, of a table or of traces.
    beta        for a table with several betas: `published` (the default), `tuned` for each problem, or `all`.
    columns     for solves and traces, the trace columns to draw. The default is `kkt` and `infeasibility`.
    output_dir  where a table's traces are. The default is `table.attrs["output_dir"]`.

    Raises InputError for anything else, and for an argument that does not apply to the data.
    """
    with style.theme():
        if isinstance(data, pd.DataFrame) and "iteration" not in data:
            _refuse("a table of results", columns=columns)
            return _plot_results(data, kind, problem, beta, output_dir)
        _refuse("solves and traces", beta=beta, output_dir=output_dir, kind=None if kind == "problem" else kind)
        if isinstance(data, pd.DataFrame):
            return _plot_traces(_runs_in(data if problem is None else _only(data, problem)), columns, {})
        _refuse("a solve", problem=problem)
        return _plot_solves(data, columns)


def _refuse(what: str, **arguments: object) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise InputError(f"{name}={value!r} does not apply to {what}; leave it out.")


def _choice(name: str, value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}={value!r} is unknown. {suggest(str(value), choices)}")
    return value


def _only(table: pd.DataFrame, problem: str) -> pd.DataFrame:
    if "problem" not in table:
        raise InputError(f"problem={problem!r} cannot be picked, since these traces have no column `problem`.")
    names = list(table.problem.unique())
    alike = [name for name in names if name.lower() == str(problem).lower()]
    return table[table.problem == _choice("problem", alike[0] if len(alike) == 1 else problem, names)]


def _check_count(names: Sequence[str], example: str) -> None:
    if len(names) > MAX_LABELS:
        raise InputError(
            f"This would draw {len(names):,} lines or boxes that differ, and the limit is {MAX_LABELS}. "
            f"Filter first, as in {example}."
        )


def _traces_folder(table: pd.DataFrame, output_dir: str | Path | None) -> Path:
    folder = output_dir or table.attrs.get("output_dir")
    if not isinstance(folder, str | Path):
        raise InputError("This figure needs the table's traces; pass output_dir=, the folder that the sweep wrote.")
    store = Store(folder)
    missing = [job for job in table.job_id.unique() if not store.path(job).is_file()]
    if missing:
        raise InputError(
            f"output_dir={folder} lacks {len(missing)} of the table's jobs; pass the folder that the sweep wrote."
        )
    return store.output_dir


def _at_betas(rows: pd.DataFrame, beta: str) -> pd.DataFrame:
    if beta != "all":
        return betas.tuned(rows) if beta == "tuned" else betas.published(rows)
    names = labels.by_row(
        rows, ["label", "beta"], lambda row: words.qualified(row.label, f"β = {words.number(row.beta)}")
    )
    return rows.assign(label=names)


def _plot_results(
    table: pd.DataFrame, kind: str | None, problem: str | None, beta: str | None, output_dir: str | Path | None
) -> Figure:
    kind = _choice("kind", ("comparison" if problem is None else "problem") if kind is None else kind, KINDS)
    if missing := [name for name in _NEEDED if name not in table]:
        shown = ", ".join(missing[:4]) + ", ..." * (len(missing) > 4)
        raise InputError(f"{_TAKES}. This table lacks the columns {shown}; filter its rows, and keep its columns.")
    if table.empty:
        raise InputError("The table has no rows to plot; check its filter.")
    if problem is not None:
        table = _only(table, problem)
    if kind == "problem" and table.problem.nunique() > 1:
        raise InputError(f"kind='problem' needs one problem, as in problem={table.problem.iloc[0]!r}.")
    rows = labels.with_settings_in_labels(
        labels.with_labels(table if "current" in table else table.assign(current=True))
    )
    several_betas = bool(rows.groupby(["label", "noise"]).beta.nunique().max() > 1)
    if kind == "beta":
        _refuse("kind='beta', which draws every beta", beta=beta)
        if not several_betas:
            raise InputError("kind='beta' needs runs at several betas, as from sweep(beta=[1e-3, 1e-2, 1e-1]).")
    else:
        rows = _at_betas(rows, _choice("beta", "published" if beta is None else beta, BETAS))
    _check_count(rows.label.unique(), f"table[table.study == {rows.study.iloc[0]!r}], or by solver")
    setting = groups.describe(rows)
    if rows.problem.nunique() == 1:
        setting = f"{rows.problem.iloc[0]} of {setting.replace(': 1 problem, ', ': ', 1)}"
    if kind == "beta":
        return curves.against_beta(rows, setting)
    if kind in ("comparison", "final"):
        return boxes.against_noise(
            rows, setting, beta == "tuned" and several_betas, "final" if kind == "final" else "best"
        )
    if beta != "all" and several_betas:
        setting += ", tuned β" if beta == "tuned" else ", β as in Figure 1"
    if kind == "profiles":
        return profiles.profiles(rows, setting)
    return curves.convergence(_traces_folder(table, output_dir), rows, setting)


def _runs_in(traces: pd.DataFrame) -> dict[str, Any]:
    """The runs in a table of traces, by label."""
    if traces.empty:
        raise InputError("The traces have no rows to plot; check their filter.")
    keys = [key for key in ("problem", "job_id") if key in traces]
    several_jobs = "job_id" in traces and traces.job_id.nunique() > 1

    def name(run: pd.DataFrame) -> str:
        job = f"job {run.job_id.iloc[0][: labels.DIGEST_SHOWN]}" if several_jobs else ""
        return ", ".join(filter(None, [str(run.problem.iloc[0]) if "problem" in run else "", job])) or "Solve"

    runs = [run for _, run in traces.groupby(keys, sort=False)] if keys else [traces]
    if any(run.iteration.duplicated().any() for run in runs):
        raise InputError(
            "These traces repeat an iteration; keep the columns `job_id` and `problem`, which part the runs."
        )
    return {name(run): run.sort_values("iteration") for run in runs}


def _plot_traces(traces: Mapping[str, Any], columns: str | Sequence[str] | None, notes: Mapping[str, str]) -> Figure:
    wanted = (
        style.ERRORS if columns is None else columns if isinstance(columns, list | tuple) and columns else [columns]
    )
    names = [_choice("columns", name, list(solves.QUANTITIES)) for name in wanted]
    _check_count(list(traces), "traces[traces.problem == 'HS6']")
    for label, trace in traces.items():
        if missing := [name for name in ("iteration", *names) if name not in trace]:
            raise InputError(f"The trace of {label} lacks the column {missing[0]}.")
    return solves.trace_figure(traces, names, notes)


def _plot_solves(data: Any, columns: str | Sequence[str] | None) -> Figure:
    def is_solve(value: Any) -> bool:
        return isinstance(getattr(value, "trace", None), Mapping | pd.DataFrame) and hasattr(value, "status")

    if not is_solve(data) and not (isinstance(data, Mapping) and data):
        raise InputError(f"{_TAKES}, not {'an empty ' * isinstance(data, Mapping)}{type(data).__name__}.")
    traces, notes = {}, {}
    for key, outcome in ({"Solve": data} if is_solve(data) else data).items():
        if not is_solve(outcome):
            raise InputError(f"{_TAKES}. The entry {key!r} is no outcome, but {type(outcome).__name__}.")
        label = repr(key) if str(key) in traces else str(key)
        traces[label] = outcome.trace if len(outcome.trace) else dict.fromkeys(schema.TRACE_COLUMNS, np.zeros(0))
        notes[label] = f": {'refused, ' * bool(getattr(outcome, 'refused', False))}status {outcome.status}"
    if not any(len(trace.get("iteration", (0,))) for trace in traces.values()):
        endings = "; ".join(label + note for label, note in notes.items())
        raise InputError(f"There is no iterate to plot ({endings}). See the outcome's `message`.")
    return _plot_traces(traces, columns, notes)
