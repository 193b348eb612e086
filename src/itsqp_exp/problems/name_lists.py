"""Reads a list of problem names as people save one."""

import codecs
import csv
import re
from pathlib import Path

from itsqp_exp.errors import InputError

MAX_BYTES = 1_000_000
_HEADER = re.compile(r"(cutest|sif|test)?[ _-]*(problems?[ _-]*(names?)?|names?):?", re.IGNORECASE)
_COMMENT = re.compile(r"(#|%|//).*")


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace")
    return data.decode("utf-8", "replace")  # Names are ASCII, so a code page can only matter in a comment.


def _rows(lines: list[str], header: str) -> list[list[str]]:
    """Cells, split at the separator that the header uses most."""
    rows = csv.reader(lines, delimiter=max(",;\t|", key=header.count))
    return [[cell.strip().strip("'\"") for cell in row] for row in rows]


def read_names(path: Path) -> list[str]:
    """Names separated by lines, commas, semicolons or spaces; or, under a header such as `problem`, that column."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"problems.file={path} cannot be read ({error.strerror}); check the path.") from error
    if len(data) > MAX_BYTES or data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"problems.file={path} must be a text or CSV file of at most {MAX_BYTES:,} bytes.")
    text = re.sub("[\ufeff\u200b\x1a\0]", "", _decode(data))
    lines = [_COMMENT.sub("", line) for line in text.splitlines() if not line.lower().startswith(("sep=", "```"))]
    csv.field_size_limit(max(MAX_BYTES, csv.field_size_limit()))  # A list on one line is a single field.
    for index, line in enumerate(lines):
        (cells,) = _rows([line], line)
        column = next((place for place, cell in enumerate(cells) if _HEADER.fullmatch(cell)), None)
        if column is not None:
            lines = lines[index + 1 :]
            if sum(map(bool, cells)) > 1:
                lines = ["".join(row[column : column + 1]) for row in _rows(lines, line)]
            break
    names = re.findall(r"""[^\s,;|'"\[\]\u2018\u2019\u201c\u201d]+""", "\n".join(lines))
    if not names:
        raise InputError(f"problems.file={path} holds no names; list at least one, such as HS46.")
    return names
