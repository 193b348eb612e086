"""Counts the time that this process has spent on compiling and checking, which is no part of a solve's."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

_total = 0.0


def seconds() -> float:
    return _total


@contextmanager
def counted() -> Iterator[None]:
    """May be nested."""
    global _total
    before, began = _total, time.perf_counter()
    try:
        yield
    finally:
        _total = before + time.perf_counter() - began
