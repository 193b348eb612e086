"""Converts the PyTorch optimizer's checkpoints of formats 1 to 3 to format 4.

Those formats named their entries after the attributes of their day. Nothing here follows a later rename.
"""

import math
import re
from typing import Any


def _same(*keys: str) -> dict[str, str]:
    return {key: key for key in keys}


# Each table gives format 4's key, and format 3's. A method's were below "iterate." or the name of its class.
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
EXACT_KEYS = {"steps": "count", **_same("sizes", "multipliers", "active")}
RESTORATION_KEYS = {"damping": "damping", "radius": "reach"}
SCALAR_MODEL_KEYS = {
    "factor": "rate",
    "has_failed": "has_erred",
    "interval": "run",
    "remaining": "left",
    **_same("distance"),
}
PLAN_KEYS = {
    "row_weights": "weights",
    "row_scales": "scales",
    "product_mode": "route",
    "parameter_norm": "size",
    "expected_iterations": "iterations",
    "extra_iterations": "waste",
    **_same("epsilon", "rounding", "is_direct", "gram", "age"),
}
SAMPLED_KEYS = _same("steps", "shapes", "epsilon", "is_inequality")
HISTORY_KEYS = {"average": "average", "last_step": "last_move", "mean_constraint_term": "mean_force"}
ESTIMATES_KEYS = {
    "last_sample": "last",
    "jensen_gap": "curvature",
    "recent_jensen_gap": "recent_curvature",
    **_same("count", "presence", "squared_weights", "mean", "variance", "multipliers"),
}
CONTROLLER_KEYS = {
    "smoothed_error": "smoothed",
    "mean_absolute_error": "magnitude",
    "sign_changes": "crossings",
    "multiplicity": "crowding",
    "gram_samples": "sweeps",
    "gradient_norm": "gradient",
    "step_length": "stride",
    "momentum": "persistence",
    **_same("samples", "integral", "activity", "gram", "steps"),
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
        "last_gradient": None,
    }


def _exact_state(saved: dict[str, Any]) -> dict[str, Any]:
    return _renamed(EXACT_KEYS, saved) | {
        "restoration": _renamed(RESTORATION_KEYS, saved["pull"]),
        "scalar_model": _renamed(SCALAR_MODEL_KEYS, saved["routine"]),
        "plan": saved["survey"] and _renamed(PLAN_KEYS, saved["survey"]),
    }


def _sampled_state(saved: dict[str, Any]) -> dict[str, Any]:
    return _renamed(SAMPLED_KEYS, saved) | {
        "history": _renamed(HISTORY_KEYS, saved.get("path", {})),
        "estimates": _renamed(ESTIMATES_KEYS, saved.get("estimates", {})),
        "controller": _renamed(CONTROLLER_KEYS, saved.get("multipliers", {})),
    }


def upgrade_checkpoint(saved: dict[str, Any]) -> dict[str, Any]:
    """The optimizer's own entry of a `state_dict`. Formats 1 and 2 had only one kind, and format 1 no number."""
    version, kind = saved.get("format", 1), saved.get("kind", "method")
    if version >= 4:
        return saved
    if kind == "method":
        state = _method_state(saved, version)
    else:
        state = _exact_state(saved) if kind == "exact" else _sampled_state(saved)
    return state | {"format": 4, "kind": kind} | _renamed(_same("inner"), saved)
