"""The statistics on made-up results whose answers are known, and the presets' sections on real ones."""

import itertools

import numpy as np
import pandas as pd
import pytest

from itsqp_exp import load_results
from itsqp_exp.analysis import betas, claims, rates
from itsqp_exp.analysis.intervals import estimate
from tests.helpers import SMALL, UNTRACKED, run
from tests.made_up_results import HOSTILE


def made_up(infeasibility, kkt, beta_values=(1.0,)):
    rng, rows = np.random.default_rng(0), []
    for problem, label, noise, beta, seed in itertools.product(
        range(30), ("ITSQP", "SSQP", "SSQPL"), (1e-4, 1e-2, 1.0), beta_values, range(3)
    ):
        errors = [rule(label, noise, beta) * 10 ** (problem / 15 + rng.normal(0, 0.1)) for rule in (infeasibility, kkt)]
        rows.append((f"P{problem}", label, label.lower(), noise, beta, seed, *errors, "budget"))
    return pd.DataFrame(
        rows,
        columns=["problem", "label", "solver", "noise", "beta", "seed", "best_infeasibility", "best_kkt", "status"],
    ).assign(feasibility_target=1e-6)


def verdicts(rows):
    return [verdict.verdict for verdict in claims.paired_verdicts(claims.comparisons(rows))]


def test_verdicts_follow_the_data():
    as_claimed = made_up(
        lambda s, noise, _: 1e-10 if s == "ITSQP" else 1e-4 * noise, lambda s, *_: 10 if s == "ITSQP" else 1
    )
    assert verdicts(as_claimed) == ["Reproduced"] * 3
    evidence = [verdict.evidence for verdict in claims.paired_verdicts(claims.comparisons(as_claimed))]
    assert "times smaller" in evidence[0]
    assert "times larger" in evidence[2]
    leads = claims.comparisons(as_claimed).query("rival == 'SSQP' and measure != 'kkt'")
    np.testing.assert_allclose(leads.lead, [2, 4, 6, 1], atol=0.05)
    opposite = made_up(
        lambda s, noise, _: 1e-4 * noise if s == "ITSQP" else 1e-10, lambda s, *_: 1 if s == "ITSQP" else 10
    )
    assert verdicts(opposite) == ["Not reproduced"] * 3
    crossing = made_up(
        lambda s, noise, _: 1e-7 if s == "ITSQP" else 1e-4 * noise, lambda s, noise, _: 0.1 if s == "ITSQP" else noise
    )
    assert verdicts(crossing) == ["Partly", "Reproduced", "Partly"]


def test_best_beta_is_the_lowest_kkt_error_among_the_feasible():
    rows = made_up(
        lambda _, __, beta: 1.0 if beta == 1 else 1e-8 * beta, lambda _, __, beta: 1 / beta, (1e-3, 1e-1, 1.0)
    )
    assert set(betas.tuned(rows).beta) == {0.1}
    assert betas.published(rows).groupby("label").beta.first().to_dict() == {"ITSQP": 1e-3, "SSQP": 1, "SSQPL": 1}
    assert set(betas.published(rows[rows.beta < 1]).query("label == 'SSQP'").beta) == {0.1}
    assert claims.beta_verdict(rows, claims.beta_votes(rows)).verdict == "Not reproduced"


def test_intervals_and_slopes():
    values = np.random.default_rng(1).standard_normal(400)
    mean, low, high = estimate(values, np.mean)
    assert (mean - low, high - mean) == pytest.approx((1.96 * values.std() / 20,) * 2, rel=0.1)
    rows = [(seed, K, (1 + seed) * K**-0.5) for seed in range(5) for K in (100, 1000, 10_000)]
    assert rates.fit_slope(pd.DataFrame(rows, columns=["seed", "budget", "y"]), "y") == pytest.approx((-0.5,) * 3)
    k = pd.Series(np.geomspace(1, 1e6, 30))
    assert [
        rates.theory_case(tau, k, full)[:3] for tau, full in ((1 / k, True), (1 + 1 / k, True), (1 + 1 / k, False))
    ] == ["III", "II:", "I: "]


@pytest.mark.slow
def test_presets_draw_their_sections(tmp_path):
    common = ("-m", UNTRACKED, "hydra.launcher.n_jobs=1", "report=false")
    small = (*common, SMALL[0], "noise=1e-2")
    run(tmp_path, *small, "+experiment=tuning", "solver=itsqp,slsqp", "sample_budget=300")
    assert "used for tuning" in run(tmp_path, *small, "+experiment=leaderboard", "solver=itsqp", "seed=100", code=2)
    assert "has no runs" in run(tmp_path, *small, "+experiment=leaderboard", "solver=itsqp", code=2)
    run(tmp_path, *small, "+experiment=leaderboard", "solver=itsqp,slsqp", "sample_budget=300", "seed=0")
    run(tmp_path, *common, "+experiment=rates", "solver=itsqp", "iterations=100,1000,10000", "seed=0,1", "beta=0.1")
    run(tmp_path, *small, "+experiment=inexact", "iterations=100")
    run(tmp_path, *small, "+experiment=auto", "iterations=100", "seed=0")
    enough = [f"BT{number}" for number in range(1, 13)] + [f"HS{number}" for number in (6, 7, 9, 26, 27, 28, 39, 40)]
    judged = (*common, f"problems.names=[{','.join(enough)}]", "iterations=20", "seed=0", "noise=1e-4,1e-1")
    run(tmp_path, *judged, "+experiment=sensitivity")
    run(tmp_path, *judged, "+experiment=finish")
    hostile = [f"{key}='{HOSTILE}'" for key in ("+solver.name", "problems.name", "study")]
    run(tmp_path, *small, "iterations=50", *hostile)
    assert HOSTILE in run(tmp_path, module="itsqp_exp.analysis")
    figures, table = tmp_path / "outputs" / "figures", load_results(tmp_path / "outputs")
    itsqp, setting = table.query("solver == 'itsqp' and finish == 'average'"), ["beta", "scale"]
    tuning = itsqp.query("study == 'tuning'").groupby(setting).solved.mean()
    assert tuning[tuple(itsqp.query("study == 'leaderboard'")[setting].iloc[0])] == tuning.max()
    entrants = {name + finish for name in ("ITSQP", "SciPy SLSQP") for finish in ("", ", averaged")}
    assert set(pd.read_csv(figures / "leaderboard.csv").method) == entrants
    assert list(pd.read_csv(figures / "finish_verdicts.csv").finish) == ["own", "average"] * 3
    slopes = pd.read_csv(figures / "rates.csv").dropna()
    assert (slopes.slope < slopes["bound's slope"] + 0.15).all()
    assert len(pd.read_csv(figures / "inexact.csv")) == 13
    assert {"scale=true", "lipschitz_search=random"} <= set(pd.read_csv(figures / "sensitivity.csv").change)
    assert pd.read_csv(figures / "auto.csv").case.str.contains("metric=diagonal").any()
