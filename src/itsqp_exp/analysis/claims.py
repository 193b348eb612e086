"""A verdict on each claim of the paper's section 5, by the rules in `RULES`."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from itsqp_exp.analysis import betas, endings, words
from itsqp_exp.analysis.intervals import BootstrapEstimate, digits, estimate, resample
from itsqp_exp.criteria import FEASIBLE, Status

OURS, RIVALS = "ITSQP", ("SSQP", "SSQPL")
MIN_PROBLEMS = 20
# A finish that pulls points onto the constraints leaves only rounding error, in which no method can be said to lead.
ROUNDING = 1e-12
RULES = (
    "A lead is the median over problems of a paired difference: for each problem, the mean over seeds of log10 of "
    "the rival's best-iterate error, less ITSQP's. A lead of 1 is a factor of ten in ITSQP's favour. Intervals are "
    "95% bootstrap intervals that resample problems. A comparison supports a claim if its whole interval is on the "
    "claimed side of 0. A claim is reproduced if all of its comparisons support it, partly if some do, and not "
    "reproduced if none does. Growth is the slope of each problem's lead against log10 of the noise. The best beta "
    "is the one that the best-iterate rule picks most often over problems and noise levels. A problem meets a "
    "singular Jacobian if any run reaches an iterate of numerical rank below m."
)


class Claim(NamedTuple):
    name: str
    in_plain_words: str  # Follows "The paper says that".
    measure: str
    sign: int  # Of ITSQP's lead, if the claim is right.


PAIRED = (
    Claim(
        "ITSQP is more feasible at every noise level",
        "its method, ITSQP, meets the constraints more closely than the rivals SSQP and SSQPL at every noise level",
        "infeasibility",
        1,
    ),
    Claim(
        "Its lead in feasibility grows with noise",
        "ITSQP's advantage on the constraints grows with the noise",
        "growth",
        1,
    ),
    Claim(
        "SSQP and SSQPL have lower KKT errors",
        "SSQP and SSQPL come closer to optimality (a lower KKT error)",
        "kkt",
        -1,
    ),
)


class ClaimVerdict(NamedTuple):
    claim: str
    verdict: str
    evidence: str


def in_scope(rows: pd.DataFrame) -> bool:
    """Whether all problems are of the kind that the paper treats: exact equality constraints, and nothing else."""
    others = rows.inequalities + rows.bounds + rows.constraint_samples
    return bool((others == 0).all() and ((rows.m > 0) | endings.failed(rows)).all())


def applies(group: pd.DataFrame) -> bool:
    """Whether ITSQP has runs in common with each rival, on enough problems, all in the paper's scope."""
    if not in_scope(group):
        return False
    cases = {
        label: rows[["problem", "noise", "seed"]]
        for label, rows in group[group.label.isin([OURS, *RIVALS])].groupby("label")
    }
    return len(cases) == 1 + len(RIVALS) and all(
        cases[OURS].drop_duplicates().merge(cases[rival].drop_duplicates()).problem.nunique() >= MIN_PROBLEMS
        for rival in RIVALS
    )


def _judge(supported: list[bool]) -> str:
    return (
        "Not tested"
        if not supported
        else "Reproduced"
        if all(supported)
        else "Partly"
        if any(supported)
        else "Not reproduced"
    )


def _leads(rows: pd.DataFrame, error: str, rival: str) -> pd.DataFrame:
    """Problems by noise levels, over the seeds and levels that both solvers ran."""
    table = rows.assign(digits=digits(rows[error])).pivot(
        index=["problem", "noise", "seed"], columns="label", values="digits"
    )
    return (table[rival] - table[OURS]).dropna().groupby(["problem", "noise"]).mean().unstack()


def comparisons(rows: pd.DataFrame, point: str = "best") -> pd.DataFrame:
    """ITSQP's lead in each error, over each rival, at each noise level; and the growth of its lead in infeasibility.

    `point` is `best` or `final`.
    """
    if point == "final":
        rows = rows.assign(final_infeasibility=rows.final_infeasibility.clip(lower=ROUNDING))
    found = []
    for rival in RIVALS:
        for error in ("infeasibility", "kkt"):
            leads = _leads(rows, f"{point}_{error}", rival)
            found += [(error, rival, noise, *estimate(leads[noise]), (leads[noise] > 0).mean()) for noise in leads]
            noisy = leads.loc[:, leads.columns > 0]
            if error == "infeasibility" and noisy.shape[1] > 1:
                slopes = np.polyfit(np.log10(noisy.columns.to_numpy(float)), noisy.to_numpy().T, 1)[0]
                found.append(("growth", rival, np.nan, *estimate(slopes), (slopes > 0).mean()))
    return pd.DataFrame(found, columns=["measure", "rival", "noise", "lead", "low", "high", "share of problems led"])


