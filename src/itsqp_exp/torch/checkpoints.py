"""A method's state as tensors and plain values, under keys that stay the same when an attribute is renamed.

    method       the name of its class
    constraints  their number
    iterate      the entries of ITERATE_STATE
    state        the entries of METHOD_STATE for its class
    attributes   its numeric parameters. For a user's subclass, also every other number, array and generator, by path

To rename an attribute, change its path in a table. To change a key or add one, raise FORMAT and convert the older
checkpoints in `compatibility/checkpoints.py`.
"""

import copy
import json
from collections.abc import Iterator
from dataclasses import fields
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch

from itsqp_exp.errors import InputError
from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.native.record import Record
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.method import Method
from itsqp_exp.solvers.registry import METHODS, method_class

FORMAT = 4
DOES_NOT_FIT = "state_dict is from another method, or from other parameters or constraints."

# Each key with the path of its attribute. Only what a step passes on to the next is here: work vectors are not, nor
# what `start` derives from the parameters, nor what only bounds and inequalities use.
ITERATE_STATE = {"x": "x", "steps": "k", "budget": "budget", "samples": "samples", "generator": "rng"}
_LIPSCHITZ = {
    "lipschitz.gradient": "lipschitz.L",
    "lipschitz.jacobian": "lipschitz.Gamma",
    "lipschitz.next_estimate": "lipschitz.due",
}
METHOD_STATE = {  # A method that is not named has the entries of its base class.
    "auto": {
        "velocity": "algorithm.velocity",
        "step_size.stable": "algorithm.sizes.stable",
        "step_size.growth": "algorithm.sizes.growth",
        "step_size.relative_radius": "algorithm.sizes.radius",
        "step_size.mean_product": "algorithm.sizes.mean_product",
        "step_size.mean_square": "algorithm.sizes.mean_square",
        "noise.last_direction": "algorithm.average.noise.previous_u",
        "noise.recent_variance": "algorithm.average.noise.recent_variance",
        "noise.variance": "algorithm.average.noise.variance",
        "restoration.radius": "algorithm.restoration.radius",
        "restoration.is_unscaled": "algorithm.restoration.own_units",
        "average.window_starts": "algorithm.average.sums.starts",
        "average.open_windows": "algorithm.average.sums.opened",
        "average.count": "algorithm.average.sums.count",
        "average.x_sum": "algorithm.average.sums.x_sum",
        "average.u_sum": "algorithm.average.sums.u_sum",
        "average.x_sums_at_starts": "algorithm.average.sums.x_before",
        "average.u_sums_at_starts": "algorithm.average.sums.u_before",
    },
    "itsqp": {"q": "q", "b_squared": "b_squared"},
    "ssqp": {"tau": "tau", "xi": "xi", **_LIPSCHITZ},
    "trust_region": {"mu": "mu", "jacobian_norm": "J_norm", "singular_vector": "singular_vector", **_LIPSCHITZ},
    "spd": {"multipliers": "y"},
    "ssl_alm": {"multipliers": "y", "proximal_center": "z"},
    "nupi": {"multipliers": "y", "smoothed_constraints": "smoothed"},
    "adswitch": {"squared_gradient_sum": "Gamma"},
}
_NUMBER = int | float | np.generic


class _Slot(NamedTuple):
    owner: object
    name: str

    def read(self) -> torch.Tensor | float | str:
        value = getattr(self.owner, self.name)
        if isinstance(value, np.random.Generator):
            return json.dumps(value.bit_generator.state)
        return torch.tensor(value) if isinstance(value, np.ndarray) else np.asarray(value).item()

    def fits(self, saved: Any) -> bool:
        return saved is not None and np.shape(saved) == np.shape(getattr(self.owner, self.name))

    def write(self, saved: Any) -> None:
        if isinstance(saved, str):
            getattr(self.owner, self.name).bit_generator.state = json.loads(saved)
        else:
            setattr(self.owner, self.name, saved.cpu().numpy() if torch.is_tensor(saved) else saved)


