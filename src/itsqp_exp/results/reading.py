"""Results as pandas tables."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa

from itsqp_exp.errors import InputError
from itsqp_exp.results import schema
from itsqp_exp.results.store import DamagedFile, Store, read_job

log = logging.getLogger(__name__)


def is_current(table: pd.DataFrame, store: Store, finished: pd.Series) -> pd.Series:
    """Rows from the version that ran last, of the method and of the problems, among those of their study."""
    keep = pd.Series(True, table.index)
    for key, column in schema.VERSIONED.items():
        for (_, name), group in table.groupby(["study", key])[column]:
            version = store.current(f"{key}:{name}")
            if not (group == version).any():
                version = group[finished[group.index].idxmax()]
            keep[group.index] &= group == version
    return keep


def load_results(output_dir: str | Path = "outputs", all_versions: bool = False) -> pd.DataFrame:
    """One row for each solve in the folder, failures included.

    Results from before an edit to a method or a problem are left out once the edited one has run in
    the same study; `all_versions` returns them too, with `current` false. A damaged file is named
    in a warning and skipped. Raises InputError if there are no results.
    """
    store = Store(output_dir)
    return _load(store, store.paths(), all_versions)


def load_jobs(output_dir: str | Path, job_ids: Iterable[str]) -> pd.DataFrame:
    """The rows of these jobs, as `load_results` gives them."""
    store = Store(output_dir)
    return _load(store, map(store.path, job_ids), all_versions=True)


def _load(store: Store, paths: Iterable[Path], all_versions: bool) -> pd.DataFrame:
    jobs = []
    for path in paths:
        try:
            jobs.append(read_job(path))
        except DamagedFile as error:
            log.warning("%s, and is left out. Run its sweep again to recompute it.", error)
    if not jobs:
        raise InputError(
            f"There are no results in output_dir={store.output_dir}. Run a sweep first, such as `make run`."
        )
    table = pa.concat_tables(job.table for job in jobs).to_pandas()
    finished = pd.Series([job.metadata["finished"] for job in jobs]).repeat([job.table.num_rows for job in jobs])
    table["current"] = is_current(table, store, finished.reset_index(drop=True))
    if not all_versions and not table.current.all():
        log.info(
            "Left out: %d jobs from earlier versions of a method or problem of the same name; see all_versions=True.",
            table.job_id[~table.current].nunique(),
        )
        table = table[table.current]
    table = table.sort_values(["study", "solver", "noise", "beta", "seed", "job_id"], kind="stable", ignore_index=True)
    table.attrs["output_dir"] = str(store.output_dir.absolute())  # Where the table's traces are.
    return table


def load_traces(
    output_dir: str | Path = "outputs", job_ids: str | Iterable[str] | None = None, columns: Sequence[str] | None = None
) -> pd.DataFrame:
    """The traced iterates of the given jobs, by default all current ones, with a `job_id` column."""
    store = Store(output_dir)
    ids = (
        load_results(output_dir).job_id.unique()
        if job_ids is None
        else [job_ids]
        if isinstance(job_ids, str)
        else job_ids
    )
    tables = []
    for job_id in ids:
        try:
            traces = read_job(store.path(job_id)).traces(columns)
            tables.append(traces.append_column("job_id", pa.repeat(job_id, traces.num_rows)))
        except DamagedFile as error:
            log.warning("%s or missing, and is left out. Run its sweep again to recompute it.", error)
    if not tables:
        tables = [schema.TRACES.append(pa.field("job_id", pa.string())).empty_table()]
    return pa.concat_tables(tables).to_pandas()
