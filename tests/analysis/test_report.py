"""The report on made-up results: its numbers, and its page in a browser."""

import itertools

import numpy as np
import pandas as pd
import pytest

from itsqp_exp import load_results
from itsqp_exp.analysis import explorer, labels, leaderboard
from itsqp_exp.analysis.build import build_report
from itsqp_exp.analysis.page import ReportPage
from tests.helpers import browser_page
from tests.made_up_results import HOSTILE, refusal, solve, write_job

PROBLEMS = 20
SCRIPT = "</script><img src=x>"


def solving(count):
    """The first `count` problems are solved. The others pass the test once, and end elsewhere."""
    return [solve() if index < count else solve(1.0, samples_to_solve=5) for index in range(PROBLEMS)]


def write_leaderboard(folder):
    common = {"study": "leaderboard", "budget_unit": "samples"}
    for noise, scale in ((0.01, False), (0.1, True)):
        write_job(folder, solving(18), solver="auto", noise=noise, **common)
        write_job(folder, solving(10), solver="itsqp", noise=noise, beta=0.1, **common)
        write_job(folder, solving(12), solver="itsqp", noise=noise, finish="average", **common)
        write_job(folder, solving(2), solver="ssqp", noise=noise, **common)
        write_job(folder, solving(15), solver="ssqp", noise=noise, finish="average", scale=scale, **common)
        write_job(folder, solving(8)[:16] + [refusal()] * 4, solver="slsqp", noise=noise, **common)
    write_job(folder, solving(20), solver="sqp_al", budget=1000, **common)
    for finish, grid in (("own", (0.01, 0.1, 1.0)), ("average", (0.1, 1.0))):
        for beta in grid:
            write_job(folder, solving(1), study="tuning", budget_unit="samples", beta=beta, finish=finish, seed=100)


def write_finishes(folder):
    """On their own the rivals end less feasible and nearer to optimal. Averaged, all differ by rounding alone."""
    for solver, noise in itertools.product(("itsqp", "ssqp", "ssqpl"), (0.01, 0.1)):
        own, averaged = ((5e-3, 1e-9), (1e-4, 1e-16)) if solver == "itsqp" else ((1e-3, noise), (1e-3, 1e-15))
        for finish, errors in (("own", own), ("average", averaged)):
            write_job(folder, [solve(*errors)] * PROBLEMS, study="finish", solver=solver, noise=noise, finish=finish)


def write_ordinary(folder):
    for noise, beta, seed in itertools.product((0.01, 0.1), (1e-3, 1.0), range(3)):
        runs = [solve(height=noise / beta * (index + 1) * 2**seed) for index in range(3)]
        write_job(folder, runs, noise=noise, beta=beta, seed=seed)
    write_job(folder, [solve(), solve(np.inf, np.inf, iterations=9), refusal()], solver_options='{"nu": 0.5}')
    write_job(folder, [solve(1e-5)] * 3, finish="average", beta=1e-3)
    write_job(folder, [solve(problem=SCRIPT)], solver=HOSTILE, study=HOSTILE, problem_set=HOSTILE)


def check_files(figures):
    assert (
        {path.stem for path in figures.glob("*.png")} == {path.stem for path in figures.glob("*.pdf")} >= {"finishes"}
    )
    assert {path.stem for path in figures.glob("*.csv")} == {path.stem for path in figures.glob("*.tex")}
    summary = pd.read_csv(figures / "summary.csv")
    assert (len(summary), (summary.finish == "average").sum()) == (6, 1)
    assert list(summary.columns[:7]) == "solver options noise beta problems seeds best_infeasibility_q1".split()
    problems = pd.read_csv(figures / "problems.csv")
    assert list(problems["ITSQP (nu=0.5) diverged, %"]) == [0, 100, 0]
    assert list(problems["ITSQP (nu=0.5) refused, %"]) == [0, 0, 100]
    assert len(pd.read_csv(figures / "summary_2.csv")) == 1

    ranked = pd.read_csv(figures / "leaderboard.csv").set_index("method")
    assert list(ranked["solved, %"].items()) == [
        ("SQP-AL (1,000 samples)", 100), ("auto", 90), ("SSQP, averaged", 75), ("ITSQP, averaged", 60), ("ITSQP", 50),
        ("SciPy SLSQP", 40), ("SSQP", 10),
    ]  # fmt: skip
    assert list(ranked.loc["SciPy SLSQP"].iloc[-2:]) == [20, 50]
    settings = pd.read_csv(figures / "leaderboard_settings.csv").dropna(subset="beta at edge")
    assert settings[["method", "noise", "beta at edge"]].to_numpy().tolist() == [
        ["ITSQP, averaged", 0.01, "highest tried"]
    ]

    verdicts = pd.read_csv(figures / "finish_verdicts.csv").groupby("finish").verdict.agg(list)
    assert verdicts.to_dict() == {"own": ["Reproduced"] * 3, "average": ["Not reproduced"] * 3}


