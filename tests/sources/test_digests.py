"""A change to the code, at any depth, changes the digests that name jobs and machine code."""

import shutil

import pytest

from itsqp_exp.files import source_digest
from itsqp_exp.sources import imports


def test_source_digest_covers_subfolders_and_ignores_comments(tmp_path):
    def digest_with(index, text):
        (deep := tmp_path / str(index) / "inner" / "deep").mkdir(parents=True)  # A process reads each path once.
        (deep / "module.py").write_text(text)
        return source_digest(tmp_path / str(index))

    same, commented, changed = map(digest_with, range(3), ["A = 1", '"""Why."""\nA = 1  # Why.', "A = 2"])
    assert same == commented != changed


@pytest.mark.parametrize(
    ("file", "line", "changes_jobs", "changes_machine_code"),
    [
        ("linalg/qp/active_set.py", "ADDED = 1", True, True),
        ("solvers/shared/new/deep.py", "ADDED = 1", True, True),
        ("criteria.py", "ADDED = 1", True, True),
        ("linalg/compiled/looped.py", "# A comment.", False, True),
        ("native/record.py", "ADDED = 1", False, True),
        ("analysis/build.py", "ADDED = 1", False, False),
    ],
)
def test_core_digests_follow_an_edit(file, line, changes_jobs, changes_machine_code, tmp_path, monkeypatch):
    before = imports.core_version.__wrapped__(), imports.compiled_core.__wrapped__()
    copy = shutil.copytree(imports.PACKAGE, tmp_path / "itsqp_exp", ignore=shutil.ignore_patterns("__pycache__"))
    (copy / file).parent.mkdir(exist_ok=True)
    with (copy / file).open("a") as edited:
        print(line, file=edited)
    monkeypatch.setattr(imports, "PACKAGE", copy)
    after = imports.core_version.__wrapped__(), imports.compiled_core.__wrapped__()
    assert (after[0] != before[0], after[1] != before[1]) == (changes_jobs, changes_machine_code)
