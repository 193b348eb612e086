"""Decides what to draw from whatever has been run."""

import shutil
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from filelock import FileLock

from itsqp_exp.analysis import claims, groups, labels, leaderboard, style, words
from itsqp_exp.analysis.comparison import add_comparison
from itsqp_exp.analysis.coverage import add_coverage
from itsqp_exp.analysis.explorer import explorer_data
from itsqp_exp.analysis.finish import add_finish
from itsqp_exp.analysis.groups import Part
from itsqp_exp.analysis.page import ReportPage
from itsqp_exp.analysis.rates import add_rates
from itsqp_exp.analysis.variations import add_auto, add_inexact, add_sensitivity
from itsqp_exp.errors import InputError, suggest
from itsqp_exp.results.reading import load_results


class SpecialStudy(NamedTuple):
    """A study with a section of its own."""

    add: Callable[[ReportPage, Part], None]
    across: list[str]  # The parts of the setting that it compares across.
    apart: list[str]  # Further columns whose values it must not pool.


SECTIONS = {
    "leaderboard": SpecialStudy(leaderboard.add_leaderboard, leaderboard.ACROSS, []),
    "finish": SpecialStudy(add_finish, [], ["variant"]),
    "auto": SpecialStudy(add_auto, groups.SETTING[1:], []),
    "coverage": SpecialStudy(add_coverage, [], []),
    "rates": SpecialStudy(add_rates, ["budget"], ["noise", "finish", "variant"]),
    "inexact": SpecialStudy(add_inexact, [], ["noise", "finish", "beta"]),
    "sensitivity": SpecialStudy(add_sensitivity, ["scale"], ["finish", "variant"]),
}
MAX_COMPARISONS = 12
VERDICT_WIDTH, MAX_LINE = 16, 120  # Of the printed findings.


def _suffix(index: int) -> str:
    return f"_{index + 1}" if index else ""


def _parts(study: pd.DataFrame, special: SpecialStudy) -> list[pd.DataFrame]:
    # A solver's second and later settings of what the section does not show get a variant number above 1.
    shown = ["solver", "budget", "finish", *(["solver_options"] if "scale" in special.across else [])]
    hidden = study.groupby(["beta", "solver_options"]).ngroup()
    study = study.assign(variant=hidden.groupby([study[key] for key in shown]).rank(method="dense"))
    return groups.split(study, [key for key in groups.SETTING if key not in special.across] + special.apart)


def _setting(rows: pd.DataFrame, special: SpecialStudy) -> str:
    details = [groups.describe(rows)]
    details += [f"{key} {words.number(rows[key].iloc[0])}" for key in ("noise", "beta") if key in special.apart]
    if "variant" in special.apart and rows.variant.iloc[0] > 1:
        others = rows.drop_duplicates("label")
        details += [
            f"{label} at beta {words.number(beta)}" for label, beta in zip(others.label, others.beta, strict=True)
        ]
    return ", ".join(details)


def _comparisons(table: pd.DataFrame) -> list[pd.DataFrame]:
    plain = table[~table.study.isin([*SECTIONS, leaderboard.TUNING_STUDY])]
    if len(plain):
        return groups.split(plain)
    # With only special studies at hand, Figure 1 shows what they ran of the paper's solvers.
    papers = table[table.label.isin([claims.OURS, *claims.RIVALS])]
    papers = papers if len(papers) else table
    reported = papers[papers.study != leaderboard.TUNING_STUDY]
    return groups.split(reported if len(reported) else papers)[:1]


def _to_explore(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Ordinary studies first, then the special ones. Tuning, which is large, comes only if it is alone."""
    found = groups.split(table[~table.study.isin([*SECTIONS, leaderboard.TUNING_STUDY])])
    for name, special in SECTIONS.items():
        study = table[table.study == name]
        if study.empty:
            continue
        if name == "leaderboard":
            found += [
                rows
                for part in _parts(study, special)
                for rows in groups.split(leaderboard.with_entrants(part), ["budget"])
            ]
        else:
            found += groups.split(study)
    return [(groups.describe(rows), rows) for rows in found or groups.split(table)]


def _print_findings(report: ReportPage) -> None:
    width = min(MAX_LINE, max(shutil.get_terminal_size((MAX_LINE, 0)).columns, 3 * VERDICT_WIDTH))
    print()
    for verdict, text, _ in report.findings:
        start = f"{verdict}:".ljust(VERDICT_WIDTH)
        print(
            textwrap.fill(
                text, width, initial_indent=start, subsequent_indent=" " * VERDICT_WIDTH, break_on_hyphens=False
            )
        )
    print(f"\nFigure: {report.folder / 'comparison.png'}\nReport: {report.folder / 'report.html'}")


def build_report(output_dir: Path, study: str | None = None) -> None:
    """Write everything into output_dir/figures, and print the findings and where the files are."""
    output_dir = Path(output_dir).expanduser()
    table = everything = labels.with_labels(load_results(output_dir))
    if study is not None:
        if study not in set(table.study):
            raise InputError(f"study={study} has no results in {output_dir}. {suggest(study, table.study.unique())}")
        table = table[table.study == study]
    comparisons, report = _comparisons(table), ReportPage(output_dir / "figures")
    report.has_sampled_constraints = bool(table.constraint_samples.any())
    with FileLock(output_dir / ".figures.lock"), style.theme():
        for index, group in enumerate(comparisons[:MAX_COMPARISONS]):
            part = Part(group, groups.describe(group), _suffix(index), output_dir, everything)
            print(f"Drawing comparison{part.suffix}.png on {part.setting}", flush=True)
            add_comparison(report, part)
        if left_out := len(comparisons[MAX_COMPARISONS:]):
            report.finding(
                "Not drawn",
                f"{words.count(left_out, 'smaller group')} of runs, beyond the limit of {MAX_COMPARISONS}. Pick a "
                "study with study=NAME.",
            )
        for name, special in SECTIONS.items():
            if (chosen := table.study == name).any():
                for index, rows in enumerate(_parts(table[chosen], special)):
                    part = Part(rows, _setting(rows, special), _suffix(index), output_dir, everything)
                    report.scope = f" On {part.setting}." if index else ""
                    special.add(report, part)
        report.close(explorer_data(output_dir, _to_explore(table)))
    _print_findings(report)
