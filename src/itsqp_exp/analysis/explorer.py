"""The explorer's data: for each group of runs, problem and noise level, every method's curves over the seeds.

explorer.js draws it, and is the other half of the format below.
"""

import base64
import importlib.util
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from itsqp_exp.analysis import betas, curves, endings, histories, style, words
from itsqp_exp.errors import InputError

# A curve is one method on one problem at one noise level and beta. Each adds about 0.2 kB to the page.
MAX_CURVES = 30_000
MAX_VIEWS = 40
# Errors travel as 16-bit whole numbers: log10 in steps of 2.3%, and two codes.
STEPS_A_DECADE = 100
ABSENT, INFINITE = -9_000, 9_000
_SERIES = ["label", "noise", "beta"]


def library() -> str:
    """plotly.js, from the installed package, which is slow to import and so is only looked up."""
    spec = importlib.util.find_spec("plotly")
    path = Path(spec.origin).parent / "package_data" / "plotly.min.js" if spec and spec.origin else None
    if path is None or not path.is_file():
        raise InputError("The report needs the package plotly, for its JavaScript; run `pip install plotly`.")
    return path.read_text(encoding="utf-8")


def _codes(errors: NDArray[np.float64]) -> NDArray[np.float64]:
    steps = np.rint(STEPS_A_DECADE * np.log10(np.clip(errors, curves.LEAST, curves.MOST)))
    return np.where(np.isnan(errors), ABSENT, np.where(np.isinf(errors), INFINITE, steps))


def _curves(found: histories.Histories, problems: list[str]) -> NDArray[np.float64]:
    """(problems, errors, 3, grid): the least, median and largest error over the seeds, while half of them run."""
    by_problem = found.runs.problem.to_numpy()
    shown = pd.DataFrame(found.running).groupby(by_problem).mean().reindex(problems).to_numpy() >= 0.5
    stacks = []
    for matrix in found.errors.values():
        seeds = pd.DataFrame(matrix).groupby(by_problem)
        stacks.append(
            [np.where(shown, part.reindex(problems), np.nan) for part in (seeds.min(), seeds.median(), seeds.max())]
        )
    return _codes(np.array(stacks).transpose(2, 0, 1, 3))


def _facts(runs: pd.DataFrame, measure: histories.ProgressMeasure, problems: list[str]) -> dict[str, list[int]]:
    """For each problem: counts of runs, their median length, and the codes of their median final errors."""
    counts = endings.failure_flags(runs).assign(solved=runs.solved, runs=1).groupby(runs.problem).sum()
    finals = runs[[f"final_{error}" for error in style.ERRORS]].fillna(np.inf).groupby(runs.problem).median()
    counts["length"] = runs.groupby("problem")[measure.in_results].quantile(0.5, interpolation="higher")
    counts[list(style.ERRORS)] = _codes(finals.to_numpy())
    facts: dict[str, list[int]] = counts.reindex(problems, fill_value=0).astype(int).to_dict("list")
    return facts


def _view(output_dir: Path, name: str, rows: pd.DataFrame, main: pd.DataFrame) -> dict[str, Any]:
    measure, problems = histories.measure_of(rows), sorted(rows.problem.unique())
    grid, colours = histories.grid_of(rows, measure), style.palette(rows.label)
    chosen, series, blocks = set(main[_SERIES].drop_duplicates().itertuples(index=False, name=None)), [], []
    for key, runs in sorted(rows.groupby(_SERIES), key=lambda item: list(colours).index(item[0][0])):
        label, noise, beta = key
        blocks.append(_curves(histories.read(output_dir, runs, measure, grid), problems))
        series.append(
            {"label": label, "noise": words.number(noise), "beta": words.number(beta), "main": key in chosen}
            | {"colour": colours[label], "averaged": label.endswith(words.AVERAGED), **_facts(runs, measure, problems)}
        )
    # Differences along a curve are small, and so compress well.
    steps = np.diff(np.array(blocks), prepend=0).astype("<i2")
    sizes = rows.groupby("problem")[["n", "m"]].max()
    return {
        "name": name,
        "clock": measure.name,
        "grid": grid.tolist(),
        "problems": [{"name": problem, "n": int(n), "m": int(m)} for problem, n, m in sizes.loc[problems].itertuples()],
        "noises": [words.number(noise) for noise in sorted(rows.noise.unique())],
        "betas": [words.number(beta) for beta in sorted(rows.beta.unique())] * (len(chosen) < len(series)),
        "series": series,
        "curves": base64.b64encode(zlib.compress(steps.tobytes())).decode(),
    }


def _size(rows: pd.DataFrame) -> int:
    return int(rows.groupby(_SERIES).ngroups * rows.problem.nunique())


def explorer_data(output_dir: Path, named: list[tuple[str, pd.DataFrame]]) -> dict[str, Any]:
    """The groups come in order of importance. All get the betas of their Figure 1 before any gets its others."""
    room, notes = MAX_CURVES, []
    taken: list[tuple[str, pd.DataFrame, pd.DataFrame]] = []
    for name, rows in named:
        main = betas.published(rows)
        if _size(main) <= room and len(taken) < MAX_VIEWS:
            room -= _size(main)
            taken.append((name, rows, main))
    if left_out := len(named) - len(taken):
        notes.append(f"Left out: {words.count(left_out, 'group')} of runs.")
    views = []
    for name, rows, main in taken:
        more = _size(rows) - _size(main)
        views.append(_view(output_dir, name, rows if more <= room else main, main))
        if more <= room:
            room -= more
        else:
            notes.append(f"Only one beta for each method on {name}.")
    if notes:
        notes.append(
            f"The explorer holds at most {MAX_CURVES:,} curves in {MAX_VIEWS} groups; build the report with "
            "study=NAME, or call itsqp_exp.plot, to see others."
        )
    codes = {
        "steps": STEPS_A_DECADE,
        "absent": ABSENT,
        "infinite": INFINITE,
        "least": curves.LEAST,
        "most": curves.MOST,
    }
    return {"views": views, "note": " ".join(notes), "errors": list(style.ERRORS.items()), **codes}
