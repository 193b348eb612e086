"""Figures from Python, read back from their axes."""

import io
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import cbook

from itsqp_exp import InputError, load_results, load_traces
from itsqp_exp.analysis import boxes
from itsqp_exp.analysis.plotting import plot
from tests.made_up_results import HOSTILE, refusal, solve, write_job


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """ITSQP stops early, at a lucky point, on two of three problems. SSQP passes the test on all, and ends on one."""
    folder = tmp_path_factory.mktemp("outputs")
    for beta in (1e-3, 1.0):
        write_job(folder, [solve(1e-9, iterations=10), solve(1e-9, iterations=20), solve()], beta=beta)
    write_job(folder, [solve(), *[solve(1.0, samples_to_solve=5)] * 2], solver="ssqp")
    return load_results(folder)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def lines(axes, label):
    return [line.get_xydata() for line in axes.lines if line.get_label() == label]


def test_boxes_are_tukeys():
    values = np.random.default_rng(0).standard_t(2, 101)
    (expected,) = cbook.boxplot_stats(values)
    assert boxes.box_of(values) == pytest.approx([expected[key] for key in ("whislo", "q1", "med", "q3", "whishi")])
    assert boxes.box_of(np.array([-np.inf, -np.inf, 1, np.inf, np.inf])) == (-np.inf, -np.inf, 1, np.inf, np.inf)


def test_axis_fits_the_whiskers_and_counts_the_rest(tmp_path):
    extremes = [solve(0.0)] * 2 + [solve(1e-15), solve(1e200), solve(np.inf)] + [refusal()] * 3
    write_job(tmp_path, [solve(kkt) for kkt in np.geomspace(2e-4, 5e-2, 40)] + extremes)
    axes = plot(load_results(tmp_path), "final").axes[0]
    counts = {text.get_gid(): int(text.get_text()) for text in axes.texts}
    assert counts == {"exactly 0": 2, "below axis": 1, "above axis": 5, "diverged": 1, "refused": 3}
    assert {label.get_text() for label in axes.get_yticklabels()} == {"10⁻⁴", "10⁻³", "10⁻²", "10⁻¹", *counts}


def test_stopped_runs_draw_no_cliff(table):
    line, dot = lines(plot(table, "convergence").axes[0], "ITSQP")
    assert 15 < line[-1, 0] < 20
    assert line[:, 1] == pytest.approx(1 / (1 + line[:, 0]))
    assert dot.tolist() == [[20, 1e-9]]
    line, dot = lines(plot(table, problem="p00").axes[0], "ITSQP")
    assert (line[-1].tolist(), dot.tolist()) == ([9, 0.1], [[10, 1e-9]])


def test_profile_ends_at_the_share_solved(table):
    figure = plot(table, "profiles")
    assert [lines(axes, "SSQP")[0][-1, 1] for axes in figure.axes] == pytest.approx([100 / 3, 100 / 3, 100])
    assert "SSQP: 33% solved" in legend(figure)


def test_choice_of_beta(table):
    assert legend(plot(table)) == ["ITSQP, β = 0.001", "SSQP, β = 1"]
    assert legend(plot(table, beta="all")) == ["ITSQP (β = 0.001)", "ITSQP (β = 1)", "SSQP (β = 1)"]
    assert list(lines(plot(table, "beta").axes[0], "ITSQP")[0][:, 0]) == [1e-3, 1]


@pytest.mark.parametrize(
    ("other", "n", "names"),
    [
        ({"problems_id": "22222222"}, 30, ["ITSQP (toys (n = 3))", "ITSQP (toys (n = 30))"]),
        ({"problems_id": "22222222"}, 3, ["ITSQP (toys (set 111111))", "ITSQP (toys (set 222222))"]),
        ({"study": "other"}, 3, ["ITSQP (study default)", "ITSQP (study other)"]),
        ({"method_version": "bbbbbbbb"}, 3, ["ITSQP (version aaaaaa, superseded)", "ITSQP (version bbbbbb)"]),
        ({"finish": "average"}, 3, ["ITSQP", "ITSQP, averaged"]),
        ({"solver": "ITSQP"}, 3, ["ITSQP", "itsqp"]),
    ],
)
def test_runs_that_differ_are_named_apart(tmp_path, other, n, names):
    write_job(tmp_path, [solve(n=3)])
    write_job(tmp_path, [solve(n=n)], **other)
    assert legend(plot(load_results(tmp_path, all_versions=True))) == [f"{name}, β = 1" for name in names]


def test_solves_and_traces_show_themselves_and_leave_the_settings_alone(table):
    before, outcome = dict(matplotlib.rcParams), SimpleNamespace(**solve(0.0))
    figure = plot({HOSTILE: outcome, "_second": SimpleNamespace(**refusal())}, columns=["kkt", "objective"])
    assert legend(figure) == [f"{HOSTILE}: status budget", "_second: refused, status error"]
    assert list(lines(figure.axes[0], HOSTILE)[0][:, 1]) == list(outcome.trace["kkt"][:-1])
    assert figure._repr_png_().startswith(b"\x89PNG")
    figure.savefig(buffer := io.BytesIO(), format="pdf")
    assert b"/Type3" not in buffer.getvalue()
    assert dict(matplotlib.rcParams) == before
    assert len(legend(plot(load_traces(table.attrs["output_dir"]), problem="P01"))) == 3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda table: plot([1, 2]), "not list"),
        (lambda table: plot({"a": 1}), "'a' is no outcome"),
        (lambda table: plot(SimpleNamespace(**refusal())), "no iterate"),
        (lambda table: plot(SimpleNamespace(**solve()), "profiles"), "does not apply"),
        (lambda table: plot(SimpleNamespace(**solve()), columns="kk"), "Did you mean kkt"),
        (lambda table: plot(table, "profile"), "Did you mean profiles"),
        (lambda table: plot(table, "problem"), "needs one problem"),
        (lambda table: plot(table, problem="HS6"), "Choose from P00"),
        (lambda table: plot(table[table.noise > 1]), "no rows"),
        (lambda table: plot(table[["solver"]]), "lacks the columns"),
        (lambda table: plot(table[table.beta == 1], "beta"), "several betas"),
        (lambda table: plot(pd.DataFrame(table.to_dict("list")), "convergence"), "pass output_dir="),
        (lambda table: plot(table, "convergence", output_dir="nowhere"), "lacks 3 of"),
        (lambda table: plot(pd.concat(table.assign(study=str(index)) for index in range(16))), "Filter first"),
    ],
)
def test_what_cannot_be_plotted_is_explained(table, call, words):
    with pytest.raises(InputError, match=words):
        call(table)
