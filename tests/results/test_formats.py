"""Result files of every format that a release has written, and the column that the present one adds."""

import csv
import io
import json
import shutil

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from itsqp_exp import InputError, Problem, load_results, load_traces, solve, sweep
from itsqp_exp.results import schema
from itsqp_exp.results.export import to_csv, to_latex
from tests.helpers import ROOT

FORMAT_3 = ROOT / "tests" / "data" / "format_3"
QUIET = {"tracking": {"enabled": False}, "n_jobs": 1, "iterations": 10, "compiled": False}


def test_results_of_format_1_open_whole():
    folder = ROOT / "tests" / "data" / "format_1"
    table, traces = load_results(folder), load_traces(folder)
    assert list(table.problem) == ["HS6", "HS28"]
    assert table[["variable_factor", "inequalities", "bounds"]].to_numpy().tolist() == [[1, 0, 0]] * 2
    assert list(traces.x.iloc[0]) == [-1.2, 1.0]
    assert list(traces.groupby("problem", sort=False).kkt.last()) == list(table.final_kkt)


def test_results_of_format_2_open_whole():
    folder = ROOT / "tests" / "data" / "format_2"
    table, (file,) = load_results(folder), (folder / "results").glob("*.parquet")
    written = pq.read_table(file).to_pandas()
    pd.testing.assert_frame_equal(table[written.columns], written)
    added = table[["constraint_noise", "constraint_samples", "feasibility_target"]]
    assert added.to_numpy().tolist() == [[0, 0, 1e-6]] * 2


def test_results_of_a_later_format_are_refused_not_recomputed(tmp_path):
    (source,) = (ROOT / "tests" / "data" / "format_1" / "results").glob("*.parquet")
    (tmp_path / "results").mkdir()
    later = pq.read_table(source).replace_schema_metadata({"itsqp_exp": json.dumps({"format": 99})})
    pq.write_table(later, tmp_path / "results" / source.name)
    with pytest.raises(InputError, match="upgrade"):
        load_results(tmp_path)


def test_results_of_format_3_open_whole():
    table, traces = load_results(FORMAT_3), load_traces(FORMAT_3)
    written = pq.read_table(sorted(FORMAT_3.glob("results/*.parquet"))).to_pandas()
    written = written.sort_values("solver", kind="stable", ignore_index=True)
    pd.testing.assert_frame_equal(table.drop(columns=["algorithm", "current"]), written)
    assert table[["solver", "problem", "algorithm"]].to_numpy().tolist() == [
        [solver, problem, ""] for solver in ("auto", "itsqp") for problem in ("HS6", "HS71")
    ]
    assert list(traces.groupby(["job_id", "problem"], sort=False).kkt.last()) == list(table.final_kkt)


def test_sweep_adds_to_a_folder_of_format_3_and_leaves_its_files(tmp_path):
    shutil.copytree(FORMAT_3 / "results", tmp_path / "results")
    files = {path: path.read_bytes() for path in tmp_path.rglob("*.parquet")}
    sweep(problems=["HS6", "HS71"], study="released", output_dir=tmp_path, **QUIET)
    assert {path: path.read_bytes() for path in files} == files
    table = load_results(tmp_path, all_versions=True).query("problem == 'HS6'")
    found = set(table[["solver", "algorithm", "current"]].itertuples(index=False, name=None))
    assert found == {("auto", "", True), ("itsqp", "", False), ("itsqp", "itsqp", True)}


def test_finished_job_of_format_3_is_not_run_again(tmp_path):
    keys = {"problems": ["HS6"], "output_dir": tmp_path, **QUIET}
    first, (path,) = sweep(**keys), tmp_path.glob("results/*.parquet")
    table = pq.read_table(path)
    metadata = json.loads(table.schema.metadata[schema.METADATA_KEY]) | {"format": 3}
    earlier = table.drop_columns("algorithm").replace_schema_metadata({schema.METADATA_KEY: json.dumps(metadata)})
    pq.write_table(earlier, path)
    pd.testing.assert_frame_equal(sweep(**keys), first.assign(algorithm=""))


def test_algorithm_is_what_ran_and_is_empty_after_an_error(tmp_path):
    def crashing(x):
        return x if x[0] == 1 else x[5]

    problems = [
        Problem("plain", [1.0, 1.0], lambda x: x[1:], lambda x: np.eye(2)[1:], np.copy, lambda x: x @ x / 2),
        Problem("no values", [1.0, 1.0], lambda x: x[1:], lambda x: np.eye(2)[1:], np.copy),
        Problem("crashing", [1.0, 1.0], lambda x: x[1:], lambda x: np.eye(2)[1:], crashing),
    ]
    table = sweep(solver=["auto", "sqp_al"], problems=problems, output_dir=tmp_path, **QUIET)
    rows = table.set_index(["solver", "problem"])
    chosen = solve(problems[0], "auto", iterations=10).algorithm
    assert rows.algorithm["auto", "plain"] == chosen
    assert chosen not in ("", "auto")
    assert rows.algorithm["sqp_al", "plain"] == "sqp_al"
    ending = ["status", "refused", "algorithm"]
    assert rows.loc[("sqp_al", "no values"), ending].tolist() == ["error", True, ""]
    assert rows.loc[("auto", "crashing"), ending].tolist() == ["error", False, ""]
    assert [row["algorithm"] for row in csv.DictReader(io.StringIO(to_csv(table)))] == list(table.algorithm)
    assert "\nsqp\\_al \\\\\n" in to_latex(table[["algorithm"]])
