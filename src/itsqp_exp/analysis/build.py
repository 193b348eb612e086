"""Decides what to draw from whatever has been run."""

from collections.abc import Callable
from pathlib import Path

import matplotlib
import pandas as pd
from filelock import FileLock

from itsqp_exp.analysis import claims, groups, style
from itsqp_exp.analysis.comparison import add_comparison
from itsqp_exp.analysis.leaderboard import add_leaderboard
from itsqp_exp.analysis.page import Report
from itsqp_exp.analysis.rates import add_rates
from itsqp_exp.analysis.variations import add_auto, add_inexact, add_sensitivity
from itsqp_exp.errors import InputError, suggest
from itsqp_exp.results.reading import load_results

# The studies with a section of their own: its function, the parts of the setting that it compares
# across, and further columns whose values it must not pool.
SECTIONS: dict[str, tuple[Callable[[Report, Path, pd.DataFrame, str], None], list[str], list[str]]] = {
    "leaderboard": (add_leaderboard, ["budget"], []),
    "auto": (add_auto, groups.SETTING[1:], []),
    "rates": (add_rates, ["budget"], ["noise", "variant"]),
    "inexact": (add_inexact, [], ["noise", "beta"]),
    "sensitivity": (add_sensitivity, ["scale"], ["variant"]),
}
MAX_COMPARISONS = 12


def _parts(study: pd.DataFrame, across: list[str], apart: list[str]) -> list[pd.DataFrame]:
    # A solver's second and later settings of what the section does not show get a variant number above 0.
    shown = ["solver", "budget", *(["solver_options"] if "scale" in across else [])]
    hidden = study.groupby(["beta", "solver_options"]).ngroup()
    study = study.assign(variant=hidden.groupby([study[key] for key in shown]).rank(method="dense"))
    keys = [key for key in groups.SETTING if key not in across] + apart
    return sorted((part for _, part in study.groupby(keys)), key=len, reverse=True)


def build_report(output_dir: Path, study: str | None = None) -> None:
    """Write everything into output_dir/figures, and print the findings and where the files are."""
    table = groups.with_labels(load_results(output_dir))
    if study is not None:
        if study not in set(table.study):
            raise InputError(f"study={study} has no results in {output_dir}. {suggest(study, table.study.unique())}")
        table = table[table.study == study]
    plain = table[~table.study.isin([*SECTIONS, "tuning"])]
    # With only such studies at hand, Figure 1 shows what they ran of the paper's solvers.
    papers = table[table.label.isin([claims.OURS, *claims.RIVALS])]
    fallback = papers if len(papers) else table
    comparisons = groups.split(plain) if len(plain) else groups.split(fallback)[:1]
    report = Report(output_dir / "figures")
    with FileLock(output_dir / ".figures.lock"), matplotlib.rc_context():
        style.apply_theme()
        for index, group in enumerate(comparisons[:MAX_COMPARISONS]):
            suffix = f"_{index + 1}" if index else ""
            print(
                f"Drawing comparison{suffix}.png: study {group.study.iloc[0]} on {groups.describe(group)}", flush=True
            )
            add_comparison(report, output_dir, group, suffix)
        if len(comparisons) > MAX_COMPARISONS:
            left_out = len(comparisons) - MAX_COMPARISONS
            report.finding(
                "Not drawn",
                f"{left_out} smaller groups of runs, beyond the limit of {MAX_COMPARISONS}. Pick a "
                "study with study=NAME.",
            )
        for name, (add_section, across, apart) in SECTIONS.items():
            for index, part in enumerate(_parts(table[table.study == name], across, apart)):
                add_section(report, output_dir, part, f"_{index + 1}" if index else "")
        report.close()
    print("", *(f"{verdict + ':':<16}{text}" for verdict, text, _ in report.findings), sep="\n")
    print(f"\nFigure: {report.folder / 'comparison.png'}\nReport: {report.folder / 'report.html'}")
