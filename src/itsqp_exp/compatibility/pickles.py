"""Converts a PyTorch optimizer that was pickled before format 4, with its internal objects and their attributes."""

from collections.abc import Mapping
from typing import Any, NoReturn

import torch

from itsqp_exp.compatibility.checkpoints import upgrade_checkpoint
from itsqp_exp.errors import InputError

State = dict[str, Any]
FORMAT_2_ENTRIES = ("defaults", "state", "param_groups")
FORMAT_3_ENTRIES = ("wrapped", "_choice", "_kind", "_keeper", "_watch", "_reevaluates")


class PickledObject:
    """Stands in for each internal class that such a pickle names, and only holds its attributes."""


def _lost_constraints() -> NoReturn:
    raise InputError(
        "This optimizer was pickled by a release that left out its constraints and its state. "
        "Make a new ConstrainedOptimizer on the model, and load its state_dict if you saved one."
    )


def _from_format_2(state: State) -> State:
    """Formats 1 and 2 pickled only the groups. The model beside them must still load, though they cannot resume."""
    return {
        "format": 4,
        "optimizer": torch.optim.SGD(state["param_groups"]),
        "constraints": {"function": _lost_constraints, "code": b"", "objects": []},
        "inequalities": _closure(None),
        "steps": None,
        "method": "auto",
        "sampled": False,
        "options": {},
        "kind": "exact",
        "backend": None,
        "tracked_parameters": [],
        "diagnostics": None,
    }


def _closure(portable: PickledObject | None) -> State:
    saved = vars(portable) if portable else {"closure": None, "code": b"", "objects": []}
    function = saved["closure"]
    return {"function": function, "code": saved["code"] if function is None else b"", "objects": saved["objects"]}


def _backend(kind: str, keeper: Mapping[str, Any]) -> State:
    """Its attributes were, nearly, the entries of its checkpoint."""
    if kind == "method":
        gradient = keeper["_last_gradient"]
        return upgrade_checkpoint(keeper["_saved"]) | {
            "last_gradient": None if gradient is None else torch.tensor(gradient)
        }
    saved = {name.lstrip("_"): vars(part) if type(part) is PickledObject else part for name, part in keeper.items()}
    return upgrade_checkpoint(saved | {"format": 3, "kind": kind})


def _diagnostics(watch: Mapping[str, Any]) -> State:
    return {
        "steps": watch["count"],
        "is_random": watch["is_random"],
        "is_stuck": watch["is_stuck"],
        "largest_size": watch["largest"],
        "least_excess": watch["least_excess"],
        "stalls": watch["strikes"],
    }


def _from_format_3(state: State) -> State:
    choice, keeper = vars(state["_choice"]), vars(state["_keeper"])
    equalities, inequalities = vars(choice["closures"])["_closures"]
    return {
        "format": 4,
        "optimizer": state["wrapped"] if choice["wraps"] else state["wrapped"].__getstate__(),
        "constraints": _closure(equalities),
        "inequalities": _closure(inequalities),
        "steps": choice["steps"],
        "method": choice["method"],
        "sampled": choice["sampled"],
        "options": choice["options"],
        "kind": state["_kind"],
        "backend": _backend(state["_kind"], keeper),
        "tracked_parameters": keeper.get("_tensors", keeper.get("_parameters", [])),
        "diagnostics": state["_watch"] and _diagnostics(vars(state["_watch"])),
    }


def upgrade_pickle(state: State) -> State:
    """A copy of what `ConstrainedOptimizer.__setstate__` is given, in format 4 or later. A subclass's entries stay."""
    if "itsqp_exp" in state:
        return dict(state)
    convert, old = (_from_format_3, FORMAT_3_ENTRIES) if "_keeper" in state else (_from_format_2, FORMAT_2_ENTRIES)
    return {"itsqp_exp": convert(state)} | {key: value for key, value in state.items() if key not in old}
