"""Splits results into groups that may be compared, and names the solvers in them."""

import json

import pandas as pd

# Runs that differ in one of these are never pooled.
SETTING = [
    "study", "problem_set", "problems_id", "backend", "budget", "budget_unit", "early_stop", "scale",
    "noise_model", "objective_factor", "constraint_factor", "estimate_batch",
]  # fmt: skip
_USUAL = {"early_stop": True, "scale": False, "noise_model": "gaussian", "objective_factor": 1.0}
_USUAL |= {"constraint_factor": 1.0, "estimate_batch": 2000}
_TITLES = {
    "itsqp": "ITSQP",
    "itsqp_inexact": "ITSQP inexact",
    "sqp_al": "SQP-AL",
    "trust_region": "Trust region",
    "slsqp": "SciPy SLSQP",
    "trust_constr": "SciPy trust-constr",
} | {name: name.upper() for name in ("ssqp", "ssqpl", "tssqp", "spd", "mlalm", "adswitch")}


def title(solver: str) -> str:
    return _TITLES.get(solver, solver)


def _assignments(values: dict[str, object]) -> str:
    def text(value: object) -> str:
        return (
            f"{value:g}" if isinstance(value, float) else str(value).lower() if isinstance(value, bool) else str(value)
        )

    return ", ".join(f"{key}={text(value)}" for key, value in values.items())


def options_text(solver_options: str) -> str:
    return _assignments(json.loads(solver_options))


def with_labels(table: pd.DataFrame) -> pd.DataFrame:
    """Adds `label`, the solver with its options, and drops reruns that differ only in what they record."""
    table = table.sort_values("diagnostics", ascending=False, kind="stable")
    table = table.drop_duplicates([*SETTING, "solver", "solver_options", "noise", "beta", "seed", "problem"])
    suffixes = {
        options: f" ({options_text(options)})" if options != "{}" else "" for options in table.solver_options.unique()
    }
    return table.assign(label=table.solver.map(title) + table.solver_options.map(suffixes)).sort_index()


def split(table: pd.DataFrame) -> list[pd.DataFrame]:
    """The groups, largest first."""
    return sorted((group for _, group in table.groupby(SETTING)), key=len, reverse=True)


def unusual(row: pd.Series, ignore: tuple[str, ...] = ()) -> str:
    """The parts of a row's setting that are not the defaults."""
    values = row.to_dict()
    return _assignments({key: values[key] for key, usual in _USUAL.items() if row[key] != usual and key not in ignore})


def describe(group: pd.DataFrame) -> str:
    """As in `cutest: 94 problems, 15 seeds, 10,000 iterations`."""
    row, seeds = group.iloc[0], group.groupby(["label", "noise", "beta"]).seed.nunique()
    count = f"{seeds.max()}" if seeds.min() == seeds.max() else f"{seeds.min()} to {seeds.max()}"
    problems = group.problem.nunique()
    parts = [
        f"{problems} problem{'s' * (problems > 1)}",
        f"{count} seed{'s' * (count != '1')}",
        f"{row.budget:,} {row.budget_unit}",
    ]
    parts += [
        unusual(row),
        "pycutest" * (row.backend == "pycutest"),
        "KKT error estimated" * bool(group.kkt_estimated.any()),
    ]
    return f"{row.problem_set}: {', '.join(filter(None, parts))}"
