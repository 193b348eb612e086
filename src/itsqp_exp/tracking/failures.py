"""Says why a store cannot be written, and what helps."""

import re
from pathlib import Path

from itsqp_exp.errors import InputError
from itsqp_exp.passwords import hide_passwords
from itsqp_exp.tracking import address, mlflow_internals

CAUSE_LENGTH = 200
_REVISION = re.compile(r"(?:found version |locate revision identified by ')(\w+)")
_DENIED = re.compile(r"authentication failed|no password supplied|Access denied|error code 40[13]|UNAUTHENTICATED")
_UNWRITABLE = re.compile(r"database is locked|readonly database|disk is full|image is malformed|No space left")


def cause(error: Exception) -> str:
    """The error in one short line. Passwords are hidden first, since half a URI would not be recognized."""
    return " ".join(hide_passwords(str(error) or type(error).__name__).split())[:CAUSE_LENGTH]


def is_store_failure(error: Exception) -> bool:
    """Whether every other job would meet the same error, although the store can still be read."""
    return bool(_UNWRITABLE.search(str(error)))


def _diagnose(error: Exception, uri: str) -> tuple[str, str]:
    """The cause, and the words that lead up to running `make sync`."""
    text, path = str(error), address.sqlite_file(uri)
    if (revision := _REVISION.search(text)) and not address.is_server(uri):
        if revision[1] in (*mlflow_internals.known_revisions(), "None"):
            return "it was written by an older MLflow", f"Back it up, run `mlflow db upgrade {uri}`, then"
        instead = f", or move {path} away to start a store without your notes and tags" if path else ""
        return "it was written by a newer MLflow", f"Run `pip install --upgrade mlflow`{instead}; then"
    if path and ("not a database" in text or "malformed" in text):
        return cause(error), f"Delete {path}, which loses your notes and tags, then"
    if isinstance(error, ModuleNotFoundError):
        return cause(error), "Install the database's driver, such as psycopg2-binary for PostgreSQL, then"
    if _DENIED.search(text):
        return cause(error), "Check the user name and the password, then"
    return cause(error), "When it is back,"


def describe_failure(error: Exception, output_dir: Path, uri: str | None) -> str:
    """One line on a store that cannot be written, with any password hidden."""
    if isinstance(error, InputError):
        return hide_passwords(f"MLflow is not up to date, but the results are safe. {error}")
    uri = address.resolve_uri(output_dir, uri)
    why, fix = _diagnose(error, uri)
    return hide_passwords(f"MLflow at {uri} is not up to date ({why}). The results are safe. {fix} run `make sync`.")
