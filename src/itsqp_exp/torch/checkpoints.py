"""The state of a method of the engine as tensors and numbers, in today's format and the earlier ones."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from itsqp_exp.errors import InputError
from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.native.record import Record
from itsqp_exp.solvers.auto import Auto
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.method import Method

FORMAT = 3  # Format 2 had no other keeper than the engine's.
RENAMED_SINCE_FORMAT_1 = {
    "search.beta": "beta_k",
    "search.sizes.watches": "stability",
    "search.sizes.has_momentum": "momentum",
}


def _state(record: Record, prefix: str, seen: set[int]) -> Iterator[tuple[str, Record, str]]:
    """(key, owner, attribute) for each number, array and generator under a record. Jacobians are recomputed.

    An array or record with several owners comes once, under the first.
    """
    for name, value in vars(record).items():
        if isinstance(value, Record | np.ndarray):
            if id(value) in seen or isinstance(value, Jacobian) or name == "_gradient":
                continue
            seen.add(id(value))
        if isinstance(value, Record):
            yield from _state(value, f"{prefix}{name}.", seen)
        elif isinstance(value, int | float | np.generic | np.ndarray | np.random.Generator):
            yield re.sub(r"^iterate[.](?=region|moved|draws_constraints)", "iterate._", prefix + name), record, name


def _name_in_format_1(key: str) -> str:
    """Format 1 kept the state of `auto`'s search, and of its step sizes and noise meter, on the method itself."""
    owner, _, path = key.partition(".")
    return f"{owner}.{RENAMED_SINCE_FORMAT_1.get(path) or re.sub(r'^search[.]((sizes|noise)[.])?', '', path)}"


def _from_format_1(saved: dict[str, Any], fresh: dict[str, Any], method: Method) -> dict[str, Any]:
    """State that format 1 did not have starts afresh."""
    owner = type(method).__name__
    if f"{owner}.beta" not in saved:
        return saved
    if isinstance(method, Auto):
        saved = saved | {key: saved[old] for key in fresh if (old := _name_in_format_1(key)) in saved}
    return fresh | {f"{owner}.max_alpha": np.inf} | saved  # SSQP's step size had no cap.


def _entries(it: Iterate, method: Method) -> list[tuple[str, Record, str]]:
    seen = {id(it)}
    return [*_state(it, "iterate.", seen), *_state(method, f"{type(method).__name__}.", seen)]


def save(it: Iterate, method: Method) -> dict[str, Any]:
    saved = {}
    for key, owner, name in _entries(it, method):
        value = getattr(owner, name)
        if isinstance(value, np.random.Generator):
            saved[key] = json.dumps(value.bit_generator.state)
        else:
            saved[key] = torch.tensor(value) if isinstance(value, np.ndarray) else np.asarray(value).item()
    return saved


def load(it: Iterate, method: Method, saved: dict[str, Any]) -> None:
    entries = _entries(it, method)
    if "format" not in saved:
        saved = _from_format_1(saved, save(it, method), method)
    elif saved["format"] == 2:  # Its iterate had no state for sampled constraints, which are off here.
        saved = {key: value for key, value in save(it, method).items() if key.startswith("iterate.")} | saved
    if not all(key in saved and np.shape(saved[key]) == np.shape(getattr(owner, name)) for key, owner, name in entries):
        raise InputError("state_dict is from another method, or from other parameters or constraints.")
    for key, owner, name in entries:
        if isinstance(saved[key], str):
            getattr(owner, name).bit_generator.state = json.loads(saved[key])
        else:
            setattr(owner, name, saved[key].cpu().numpy() if torch.is_tensor(saved[key]) else saved[key])
