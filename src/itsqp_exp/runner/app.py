"""The Hydra application, and plain words for Hydra's errors."""

import os
import re
import sys
from dataclasses import fields
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from joblib.externals.loky import BrokenProcessPool
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException, ValidationError
from yaml import YAMLError

from itsqp_exp.errors import InputError, suggest
from itsqp_exp.runner.config import Config, config_folder, register_schema
from itsqp_exp.runner.launch import run_single
from itsqp_exp.runner.sweep import SweepFailed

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


def main() -> int:
    single: list[tuple[DictConfig, Any]] = []

    def task(config: DictConfig) -> None:
        # Run afterwards: Hydra would print a line of its own above each error. A sweep never gets here.
        single.append((config, HydraConfig.get()))

    register_schema()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors instead of printing them.
    try:
        hydra.main(str(config_folder()), "config", version_base="1.3")(task)()
        for config, hydra_config in single:
            run_single(config, hydra_config)
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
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
