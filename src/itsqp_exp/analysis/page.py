"""Collects figures and tables as files, and renders them into one self-contained page."""

import base64
import io
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from itsqp_exp.analysis import explorer, headings, style
from itsqp_exp.criteria import SAMPLED_IN_WORDS, SOLVED_IN_WORDS
from itsqp_exp.files import write_atomically
from itsqp_exp.results.export import format_cell, to_csv, to_latex

_MANIFEST = ".generated"


@dataclass
class Section:
    heading: str
    setting: str
    text: str
    blocks: list[dict[str, Any]] = field(default_factory=list)


def _source(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


def _sort_key(value: Any) -> Any:
    """The number that a cell starts with, if any."""
    found = re.match(r"-?(inf|\d[\d.]*(e[-+]?\d+)?)(?![\w.])", str(value))
    return max(-1e308, min(1e308, float(found[0]))) if found and found[0].count(".") < 2 else None


class ReportPage:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.findings: list[tuple[str, str, int]] = []
        self.sections: list[Section] = []
        self.written: list[str] = []
        self.has_sampled_constraints = False
        self.scope = ""  # Ends each finding while it is set, for a study's second and later sections.

    def write(self, name: str, data: bytes) -> None:
        write_atomically(self.folder / name, data)
        self.written.append(name)

    def section(self, heading: str, setting: str, text: str) -> None:
        self.sections.append(Section(heading, setting, text))

    def finding(self, verdict: str, text: str) -> None:
        """A line for the top of the page, linked to the current section."""
        self.findings.append((verdict, text + self.scope, len(self.sections)))

    def figure(self, name: str, figure: Figure, caption: str) -> None:
        encoded = {}
        style.fix_layout(figure)
        for kind in ("png", "pdf"):
            buffer = io.BytesIO()
            figure.savefig(buffer, format=kind, dpi=style.DPI)
            encoded[kind] = buffer.getvalue()
            self.write(f"{name}.{kind}", encoded[kind])
        image = base64.b64encode(encoded["png"]).decode()
        self.sections[-1].blocks.append({"name": name, "caption": caption, "image": image})

    def table(
        self,
        name: str,
        table: pd.DataFrame,
        caption: str,
        alarms: pd.DataFrame | None = None,
        shown: pd.DataFrame | None = None,
    ) -> None:
        """`shown` takes the table's place on the page and in LaTeX, if that is too wide. `alarms` marks its cells."""
        self.write(f"{name}.csv", to_csv(table).encode())
        shown = headings.in_words(table if shown is None else shown)
        self.write(f"{name}.tex", to_latex(shown).encode())
        marks = (
            pd.DataFrame(index=shown.index) if alarms is None else alarms.rename(columns=headings.heading)
        ).reindex(columns=shown.columns, fill_value=False)
        rows = [
            [(format_cell(value), _sort_key(value), alarm) for value, alarm in zip(row, flags, strict=True)]
            for row, flags in zip(shown.itertuples(index=False), marks.itertuples(index=False), strict=True)
        ]
        numeric = [all(key is not None or not text for text, key, _ in cells) for cells in zip(*rows, strict=True)]
        if rows:
            columns = list(zip(shown.columns, numeric, strict=True))
            self.sections[-1].blocks.append({"name": name, "caption": caption, "columns": columns, "rows": rows})

    def close(self, explorer_data: dict[str, Any]) -> None:
        """Write the page, and remove the files of an earlier report that this one no longer has."""
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
        page = environment.from_string(_source("report.html")).render(
            findings=self.findings,
            sections=self.sections,
            solved_in_words=" ".join([SOLVED_IN_WORDS] + [SAMPLED_IN_WORDS] * self.has_sampled_constraints),
            explorer=explorer_data,
            scripts=[explorer.library(), _source("explorer.js")] if explorer_data["views"] else [],
        )
        self.write("report.html", page.encode())
        manifest = self.folder / _MANIFEST
        for name in set(manifest.read_text().split() if manifest.exists() else ()) - set(self.written):
            (self.folder / Path(name).name).unlink(missing_ok=True)
        write_atomically(manifest, "\n".join(self.written).encode())
