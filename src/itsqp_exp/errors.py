"""The error that bad input raises, and the wording shared by such errors."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the cause and the fix, so the command line prints it alone."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known names nearest to `word`, or all of them if they are few."""
    names = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), names, n=3, cutoff=0.6)
    if near:
        return f"Did you mean {' or '.join(names[name] for name in near)}?"
    if len(names) <= 30:
        return f"Choose from {', '.join(sorted(names.values()))}."
    return "Check the spelling."
