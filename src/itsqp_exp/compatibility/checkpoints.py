"""Converts the PyTorch optimizer's checkpoints of formats 1 to 3 to format 4.

Those formats named their entries after the attributes of their day. Nothing here follows a later rename.
"""

import math
import re
from typing import Any

# Format 4's key, and where formats 2 and 3 had that state, below "iterate." or the name of the method's class.
ITERATE_KEYS = {"x": "x", "steps": "k", "budget": "budget", "samples": "samples", "generator": "rng"}
METHOD_KEYS = {
    "velocity": "search.velocity",
    "step_size.stable": "search.sizes.stable",
    "step_size.growth": "search.sizes.growth",
    "step_size.relative_radius": "search.sizes.reach",
    "step_size.mean_product": "search.sizes.agreement",
    "step_size.mean_square": "search.sizes.magnitude",
    "noise.last_direction": "search.noise.previous_u",
    "noise.recent_variance": "search.noise.recent_variance",
    "noise.variance": "search.noise.variance",
    "restoration.radius": "search.restoration.radius",
    "restoration.is_unscaled": "search.restoration.own_units",
    "average.window_starts": "search.average.starts",
    "average.open_windows": "search.average.opened",
    "average.count": "search.average.count",
    "average.x_sum": "search.average.x_sum",
    "average.u_sum": "search.average.u_sum",
    "average.x_sums_at_starts": "search.average.x_before",
    "average.u_sums_at_starts": "search.average.u_before",
    "q": "q",
    "b_squared": "b_squared",
    "tau": "tau",
    "xi": "xi",
    "mu": "mu",
    "lipschitz.gradient": "lipschitz.L",
    "lipschitz.jacobian": "lipschitz.Gamma",
    "lipschitz.next_estimate": "lipschitz.due",
    "jacobian_norm": "J_norm",
    "singular_vector": "singular_vector",
    "multipliers": "y",
    "proximal_center": "z",
    "smoothed_constraints": "smoothed",
    "squared_gradient_sum": "Gamma",
}


def _below(prefix: str, saved: dict[str, Any]) -> dict[str, Any]:
    return {key.removeprefix(prefix): value for key, value in saved.items() if key.startswith(prefix)}


def _renamed(keys: dict[str, str], saved: dict[str, Any]) -> dict[str, Any]:
    return {new: saved[old] for new, old in keys.items() if old in saved}


def _attributes_from_format_1(attributes: dict[str, Any]) -> dict[str, Any]:
    """`auto` kept the state of its parts on itself, and SSQP's step size had no cap."""
    flat = {path: re.sub(r"^search[.]((sizes|noise)[.])?", "", path) for path in METHOD_KEYS.values()}
    return {"max_alpha": math.inf} | attributes | _renamed(flat, attributes)


def _method_state(saved: dict[str, Any], version: int) -> dict[str, Any]:
    owners = {key.partition(".")[0] for key in saved if "." in key} - {"iterate"}
    method = min(owners, default="")
    iterate, attributes = _below("iterate.", saved), _below(f"{method}.", saved)
    if version == 1:
        attributes = _attributes_from_format_1(attributes)
    return {
        "method": method,
        "constraints": iterate.get("m"),
        "iterate": _renamed(ITERATE_KEYS, iterate),
        "state": _renamed(METHOD_KEYS, attributes),
        "attributes": attributes,
    }


def upgrade(saved: dict[str, Any]) -> dict[str, Any]:
    """The optimizer's own entry of a `state_dict`. Formats 1 and 2 had only one kind, and format 1 no number."""
    version, kind = saved.get("format", 1), saved.get("kind", "method")
    if version >= 4:
        return saved
    return (_method_state(saved, version) if kind == "method" else saved) | {"format": 4, "kind": kind}
