"""Tables as CSV and LaTeX, in which names and labels stay text."""

import math
from collections.abc import Iterable

import pandas as pd

_LATEX = str.maketrans(
    {symbol: "\\" + symbol for symbol in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\n": " ", "\r": " "}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}
    | {"β": r"$\beta$", "∇": r"$\nabla$", "²": r"$^2$"}  # pdfLaTeX knows no such letters.
)


def format_cell(value: object) -> str:
    """A value as a person reads it: three significant digits."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:,.0f}" if 1e3 <= abs(value) < 1e6 else f"{value:.3g}"
    return str(value)


def to_csv(table: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def guard(value: object) -> object:
        return "'" + value if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value

    safe = table.assign(
        **{str(name): table[name].map(guard) for name in table.select_dtypes(exclude=["number", "bool"])}
    )
    text: str = safe.rename(columns=guard).to_csv(index=False, lineterminator="\n")
    return text


def to_latex(table: pd.DataFrame) -> str:
    """A `tabular` that needs the booktabs package."""

    def line(cells: Iterable[object]) -> str:
        return " & ".join(format_cell(cell).translate(_LATEX) for cell in cells) + r" \\"

    alignment = "".join("r" if pd.api.types.is_numeric_dtype(kind) else "l" for kind in table.dtypes)
    body = [line(row) for row in table.itertuples(index=False)]
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", line(table.columns), r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])
