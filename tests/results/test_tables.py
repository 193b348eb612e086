"""Statistics, tuning and exports, on tables whose answers are known."""

import csv
import io

import numpy as np
import pandas as pd

from itsqp_exp.results.export import to_csv, to_latex
from itsqp_exp.results.statistics import on_grid, quantile
from itsqp_exp.results.tuning import best_settings
from tests.made_up_results import HOSTILE


def test_tuning_prefers_more_solved_then_nearer_misses():
    rows = [("a", 1.0, True, 9.0), ("a", 2.0, False, 0.2), ("b", 1.0, False, np.inf), ("b", 2.0, False, 5.0)]
    table = pd.DataFrame(rows, columns=["solver", "beta", "solved", "final_kkt"])
    table = table.assign(noise=1.0, kkt_target=0.1, scale=False, final_infeasibility=0.0, solver_options="{}")
    assert best_settings(table.assign(feasibility_target=1e-6)).set_index("solver").beta.to_dict() == {
        "a": 1.0,
        "b": 2.0,
    }


def test_failed_runs_count_in_statistics():
    assert list(quantile([1, 2, 3, np.nan, np.inf], [0.25, 0.5, 0.6])) == [2, 3, np.inf]
    matrix = on_grid(
        np.array([0, 0, 1, 1]), [0, 5, 0, 2], [9.0, 8.0, 7.0, 6.0], np.array([False, True, True]), np.array([0, 2, 9])
    )
    assert matrix.tolist() == [[9, 9, 8], [7, 6, np.inf], [np.inf] * 3]


def test_labels_stay_text_in_csv_and_latex():
    table = pd.DataFrame({HOSTILE: [HOSTILE], "value": [-1.5]})
    assert list(csv.reader(io.StringIO(to_csv(table)))) == [["'" + HOSTILE, "value"], ["'" + HOSTILE, "-1.5"]]
    assert r"=1+\textless{}b\textgreater{}\$x\_\{\$\textless{}/b\textgreater{}\&../\% & -1.5" in to_latex(table)