def check_explorer(page):
    def drawn(mode, **choices):
        for name, value in choices.items():
            page.select_option(f"#explorer-{name}", value)
        page.wait_for_selector("#explorer-plots[aria-busy=false]")
        return [
            trace for trace in page.evaluate("document.getElementById('explorer-kkt').data") if trace["mode"] == mode
        ]

    (line,) = drawn("lines", problem="P02", noise="0.1")
    assert line["y"][1:] == pytest.approx(600 / (1 + np.array(line["x"][1:])), rel=0.02)
    assert [(dot["x"], dot["y"]) for dot in drawn("markers")] == [([100], [pytest.approx(1e-3)])]
    assert drawn("lines", beta="1")[0]["y"][0] == pytest.approx(0.6, rel=0.02)
    assert [dot["marker"]["symbol"] for dot in drawn("markers", problem="P01", noise="0.01")] == ["circle", "x"]
    page.locator("#explorer-methods input").first.uncheck()
    assert len(drawn("lines")) == 1
    page.locator("#explorer-all").check()
    assert len(drawn("lines")) == 2
    drawn("lines", problem="P02")
    assert page.locator("#explorer-methods tr:last-child td").all_inner_texts()[2:7] == ["1", "0", "0", "0", "1"]
    assert len(drawn("lines", study="1")) == 1
    assert HOSTILE in page.locator("#explorer-methods").inner_text()
    assert page.locator("#explorer-problem").input_value() == SCRIPT


@pytest.mark.slow
def test_report_has_the_known_numbers_and_works_in_a_browser(tmp_path):
    for write in (write_ordinary, write_leaderboard, write_finishes):
        write(tmp_path)
    build_report(tmp_path)
    check_files(tmp_path / "figures")
    with browser_page() as page:
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", errors.append)
        page.set_viewport_size({"width": 1280, "height": 900})
        page.goto((tmp_path / "figures" / "report.html").as_uri())
        findings = page.locator("#findings").inner_text()
        assert HOSTILE in findings
        assert "strongest of its 3 rivals, SSQP with an averaged finish, solves 75%" in findings
        assert "difference is +15.0 [" in findings
        assert "SSQP from 0% to 100%" in findings
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 500)")
        assert page.evaluate(
            "[...document.querySelectorAll('.scroll')].every(box => box.scrollWidth <= box.clientWidth)"
        )
        assert [text for text in page.locator("th").all_inner_texts() if "_" in text.replace(HOSTILE, "")] == []
        for expected in ("2", "4"):
            page.locator("#problems th:nth-child(2) button").click()
            assert page.locator("#problems td:nth-child(2)").first.inner_text() == expected
        check_explorer(page)
        assert page.locator("b").count() == 0
        assert ([url for url in requests if not url.startswith("data:")], errors) == ([page.url], [])


def test_leaderboard_keeps_two_settings_of_a_method_apart(tmp_path):
    for count, scale in ((4, False), (8, True)):
        write_job(tmp_path, solving(count), scale=scale)
    ranked = leaderboard.ranking(leaderboard.with_entrants(labels.with_labels(load_results(tmp_path))))
    assert dict(zip(ranked.method, ranked["solved, %"], strict=True)) == {
        "ITSQP (beta=1, scale=true)": 40,
        "ITSQP (beta=1)": 20,
    }


def test_explorer_says_what_its_limit_leaves_out(tmp_path, monkeypatch):
    for beta in (1e-3, 1.0):
        write_job(tmp_path, [solve()] * 3, beta=beta)
    rows = labels.with_labels(load_results(tmp_path))
    monkeypatch.setattr(explorer, "MAX_CURVES", 4)
    data = explorer.explorer_data(tmp_path, [("first", rows), ("second", rows)])
    assert [[series["beta"] for series in view["series"]] for view in data["views"]] == [["0.001"]]
    assert "Left out: 1 group of runs. Only one beta for each method on first." in data["note"]


def test_tables_of_the_smaller_studies_have_the_known_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(ReportPage, "figure", lambda *_: None)  # Drawing takes most of the time.
    write_finishes(tmp_path)
    covered = [solve(has_interval=True, coverage=share, interval_width=1.5) for share in (0.9, 1.0)]
    write_job(tmp_path, covered, study="coverage", error_bars=True)
    options = {"solver": "itsqp_inexact", "solver_options": '{"gamma_r": 0.5}'}
    write_job(tmp_path, [solve(jacobian_products=700, capped_solves=3)], study="inexact", **options)
    write_job(tmp_path, [solve(2e-2)], study="auto", solver="auto")
    build_report(tmp_path)

    def table(name):
        return pd.read_csv(tmp_path / "figures" / f"{name}.csv")

    verdicts = table("finish_verdicts").groupby("finish").verdict.agg(list)
    assert verdicts.to_dict() == {"own": ["Reproduced"] * 3, "average": ["Not reproduced"] * 3}
    assert list(table("verdicts").verdict[:2]) == ["Reproduced", "Not reproduced"]  # The best iterates tie in growth.
    assert list(table("coverage").loc[0, ["covered, %", "width / efficient"]]) == pytest.approx([95, 1.5])
    assert list(table("inexact").loc[0, ["gamma_r", "products", "capped steps, %"]]) == [0.5, 7, 3]
    assert list(table("auto").loc[0, ["solved at 0.01, %", "KKT / floor"]]) == pytest.approx([0, 2])
