import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

from itsqp_exp import InputError
from itsqp_exp.native.cache import cached
from itsqp_exp.native.pruning import prune


def size(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def churn(seed):
    keys = np.random.default_rng(seed).integers(60, size=400)
    return all(cached("code", str(key), lambda key=key: bytes([key]) * 10_000) == bytes([key]) * 10_000 for key in keys)


@pytest.mark.slow
def test_cache_stays_within_its_limit_while_processes_share_it(tmp_path, monkeypatch):
    monkeypatch.setenv("ITSQP_CACHE", str(tmp_path))
    monkeypatch.setenv("ITSQP_CACHE_MB", "0.2")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert all(pool.map(churn, range(2)))
    assert 100_000 < size(tmp_path) <= 200_000
    monkeypatch.setenv("ITSQP_CACHE_MB", "lots")
    with pytest.raises(InputError, match="ITSQP_CACHE_MB=lots"):
        cached("code", "new", lambda: 1)


def test_pruning_takes_what_was_used_longest_ago_and_only_entries(tmp_path, monkeypatch):
    monkeypatch.setenv("ITSQP_CACHE", str(tmp_path))
    (tmp_path / "programs" / ("0" * 16)).mkdir(parents=True)
    for name in ("programs/" + "0" * 16 + "/code.nbc", "programs/notes.txt"):
        (tmp_path / name).write_bytes(bytes(1000))
    for key in "abc":
        cached("code", key, lambda: bytes(1000))
    for path in tmp_path.glob("*/*"):
        os.utime(path, (0, 0))
    cached("code", "a", pytest.fail)
    prune(tmp_path, 1500)
    assert [path.name for path in (tmp_path / "programs").iterdir()] == ["notes.txt"]
    assert [cached("code", key, lambda: None) for key in "abc"] == [bytes(1000), None, None]
