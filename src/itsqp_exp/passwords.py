"""Keeps the password of a tracking URI out of files and output."""

import re

# Up to the last @ of the word, since people leave / and @ in a password unescaped.
_CREDENTIALS = re.compile(r"(\w://[^/:\s]*):\S*@")
_QUERY = re.compile(r"([?&;](?:password|pwd)=)[^&;\s'\"]+", re.IGNORECASE)


def hide_passwords(text: str) -> str:
    """The text with the password of every URI in it replaced by ***."""
    return _QUERY.sub(r"\1***", _CREDENTIALS.sub(r"\1:***@", text))
