"""Where the MLflow store is: the URI that a person typed, in a form that means the same in every process."""

import os
import re
from pathlib import Path
from urllib.parse import quote, unquote

from itsqp_exp.errors import InputError

DATABASE = "mlflow.db"
_SQLITE = re.compile(r"(?P<scheme>sqlite(?:\+\w+)?:///)(?P<path>[^?]+)(?P<query>\?.*)?", re.DOTALL)
# The password runs to the last @, since people leave / and @ in it unescaped.
_CREDENTIALS = re.compile(r"(?P<scheme>[\w+.-]+://)(?P<user>[^/:]*):(?P<password>.*)@(?P<place>[^@]+)", re.DOTALL)
# An @ in a query, as in /db?user=me@lab, ends no password.
_QUERY = re.compile(r"(?<!/)/[^/@?]*\?\w+=")


def _escape(path: Path) -> str:
    return path.as_posix().replace("%", "%25").replace("?", "%3F")


def embedded_uri(output_dir: Path) -> str:
    return "sqlite:///" + _escape((output_dir.expanduser() / DATABASE).resolve())


def _credentials(uri: str) -> tuple[re.Match[str] | None, str]:
    """The match of the URI up to its query, and the rest."""
    end = query.start() if (query := _QUERY.search(uri)) else len(uri)
    return _CREDENTIALS.fullmatch(uri[:end]), uri[end:]


def resolve_uri(output_dir: Path, uri: str | None = None) -> str:
    """`tracking.uri`, else MLFLOW_TRACKING_URI, else SQLite in the output folder.

    A SQLite file's path comes back absolute, and a password escaped.
    """
    uri = uri or os.environ.get("MLFLOW_TRACKING_URI") or embedded_uri(output_dir)
    if (sqlite := _SQLITE.fullmatch(uri)) and (path := sqlite_file(uri)):
        return sqlite["scheme"] + _escape(path) + (sqlite["query"] or "")
    if uri.startswith(("file:", "/", ".", "~")):  # A folder, for MLflow's older store of files.
        return uri if uri.startswith("file:") else str(Path(uri).expanduser().resolve())
    found, rest = _credentials(uri)
    if not found:
        return uri
    user, password = (quote(unquote(found[part]), safe="") for part in ("user", "password"))
    return f"{found['scheme']}{user}:{password}@{found['place']}{rest}"


def sqlite_file(uri: str) -> Path | None:
    """The file that a SQLite URI names; None for other stores."""
    found = _SQLITE.fullmatch(uri)
    if not found or found["path"].startswith((":memory:", "file:")):
        return None
    return Path(os.path.expanduser(unquote(found["path"]))).resolve()


def is_server(uri: str) -> bool:
    return uri.startswith(("http:", "https:", "databricks"))


def is_database(uri: str) -> bool:
    return uri.startswith(("sqlite", "postgresql", "mysql", "mssql"))


def check_uri(uri: str) -> None:
    """Raises InputError for the slips that MLflow would take for a folder or a throwaway database."""
    if (uri.startswith("sqlite:") and not _SQLITE.fullmatch(uri)) or (":" not in uri and uri.endswith(".db")):
        raise InputError(
            f"tracking.uri={uri} names no SQLite file. Write sqlite:///relative/path.db or sqlite:////absolute/path.db."
        )


def without_credentials(uri: str) -> str:
    """For a link: the browser asks for the password itself."""
    found, rest = _credentials(uri)
    return f"{found['scheme']}{found['place']}{rest}" if found else uri
