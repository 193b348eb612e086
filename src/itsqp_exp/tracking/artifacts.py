"""The files of a job's run: its results, a page of curves, the user's source and any tracebacks."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit
from urllib.request import url2pathname

import pyarrow as pa

from itsqp_exp.criteria import Status
from itsqp_exp.files import digest
from itsqp_exp.results.export import to_csv
from itsqp_exp.results.schema import SOLVE_COLUMNS
from itsqp_exp.results.store import JobFile
from itsqp_exp.tracking import curves

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

RESULTS, TRACES = "results.parquet", "traces.parquet"
CURVES, TABLE, ERRORS, SOURCES = "curves.html", "problems.csv", "errors.txt", "source"
# A part of a path holds 255 bytes, and a character takes up to four.
MAX_PART_LENGTH = 55
MAX_DEPTH = 6


def _source_path(name: str) -> str:
    """A path below SOURCES. Its end makes the viewer show text, and no folder has a dot, so none is named as a file."""
    parts = [re.sub(r"[^\w.-]", "_", part) for part in re.split(r"[/\\]", name) if part.strip(".")]
    *folders, file = [part[-MAX_PART_LENGTH:] for part in parts[-MAX_DEPTH:]] or ["unnamed"]
    file += "" if file.endswith(".py") else ".txt"
    return "/".join([SOURCES, *(folder.replace(".", "_") for folder in folders), file])


def _sources(job: JobFile) -> dict[str, str]:
    found: dict[str, str] = {}
    for name, text in sorted(job.metadata["sources"].items()):
        path = _source_path(name)
        if path.casefold() in map(str.casefold, found):
            stem, _, suffix = path.rpartition(".")
            path = f"{stem}.{digest(name)}.{suffix}"
        found[path] = text
    return found


def _errors(job: JobFile) -> str:
    if Status.ERROR.value not in job.table["status"].to_numpy():
        return ""
    rows = job.table.select(["problem", "status", "refused", "message", "traceback"]).to_pylist()
    return "\n".join(
        f"{row['problem']}{' (refused)' * row['refused']}: {row['message']}\n{row['traceback']}"
        for row in sorted(rows, key=lambda row: row["refused"])
        if row["status"] == Status.ERROR
    )


def names(job: JobFile) -> tuple[str, ...]:
    """The paths of all that `log` writes."""
    return (RESULTS, TRACES, CURVES, TABLE, *([ERRORS] if _errors(job) else []), *_sources(job))


def _local_folder(run: Run) -> Path | None:
    location = urlsplit(run.info.artifact_uri)
    return Path(url2pathname(location.path)) if location.scheme == "file" else None


def are_present(run: Run, paths: tuple[str, ...]) -> bool:
    """A server is trusted, since asking it would take a call for every run."""
    folder = _local_folder(run)
    return folder is None or all((folder / path).exists() for path in paths)


def remove(run: Run) -> None:
    """Free the disk of a replaced run's large files. Whatever a person added stays."""
    if folder := _local_folder(run):
        for name in (RESULTS, TRACES, CURVES):
            (folder / name).unlink(missing_ok=True)


def log(client: MlflowClient, run: Run, job: JobFile, traces: pa.Table) -> None:
    # The viewer shows CSV but not Parquet. Tracebacks would swamp the table.
    table = job.table.select([name for name in SOLVE_COLUMNS if name != "traceback"]).to_pandas(use_threads=False)
    texts = {CURVES: curves.page(job, traces), TABLE: to_csv(table), **_sources(job)}
    if errors := _errors(job):
        texts[ERRORS] = errors
    local = _local_folder(run)
    with contextlib.nullcontext(local) if local else tempfile.TemporaryDirectory() as place:
        folder = Path(place)
        for name, text in texts.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(text.encode(errors="backslashreplace"))
        for name, source in {RESULTS: job.path, TRACES: job.traces_path}.items():
            (folder / name).unlink(missing_ok=True)
            try:
                os.link(source, folder / name)  # The same bytes on disk, not a second copy.
            except OSError:
                shutil.copyfile(source, folder / name)
        if not local:
            client.log_artifacts(run.info.run_id, str(folder))
