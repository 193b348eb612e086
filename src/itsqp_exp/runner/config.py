"""The typed config, and its translation into a Job. Nothing past this file sees a DictConfig."""

import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, DictConfig, OmegaConf

from itsqp_exp.engine.settings import Settings
from itsqp_exp.errors import InputError
from itsqp_exp.runner.arguments import conceal
from itsqp_exp.runner.job import Job, make_job
from itsqp_exp.runner.problem_sets import read_problem_set
from itsqp_exp.runner.targets import import_target


@dataclass
class Tracking:
    enabled: bool = MISSING
    uri: str | None = MISSING
    experiment: str = MISSING


@dataclass
class Config:
    """The types of the keys; conf/config.yaml has their defaults."""

    solver: Any = field(default_factory=dict)
    problems: Any = field(default_factory=dict)
    noise: float = MISSING
    noise_model: str = MISSING
    constraint_noise: float = MISSING
    beta: float | None = MISSING
    seed: int = MISSING
    iterations: int = MISSING
    sample_budget: int | None = MISSING
    early_stop: bool = MISSING
    scale: bool = MISSING
    finish: str = MISSING
    objective_factor: float = MISSING
    constraint_factor: float = MISSING
    variable_factor: float = MISSING
    trace: str = MISSING
    diagnostics: bool = MISSING
    error_bars: bool = MISSING
    estimate_batch: int = MISSING
    compiled: bool = MISSING
    study: str = MISSING
    tuned_on: str | None = MISSING
    tune_scale: bool = MISSING
    tuned_on_part: bool = MISSING
    output_dir: str = MISSING
    force: bool = MISSING
    report: bool = MISSING
    tracking: Tracking = field(default_factory=Tracking)


@dataclass(frozen=True)
class SweepOptions:
    """The keys that change no numbers. They are the same for all jobs of a sweep."""

    output_dir: Path
    force: bool
    report: bool
    tracking: Tracking


def config_folder() -> Path:
    """conf/, which a wheel carries inside the package and a checkout has at its top."""
    package = Path(__file__).parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


def register_schema() -> None:
    ConfigStore.instance().store("schema", Config)
    OmegaConf.register_new_resolver("expanduser", os.path.expanduser, replace=True)


def allow_local_imports(hydra: Any) -> None:
    """Let `_target_` name modules in the working folder, and in or beside a `--config-dir`."""
    folders = [Path(source.path) for source in hydra.runtime.config_sources if source.provider == "command-line"]
    for folder in (Path.cwd(), *folders, *(folder.parent for folder in folders)):
        if str(folder) not in sys.path:
            sys.path.append(str(folder))


def read_config(config: DictConfig, choices: Mapping[str, str]) -> tuple[Job, SweepOptions]:
    """`choices` has the names of the chosen config files, which name a solver or set that does not name itself."""
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    unknown = set(values) - {key.name for key in fields(Config)}
    if unknown:
        raise InputError(f"The key {min(unknown)} is unknown and would have no effect; see --help for the keys.")
    if not values["output_dir"].strip():
        raise InputError("output_dir is empty; give a folder, such as output_dir=outputs.")
    folder = Path(values["output_dir"]).expanduser().absolute()
    tracking = Tracking(**values["tracking"])
    tracking.uri = tracking.uri and conceal(tracking.uri)
    options = SweepOptions(folder, values["force"], values["report"], tracking)
    settings = Settings(**{key.name: values[key.name] for key in fields(Settings)})

    parameters = dict(values["solver"])
    name, target = str(parameters.pop("name", choices["solver"])), parameters.pop("_target_", None)
    import_target("solver._target_", target)
    if values["beta"] is not None:
        parameters["beta"] = values["beta"]
    problems = read_problem_set(values["problems"], choices["problems"])
    job = make_job(values["study"], name, target, parameters, problems, settings, values["compiled"])
    if values["tuned_on"]:
        from itsqp_exp.results.tuning import tuned_setting

        tuned, scale = tuned_setting(
            folder, values["tuned_on"], job.columns, values["tune_scale"], values["tuned_on_part"]
        )
        job = make_job(
            values["study"],
            name,
            target,
            parameters | tuned,
            problems,
            replace(settings, scale=scale),
            values["compiled"],
        )
    return job, options
