"""The Hydra application, and plain words for Hydra's errors."""

import os
import re
import sys
from dataclasses import fields
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from joblib.externals.loky import BrokenProcessPool
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException, ValidationError
from yaml import YAMLError

from itsqp_exp.errors import InputError, suggest
from itsqp_exp.runner.arguments import RANGES, prepare_override
from itsqp_exp.runner.config import Config, config_folder, register_schema
from itsqp_exp.runner.launch import is_local, run_single
from itsqp_exp.runner.sweep import SweepFailed

HYDRA_ERRORS = (HydraException, OmegaConfBaseException, YAMLError)
_KINDS = {"int": "a whole number, written in digits", "float": "a number", "bool": "true or false"}


def _known_keys(key: str, cause: BaseException | None) -> list[str]:
    """The keys beside an unknown one."""
    prefix = key[: key.rfind(".") + 1]
    parent = getattr(cause, "parent_node", None)
    if prefix and isinstance(parent, DictConfig):
        return [f"{prefix}{name!s}" for name in parent if not str(name).startswith("_")]
    return [field.name for field in fields(Config)] + ["+experiment"]


def explain(error: Exception) -> str:
    """One of Hydra's, OmegaConf's or YAML's errors in a line or two."""
    text, cause = str(error), error.__cause__
    if isinstance(error, MissingConfigException) and error.options is not None:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if name.startswith("submitit"):
            return f"{group}={name} needs the extra `slurm`: pip install '.[slurm]'"
        return f"{group}={name} is unknown. {suggest(name, error.options)}"
    if isinstance(error, OverrideParseException):
        if found := re.search(r"Unknown function '(\w+)'", text):
            return f"{error.override}: there is no function {found[1]}. Write the values out, or as {RANGES}."
        return f"""Cannot read {error.override!r}. Write KEY=VALUE, and quote spaces or symbols: "key='a b'"."""
    if found := re.match(r"Ambiguous value for argument '(.*)'", text):
        return f"{found[1]} lists several values. Add -m to sweep over them, or write a list as key=[a,b]."
    if found := re.match(r"(?:In '.*': )?Could not override '([^']*)'", text):
        if found[1] == "experiment":
            return "experiment=NAME needs a plus sign: +experiment=NAME."
        return f"The key {found[1]} is unknown. {suggest(found[1], _known_keys(found[1], cause))}"
    if (found := re.match(r"Error merging override (.*)", text)) and isinstance(cause, ValidationError):
        hint = str({field.name: field.type for field in fields(Config)}.get(str(cause.key), "bool"))
        return f"{found[1]} must be {next((words for kind, words in _KINDS.items() if kind in hint), 'text')}."
    lines = f"{text}\n{cause or ''}".splitlines()
    return " ".join([line.strip() for line in lines if line.strip() and "_type=" not in line][:4])


def _run_hydra(arguments: list[str]) -> None:
    single: list[tuple[DictConfig, Any]] = []

    def task(config: DictConfig) -> None:
        if HydraConfig.get().mode == RunMode.MULTIRUN:  # Under another sweeper than ours, perhaps in a worker.
            run_single(config, HydraConfig.get()).check()
        else:  # Run afterwards: Hydra would print a line of its own above each error.
            single.append((config, HydraConfig.get()))

    typed, sys.argv = sys.argv, [sys.argv[0], *arguments]
    try:
        hydra.main(str(config_folder()), "config", version_base="1.3")(task)()
    finally:
        sys.argv = typed
    for config, hydra_config in single:
        if is_local(hydra_config.launcher):
            run_single(config, hydra_config).check()
        else:  # Hydra uses a launcher only in a sweep, and would run the job on this machine.
            _run_hydra(["--multirun", *arguments])


def _prepare(argument: str) -> str:
    flag, equals, folder = argument.partition("=")
    if equals and flag in ("--config-dir", "-cd"):  # No shell expands a ~ here.
        return f"{flag}={os.path.expanduser(folder)}"
    return os.path.expanduser(argument) if argument.startswith("~/") else prepare_override(argument)


def _overrides_together(arguments: list[str]) -> list[str]:
    """argparse takes no flag between two overrides."""
    is_override = ["=" in word and not word.startswith("-") for word in arguments]
    for index, word in enumerate(arguments[:-1]):
        is_override[index + 1] &= word not in ("--config-dir", "-cd")
    first = is_override.index(True) if any(is_override) else 0
    ordered = sorted(zip(is_override[first:], arguments[first:], strict=True), key=lambda pair: not pair[0])
    return [*arguments[:first], *(word for _, word in ordered)]


def main() -> int:
    register_schema()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors instead of printing them.
    try:
        _run_hydra([_prepare(argument) for argument in _overrides_together(sys.argv[1:])])
    except HYDRA_ERRORS as error:
        raise InputError(explain(error)) from error
    except SweepFailed as failure:
        print(failure, file=sys.stderr)
        return 1
    except BrokenProcessPool:
        print(
            "A worker died, perhaps out of memory. Finished jobs are kept; run the same command again.", file=sys.stderr
        )
        return 1
    return 0
