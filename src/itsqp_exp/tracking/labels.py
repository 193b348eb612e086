"""Names for the runs, no two alike, and the mark of those that a later version has superseded."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from itsqp_exp.results.reading import is_current
from itsqp_exp.results.schema import VERSIONED
from itsqp_exp.tracking.content import storable
from itsqp_exp.tracking.index import Index, IndexedJob

SUPERSEDED_TAG = "superseded"
# The name that a sync gave last. A run that is called otherwise was renamed by a person.
NAME_TAG = "itsqp.name"
MAX_NAME_LENGTH = 250  # PostgreSQL's column.
VERSION_DIGITS = 8


class Label(NamedTuple):
    """`plain` is true of a current run whose name no other run has changed."""

    name: str
    superseded: bool
    plain: bool

    @property
    def tags(self) -> dict[str, str]:
        return {NAME_TAG: self.name, SUPERSEDED_TAG: str(self.superseded).lower()}


def superseded_marks(index: Index) -> dict[str, str]:
    """For each superseded job, a start for its name that gives its version of whatever has several."""

    def families(entry: IndexedJob) -> dict[str, tuple[str, str, str]]:
        return {column: (key, entry.columns["study"], entry.columns[key]) for key, column in VERSIONED.items()}

    versions = defaultdict(set)
    for entry in {entry.setting: entry for entry in index.entries.values()}.values():
        for column, family in families(entry).items():
            versions[family].add(entry.columns[column])
    if all(len(found) == 1 for found in versions.values()):
        return {}
    entries, columns = list(index.entries.values()), ["study", *VERSIONED, *VERSIONED.values()]
    table = pd.DataFrame({name: [entry.columns[name] for entry in entries] for name in columns})
    current = is_current(table, index.store, pd.Series([entry.finished for entry in entries]))
    marks = {}
    for job_id, entry, in_use in zip(index.entries, entries, current, strict=True):
        if not in_use:
            parts = [
                f"{column.removesuffix('_version')} {entry.columns[column][:VERSION_DIGITS]}"
                for column, family in families(entry).items()
                if len(versions[family]) > 1
            ]
            marks[job_id] = f"[superseded {', '.join(parts)}] "
    return marks


def _distinct(names: Mapping[str, str], marks: Mapping[str, str]) -> dict[str, Label]:
    """A name that is shared, or too long, ends with its key."""
    marked = {key: marks.get(key, "") + storable(name) for key, name in names.items()}
    counts, labels = Counter(marked.values()), {}
    for key, name in marked.items():
        shared = counts[name] > 1
        if shared or len(name) > MAX_NAME_LENGTH:
            ending = f" #{key}"
            room = MAX_NAME_LENGTH - len(ending)
            name = (name if len(name) <= room else name[: room - 1] + "…") + ending
        labels[key] = Label(name, key in marks, not shared and key not in marks)
    return labels


def of_jobs(index: Index, marks: Mapping[str, str]) -> dict[str, Label]:
    return _distinct({job_id: entry.name for job_id, entry in index.entries.items()}, marks)


def of_settings(index: Index, marks: Mapping[str, str]) -> dict[str, Label]:
    """A setting is called as its first job is, without the seed."""
    first = {index.entries[job_id].setting: job_id for job_id in sorted(index.entries, reverse=True)}
    names = {}
    for setting, job_id in first.items():
        entry = index.entries[job_id]
        names[setting] = re.sub(rf" seed={entry.columns['seed']}(?= |$)", "", entry.name, count=1)
    return _distinct(names, {setting: marks[job_id] for setting, job_id in first.items() if job_id in marks})
