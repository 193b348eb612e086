"""The errors that bad input raises, the wording that they share, and notices."""

import difflib
import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

log = logging.getLogger(__name__)
_inexact: ContextVar[list[str] | None] = ContextVar("inexact", default=None)


class InputError(ValueError):
    """Bad input. The message names the cause and the fix, so the command line prints it alone."""


class Refusal(InputError):
    """Raised by a method's `start` for a problem of a kind that it does not take. A sweep records it and goes on."""


@cache
def notify_once(text: str, everywhere: bool = False) -> None:
    """Warn once in this process; with `everywhere`, also not again in the processes that it starts."""
    if text and os.environ.get("ITSQP_NOTIFIED") != text:
        log.warning("%s", text)
        if everywhere:
            os.environ["ITSQP_NOTIFIED"] = text


def report_inexact(text: str) -> None:
    """Say that linear algebra fell short: in the result of the solve that is running, or else in the log."""
    found = _inexact.get()
    if found is None:
        notify_once(text)
    elif text not in found:
        found.append(text)


@contextmanager
def inexact_reports(found: list[str]) -> Iterator[None]:
    """Add the texts that `report_inexact` is given to this list."""
    token = _inexact.set(found)
    try:
        yield
    finally:
        _inexact.reset(token)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known names nearest to `word`, or all of them if they are few."""
    names = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), names, n=3, cutoff=0.6)
    near = near if len(word) < 4 else [name for name in names if name.startswith(f"{word.lower()}_")][:3] or near
    if near:
        return f"Did you mean {' or '.join(names[name] for name in near)}?"
    if len(names) <= 30:
        return f"Choose from {', '.join(sorted(names.values()))}."
    return "Check the spelling."
