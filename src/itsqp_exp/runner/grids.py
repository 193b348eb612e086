"""Expands a sweep's overrides into jobs, composing each distinct config only once."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from functools import cache
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, OverrideType
from hydra.errors import ConfigCompositionException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from itsqp_exp.engine.settings import Settings
from itsqp_exp.errors import InputError
from itsqp_exp.runner.arguments import RANGES, prepare_override
from itsqp_exp.runner.config import SweepOptions, read_config
from itsqp_exp.runner.job import Job

MAX_JOBS = 100_000
# Set directly on a composed config, as are a solver's options. Composing one takes a tenth of a second.
_PLAIN_KEYS = {"beta", *(key.name for key in fields(Settings))}


def _choices(override: Override) -> list[str]:
    key = override.get_key_element()
    if not override.is_sweep_override():
        return [str(override.input_line)]
    if not override.is_discrete_sweep():
        raise InputError(f"{override.input_line} is not a list of values; write them out, or as {RANGES}.")
    values = list(itertools.islice(override.sweep_string_iterator(), MAX_JOBS + 1))
    if not values:
        raise InputError(f"{override.input_line} is empty; give at least one value.")
    return [f"{key}={value}" for value in values]


def combinations(
    loader: ConfigLoader, shared: Mapping[str, Any], grids: Sequence[Mapping[str, Any]], arguments: list[str]
) -> Iterator[tuple[str, ...]]:
    """The overrides of each job: every grid, over the shared axes, under the command line's.

    A solver on the command line gets the grids that name it. If none does, it gets those that set no solver's options.
    """
    parser = OverridesParser.create(config_loader=loader)

    def axes(lines: list[str]) -> dict[str, list[str]]:
        overrides = parser.parse_overrides([prepare_override(line) for line in lines])
        return {override.get_key_element(): _choices(override) for override in overrides}

    typed, total = axes(arguments), 0
    every = [axes([f"{key}={value}" for key, value in {**shared, **grid}.items()]) for grid in grids or [{}]]
    named = {choice for own in every for choice in own.get("solver", ())}
    for grid, own in zip(grids or [{}], every, strict=True):
        merged = own | typed
        if "solver" in own and "solver" in typed:
            is_open = not any(key.startswith("solver.") for key in grid)
            merged["solver"] = [
                name for name in typed["solver"] if name in own["solver"] or (is_open and name not in named)
            ]
        total += math.prod(map(len, merged.values()))
        if total > MAX_JOBS:
            raise InputError(f"The sweep has more than {MAX_JOBS:,} jobs, which is the limit; split it.")
        yield from itertools.product(*merged.values())


def _require_same_launching(master: DictConfig, job: DictConfig) -> None:
    """Hydra settles these before it sweeps, and would ignore what a swept config says about them."""
    for part in ("launcher", "sweeper"):
        if OmegaConf.to_container(job.hydra[part]) != OmegaConf.to_container(master.hydra[part]):
            raise InputError(
                f"hydra/{part} is set by a swept key or config, where it would have no effect. Give it on the command "
                "line, and run one +experiment at a time."
            )


def _is_plain(override: Override) -> bool:
    key = override.key_or_group
    is_known = key in _PLAIN_KEYS or key.startswith("solver.")
    is_set = override.type in (OverrideType.CHANGE, OverrideType.FORCE_ADD) and override.package is None
    return is_known and is_set and not isinstance(override.value(), dict | list)


def plan(loader: ConfigLoader, master: DictConfig, lines: list[tuple[str, ...]]) -> tuple[list[Job], SweepOptions]:
    """Raises InputError, or one of Hydra's errors, before anything has run."""
    if not lines:
        raise InputError("No grid of this experiment applies to the chosen solver; pick another solver or experiment.")
    parse = cache(OverridesParser.create().parse_override)
    composed: dict[tuple[str, ...], tuple[DictConfig, dict[Any, Any]]] = {}
    jobs, options = [], []
    for overrides in lines:
        plain = list(filter(_is_plain, map(parse, overrides)))
        others = [line for line in overrides if line not in [o.input_line for o in plain]]
        key = (*others, *(o.key_or_group for o in plain))
        if key not in composed:
            whole = loader.load_sweep_config(master, others)
            _require_same_launching(master, whole)
            choices = dict(whole.hydra.runtime.choices)
            with open_dict(whole):
                del whole["hydra"]
            composed[key] = whole, choices
        config, choices = composed[key]
        for override in plain:
            try:
                OmegaConf.update(config, override.key_or_group, override.value(), force_add=override.is_force_add())
            except OmegaConfBaseException as error:
                loader.load_sweep_config(master, list(overrides))  # For Hydra's own words.
                raise ConfigCompositionException(f"Error merging override {override.input_line}") from error
        job, chosen = read_config(config, choices)
        jobs.append(job)
        options.append(chosen)
    if any(chosen != options[0] for chosen in options):
        raise InputError("output_dir, force, report and tracking cannot be swept; give each one value.")
    return jobs, options[0]