def _slot(record: Record, path: str) -> _Slot:
    *owners, name = path.split(".")
    return _Slot(reduce(getattr, owners, record), name)


def _walk(record: Record, seen: set[int], prefix: str = "") -> Iterator[tuple[str, _Slot]]:
    """Each number, array and generator under a record, once. Jacobians are left out, since they are recomputed."""
    for name, value in vars(record).items():
        if isinstance(value, Record | np.ndarray):
            if id(value) in seen or isinstance(value, Jacobian):
                continue
            seen.add(id(value))
        if isinstance(value, Record):
            yield from _walk(value, seen, f"{prefix}{name}.")
        elif isinstance(value, _NUMBER | np.ndarray | np.random.Generator):
            yield prefix + name, _Slot(record, name)


def _is_built_in(method: Method) -> bool:
    return type(method).__module__.startswith("itsqp_exp.") and type(method) in map(method_class, METHODS)


def _listed_base(method: Method) -> tuple[type[Method], dict[str, str]]:
    """The class of METHOD_STATE that it is or derives from, and its entries."""
    listed = ((method_class(name), paths) for name, paths in METHOD_STATE.items())
    return next(((base, paths) for base, paths in listed if isinstance(method, base)), (Method, {}))


def _slots(it: Iterate, method: Method) -> dict[str, dict[str, _Slot]]:
    _, paths = _listed_base(method)
    if _is_built_in(method):
        names = [field.name for field in fields(method) if isinstance(getattr(method, field.name), _NUMBER)]
        state = {key: _slot(method, path) for key, path in paths.items()}
        attributes = {name: _Slot(method, name) for name in names}
    else:
        seen = {id(it)}
        list(_walk(it, seen))  # What the method shares with the iterate is not its own.
        attributes = dict(_walk(method, seen))
        # Its `start` may not call that of its base.
        state = {key: attributes.pop(path) for key, path in paths.items() if path in attributes}
    iterate = {key: _slot(it, path) for key, path in ITERATE_STATE.items()}
    return {"iterate": iterate, "attributes": attributes, "state": state}


def save(it: Iterate, method: Method) -> dict[str, Any]:
    parts = {part: {key: slot.read() for key, slot in slots.items()} for part, slots in _slots(it, method).items()}
    return {"method": type(method).__name__, "constraints": it.m, **parts}


def with_saved_parameters(method: Method, saved: dict[str, Any]) -> Method:
    """A copy to start, so that what `start` derives from the parameters is as it was."""
    if saved.get("method") != type(method).__name__:
        raise InputError(DOES_NOT_FIT)
    base, _ = _listed_base(method)
    method = copy.copy(method)
    for field in fields(base):
        if isinstance(value := saved["attributes"].get(field.name), _NUMBER):
            setattr(method, field.name, value)
    return method


def _inherited_names(it: Iterate, method: Method) -> set[str]:
    """The attributes that it has from this package. A release may add to those, so a checkpoint may lack some."""
    if _is_built_in(method):
        return set(vars(method))
    base = _listed_base(method)[0]().with_gradients_at_iterates()
    base.prepare(it)
    return set(vars(base))


def load(it: Iterate, method: Method, saved: dict[str, Any]) -> None:
    """Into a method that was started from `with_saved_parameters`. Raises InputError if the state does not fit."""
    inherited, writes = _inherited_names(it, method), []
    for part, slots in _slots(it, method).items():
        for key, slot in slots.items():
            if slot.fits(value := saved[part].get(key)):
                writes.append((slot, value))
            elif part != "attributes" or key.partition(".")[0] not in inherited:
                raise InputError(DOES_NOT_FIT)
    if saved["constraints"] != it.m:
        raise InputError(DOES_NOT_FIT)
    for slot, value in writes:
        slot.write(value)