def _size(rows: pd.DataFrame, measure: str) -> str:
    """The range of the leads, as factors."""
    low, high = rows.lead.min(), rows.lead.max()
    if measure == "growth":
        if words.factor(low) == words.factor(high) == words.factor(0):
            return "more noise leaves the ratio of ITSQP's infeasibility to the rivals' as it is"
        return (
            f"ten times the noise multiplies ITSQP's advantage by {words.span(words.factor(low), words.factor(high))}"
        )
    subject = f"ITSQP's {'KKT error' if measure == 'kkt' else measure}"
    least, most = (words.factor(size) for size in sorted((abs(low), abs(high))))
    if most == words.factor(0):
        return f"{subject} equals the rivals'"
    if low < 0 < high:
        size = f"from {words.factor(-low)} times larger to {words.factor(high)} times smaller"
    else:
        size = f"{words.span(least, most)} times {'smaller' if high > 0 else 'larger'}"
    return f"{subject} is {size} than the rivals'"


def paired_verdicts(table: pd.DataFrame) -> list[ClaimVerdict]:
    """The first three claims, from `comparisons`."""
    verdicts = []
    for claim in PAIRED:
        rows = table[table.measure == claim.measure]
        supports, against = (rows.low > 0, rows.high < 0)[:: claim.sign]
        each = "rival" if claim.measure == "growth" else "rival and noise level"
        evidence = (
            f"On the median problem, {_size(rows, claim.measure)}. Of {len(rows)} comparisons, "
            f"one for each {each}, the claim holds in {supports.sum()} and its opposite in {against.sum()}."
            if len(rows)
            else "Too few noise levels were run."
        )
        verdicts.append(ClaimVerdict(claim.name, _judge(list(supports)), evidence))
    return verdicts


def feasible_shares(rows: pd.DataFrame) -> pd.DataFrame:
    """ITSQP's lead in the percentage of runs with a feasible iterate: another reading of the first two claims."""
    flags = rows.assign(feasible=100.0 * (rows.best_infeasibility <= FEASIBLE))
    table = flags.pivot(index=["problem", "noise", "seed"], columns="label", values="feasible")
    found = []
    for rival in RIVALS:
        gaps = (table[OURS] - table[rival]).dropna().groupby(["noise", "problem"]).mean()
        found += [(rival, noise, *estimate(gap, np.mean)) for noise, gap in gaps.groupby("noise")]
    return pd.DataFrame(found, columns=["rival", "noise", "lead in points", "low", "high"])


def beta_votes(group: pd.DataFrame) -> pd.DataFrame:
    """For each solver and beta: the percentage of cases it wins, and of resamples in which it wins most."""
    rows = []
    for label, wins in betas.winners(group[group.label.isin([OURS, *RIVALS])]).groupby("label"):
        shares = pd.crosstab(wins.problem, wins.beta, normalize="index")
        top = resample(shares).mean(axis=1).argmax(axis=1)
        for place, beta in enumerate(shares):
            rows.append((label, beta, *estimate(100 * shares[beta], np.mean), 100 * np.mean(top == place)))
    return pd.DataFrame(rows, columns=["solver", "beta", "wins, %", "low", "high", "first in resamples, %"])


def beta_verdict(group: pd.DataFrame, votes: pd.DataFrame) -> ClaimVerdict:
    claim = "The best betas are 1e-3, 1 and 1"
    if group.groupby("label").beta.nunique()[[OURS, *RIVALS]].min() < 2:
        return ClaimVerdict(claim, "Not tested", "Only one beta was run.")
    best = votes.loc[votes.groupby("solver")["wins, %"].idxmax()]
    parts = [
        f"{row[0]} does best most often at {row[1]:g}, in {BootstrapEstimate(*row[2:5]).percent()} of cases"
        for row in best.itertuples(index=False)
    ]
    return ClaimVerdict(
        claim, _judge(list(best.beta == best.solver.str.lower().map(betas.PUBLISHED))), "; ".join(parts) + "."
    )


def singular_verdict(group: pd.DataFrame) -> ClaimVerdict:
    group = group[group.label.isin([OURS, *RIVALS])]
    singular = group.min_rank.between(0, group.m - 1)
    met, finite = (
        flags.groupby(group.problem).any() for flags in (singular, singular & (group.status != Status.DIVERGED.value))
    )
    evidence = f"{met.sum()} of {len(met)} problems do in some run, and {finite.sum()} in a run that did not diverge."
    return ClaimVerdict("Over half of the problems meet a singular Jacobian", _judge([met.mean() > 0.5]), evidence)
