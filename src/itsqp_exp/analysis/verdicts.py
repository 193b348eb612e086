"""The report's findings and tables on the paper's claims."""

import pandas as pd

from itsqp_exp.analysis import claims, words
from itsqp_exp.analysis.groups import Part
from itsqp_exp.analysis.page import ReportPage
from itsqp_exp.criteria import FEASIBLE

_MEASURES = {"infeasibility": "infeasibility", "kkt": "KKT error", "growth": "growth of the lead in infeasibility"}
_STEP_SIZES = {"published": "the paper's step sizes", "shown": "the step sizes of Figure 1"}


def leads_in_words(leads: pd.DataFrame) -> pd.DataFrame:
    shown = leads.assign(
        measure=leads.measure.map(_MEASURES), **{"problems led, %": 100 * leads["share of problems led"]}
    )
    return shown.drop(columns="share of problems led")


def _add_findings(
    report: ReportPage,
    setting: str,
    paired: dict[str, list[claims.ClaimVerdict]],
    others: list[claims.ClaimVerdict],
    shares: pd.DataFrame,
) -> None:
    first, by_noise = next(iter(paired)), shares.groupby("noise")["lead in points"].mean()
    report.finding(
        "The paper",
        f"Its claims are tested on {setting}, at {_STEP_SIZES[first]}. As in the paper, a run is judged by "
        "its best iterate.",
    )
    for place, (claim, verdict) in enumerate(zip(claims.PAIRED, paired[first], strict=True)):
        text = f"The paper says that {claim.in_plain_words}. {verdict.evidence}"
        if "tuned" in paired:
            text += f" With the step size tuned for each problem: {paired['tuned'][place].verdict.lower()}."
        report.finding(verdict.verdict, text)
        if claim.measure == "growth" and len(by_noise) > 1:
            report.finding(
                "Other reading",
                f"Count instead how many runs ever meet the constraints to {words.number(FEASIBLE)}. ITSQP then "
                f"leads the rivals by {by_noise.iloc[0]:z.0f} percentage points at noise {by_noise.index[0]:g}, "
                f"and by {by_noise.iloc[-1]:z.0f} at noise {by_noise.index[-1]:g}.",
            )
    said = (
        "the best step size parameter, beta, is 0.001 for ITSQP and 1 for SSQP and SSQPL",
        "over half of the problems meet a point where the constraints' gradients are dependent (a singular Jacobian)",
    )
    for words_of_paper, verdict in zip(said, others, strict=True):
        report.finding(verdict.verdict, f"The paper says that {words_of_paper}. {verdict.evidence}")


def add_verdicts(report: ReportPage, part: Part, readings: dict[str, pd.DataFrame]) -> None:
    """`readings` holds the runs at each choice of beta, the main one first."""
    group, suffix = part.rows, part.suffix
    tables = {name: claims.comparisons(rows) for name, rows in readings.items()}
    paired = {name: claims.paired_verdicts(table) for name, table in tables.items()}
    votes, first = claims.beta_votes(group), next(iter(paired))
    others = [claims.beta_verdict(group, votes), claims.singular_verdict(group)]
    shares = claims.feasible_shares(readings[first])
    if suffix:
        listed = " ".join(f'"{verdict.claim}": {verdict.verdict.lower()}.' for verdict in paired[first])
        report.finding("Also run", f"The paper's claims on {part.setting}. {listed}")
    else:
        _add_findings(report, part.setting, paired, others, shares)
    rows = [(verdict.claim, name, *verdict[1:]) for name, verdicts in paired.items() for verdict in verdicts]
    rows += [(verdict.claim, "all", *verdict[1:]) for verdict in others]
    report.table(
        f"verdicts{suffix}", pd.DataFrame(rows, columns=["claim", "beta", "verdict", "evidence"]), claims.RULES
    )
    leads = pd.concat(tables, names=["beta"]).reset_index(level=0).reset_index(drop=True)
    report.table(f"leads{suffix}", leads, "The paired comparisons behind the verdicts.", shown=leads_in_words(leads))
    report.table(f"feasible{suffix}", shares, "ITSQP's lead in the share of runs that reach a feasible iterate.")
    if "tuned" in readings:
        caption = "How often each β is the best one. A case is a problem at a noise level."
        report.table(f"best_betas{suffix}", votes, caption)
