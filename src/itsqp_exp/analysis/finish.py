"""The `finish` study: what an averaged finish does to the paper's claims, when they are judged on final points."""

import numpy as np
import pandas as pd

from itsqp_exp.analysis import boxes, claims, comparison, endings, labels, style, verdicts, words
from itsqp_exp.analysis.groups import Part
from itsqp_exp.analysis.intervals import estimate
from itsqp_exp.analysis.page import ReportPage
from itsqp_exp.results.statistics import quantile

_FINISHES = {labels.OWN: "the methods' own finish", labels.AVERAGE: "the averaged finish"}


def _shares(study: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for label in style.palette(study.label):
        runs = study[study.label == label]
        solved = estimate(100 * runs.groupby("problem").solved.mean(), np.mean)
        rows.append(
            {"method": label.removesuffix(words.AVERAGED), "finish": runs.finish.iloc[0]}
            | dict(zip(("solved, %", "low", "high"), solved, strict=True))
            | {f"at {noise:g}": 100 * share for noise, share in runs.groupby("noise").solved.mean().items()}
            | {"diverged or raised, %": 100 * endings.failed(runs).mean()}
            | {
                "median KKT": quantile(runs.final_kkt, 0.5),
                "median infeasibility": quantile(runs.final_infeasibility, 0.5),
            }
        )
    return pd.DataFrame(rows)


def _add_share_finding(report: ReportPage, shares: pd.DataFrame) -> None:
    solved = (
        shares.pivot(index="method", columns="finish", values="solved, %").reindex(columns=list(_FINISHES)).dropna()
    )
    if len(solved):
        changes = words.listed(
            f"{name} from {own:.0f}% to {average:.0f}%" for name, own, average in solved.itertuples()
        )
        report.finding(
            "Finish",
            "Any method can end by averaging its late iterates and pulling the mean onto the constraints. This takes "
            f"the share of runs solved for {changes}.",
        )


def _add_verdicts(report: ReportPage, study: pd.DataFrame, suffix: str) -> None:
    by_finish = {
        finish: study[study.finish == finish].assign(label=study.label.str.removesuffix(words.AVERAGED))
        for finish in _FINISHES
    }
    leads = {finish: claims.comparisons(rows, "final") for finish, rows in by_finish.items() if claims.applies(rows)}
    if not leads:
        return
    judged = {finish: claims.paired_verdicts(table) for finish, table in leads.items()}
    rows, last = [], list(judged)[-1]
    for place, claim in enumerate(claims.PAIRED):
        rows += [(claim.name, finish, *found[place][1:]) for finish, found in judged.items()]
        evidence = judged[last][place].evidence
        outcomes = words.listed(
            f"{found[place].verdict.lower()} with {_FINISHES[finish]}" for finish, found in judged.items()
        )
        report.finding(
            "Final points",
            f"The paper says that {claim.in_plain_words}. Judged on the points that the methods return, this is "
            f"{outcomes.replace('partly', 'partly reproduced')}. "
            f"With {_FINISHES[last]}, {evidence[0].lower()}{evidence[1:]}",
        )
    caption = (
        "The paper's first three claims, by the rules of the other verdicts but on final points. A failed run counts "
        f"as the worst error. Infeasibilities below {claims.ROUNDING:g} are rounding error, and count as equal."
    )
    report.table(
        f"finish_verdicts{suffix}", pd.DataFrame(rows, columns=["claim", "finish", "verdict", "evidence"]), caption
    )
    table = pd.concat(leads, names=["finish"]).reset_index(level=0).reset_index(drop=True)
    caption = "The paired comparisons behind these verdicts."
    report.table(f"finish_leads{suffix}", table, caption, shown=verdicts.leads_in_words(table))


def add_finish(report: ReportPage, part: Part) -> None:
    study, shares = part.rows, _shares(part.rows)
    report.section(
        "Final points by finish",
        part.setting,
        "The paper judges each run by its best iterate, which takes the true gradient to find. A user gets the final "
        "point: the method's own, or the mean of its late iterates, pulled onto the constraints.",
    )
    _add_share_finding(report, shares)
    report.figure(f"finish{part.suffix}", boxes.against_noise(study, part.setting, point="final"), comparison.BOXES)
    report.table(f"finish{part.suffix}", shares, "Runs solved, and the errors of their final points.")
    _add_verdicts(report, study, part.suffix)
