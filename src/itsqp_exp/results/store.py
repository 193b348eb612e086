"""The result files of one output folder.

results/JOB.parquet          a row for each solve; written last, so it marks the job as done
results/traces/JOB.parquet   a row for each traced iterate
results/current/KEY          which version of a method or a problem set ran most recently
"""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from itsqp_exp.errors import InputError
from itsqp_exp.files import digest, write_atomically
from itsqp_exp.results import schema
from itsqp_exp.results.migrations import migrate


class DamagedFile(Exception):
    """A result file that cannot be read whole. The message names it."""


@dataclass(frozen=True)
class JobFile:
    """One job's table, in the present format, and its metadata.

    name, config, versions:  what was asked for, and the libraries that did it.
    sources:                 {file name: text} of the user's method and problems.
    git:                     {"itsqp_exp", "method" or "problems": {"commit", "dirty"}}, for those in a checkout.
    started, finished:       times, between which `preparing_seconds` went on compiling.
    format, digest, traces_digest.
    """

    path: Path
    table: pa.Table
    metadata: dict[str, Any]

    @property
    def traces_path(self) -> Path:
        return self.path.parent / "traces" / self.path.name

    def traces(self, columns: Sequence[str] | None = None) -> pa.Table:
        return _read(self.traces_path, columns)

    def check_traces(self) -> None:
        """Raises DamagedFile unless the traces are those that were written with the table."""
        if not self.traces_path.is_file() or digest(self.traces_path.read_bytes()) != self.metadata["traces_digest"]:
            raise DamagedFile(f"{self.traces_path} is damaged or missing")


def _read(path: Path, columns: Sequence[str] | None = None) -> pa.Table:
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            return file.read(columns, use_threads=False)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise DamagedFile(f"{path} is damaged") from error


def read_job(path: Path) -> JobFile:
    """Raises DamagedFile, or InputError for a file from a later release."""
    table = _read(path)
    try:
        metadata = json.loads(table.schema.metadata[schema.METADATA_KEY])
        version = int(metadata["format"])
    except (KeyError, TypeError, ValueError) as error:
        raise DamagedFile(f"{path} is damaged, or is not a result file") from error
    if version > schema.FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this release reads up to {schema.FORMAT_VERSION}; upgrade itsqp_exp."
        )
    try:
        table = migrate(table.replace_schema_metadata(), version)
    except (KeyError, pa.ArrowException) as error:
        raise DamagedFile(f"{path} is damaged") from error
    if not table.schema.equals(schema.RESULTS) or table.num_rows == 0:
        raise DamagedFile(f"{path} is damaged")
    return JobFile(path, table, {"sources": {}, "git": {}, "preparing_seconds": 0.0} | metadata)


def _encode(table: pa.Table, **options: Any) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, compression="zstd", write_page_checksum=True, write_statistics=False, **options)
    encoded: bytes = sink.getvalue().to_pybytes()
    return encoded


def _trace_table(traces: Mapping[str, Mapping[str, Any]]) -> pa.Table:
    traces = {problem: trace for problem, trace in traces.items() if trace}
    if not traces:
        return schema.TRACES.empty_table()
    rows = [len(trace["iteration"]) for trace in traces.values()]
    sizes = np.repeat([trace["x"].shape[1] for trace in traces.values()], rows)
    columns = {
        name: np.concatenate([trace[name].ravel() for trace in traces.values()])
        for name in schema.TRACE_COLUMNS
        if name != "problem"
    }
    points = pa.ListArray.from_arrays(np.append(0, np.cumsum(sizes)), columns["x"])
    return pa.table({"problem": np.repeat(list(traces), rows), **columns, "x": points}).cast(schema.TRACES)


class Store:
    def __init__(self, output_dir: str | Path) -> None:
        self.output_dir = Path(output_dir).expanduser()
        self.folder = self.output_dir / "results"

    def path(self, job_id: str) -> Path:
        return self.folder / f"{job_id}.parquet"

    def paths(self) -> list[Path]:
        return sorted(self.folder.glob("[!.]*.parquet"))

    def write(
        self,
        job: Mapping[str, Any],
        rows: Sequence[Mapping[str, Any]],
        traces: Mapping[str, Mapping[str, Any]],
        metadata: Mapping[str, Any],
    ) -> Path:
        """Write one job: its JOB_COLUMNS, SOLVE_COLUMNS for each solve, and traces by problem."""
        path = self.path(job["job_id"])
        reals = [name for name, kind in schema.TRACE_COLUMNS.items() if kind == pa.float64()]
        encoded = _encode(
            _trace_table(traces), use_dictionary=["problem"], use_byte_stream_split=[*reals, "x.list.element"]
        )
        described = {
            **metadata,
            "format": schema.FORMAT_VERSION,
            "finished": time.time(),
            "traces_digest": digest(encoded),
        }
        described["digest"] = digest(described)
        columns = {name: [job[name]] * len(rows) for name in schema.JOB_COLUMNS}
        columns |= {name: [row[name] for row in rows] for name in schema.SOLVE_COLUMNS}
        table = pa.table(columns, schema.RESULTS.with_metadata({schema.METADATA_KEY: json.dumps(described)}))
        encoded_table = _encode(table)
        write_atomically(path.parent / "traces" / path.name, encoded)
        write_atomically(path, encoded_table)
        return path

    def mark_current(self, key: str, version: str) -> None:
        """Note that `version` is the one in use for the method or problem set `key`."""
        if self.current(key) != version:
            write_atomically(self.folder / "current" / digest(key), version.encode())

    def current(self, key: str) -> str | None:
        path = self.folder / "current" / digest(key)
        return path.read_text(errors="replace") if path.is_file() else None
