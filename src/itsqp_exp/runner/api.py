"""`sweep`: the command line's sweeps, from Python."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from hydra.core.config_store import ConfigStore
from joblib.externals.loky import get_reusable_executor

from itsqp_exp.cli_support import show_messages
from itsqp_exp.errors import InputError
from itsqp_exp.problems.problem import Problem
from itsqp_exp.results.reading import load_jobs
from itsqp_exp.runner import hydra_internals, problem_sets
from itsqp_exp.runner.app import HYDRA_ERRORS, explain
from itsqp_exp.runner.arguments import conceal, prepare_override, quoted
from itsqp_exp.runner.config import config_folder, register_schema
from itsqp_exp.runner.job import describe_code
from itsqp_exp.runner.launch import run_many
from itsqp_exp.runner.targets import GIVEN
from itsqp_exp.solvers.method import Method
from itsqp_exp.solvers.registry import METHODS, make_method, method_class
from itsqp_exp.sources.imports import is_ours

log = logging.getLogger(__name__)
_ALIASES = {"experiment": "+experiment", "n_jobs": "hydra.launcher.n_jobs", "launcher": "hydra/launcher"}
_TEXT_KEYS = (
    "output_dir",
    "study",
    "tuned_on",
    "tracking.uri",
    "tracking.experiment",
    "problems.name",
    "problems.file",
)
_LIST_KEYS = ("problems.names", "problems.members")


def _is_many(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | Mapping | pd.DataFrame)


def _text(key: str, value: Any) -> str:
    """One value as the command line would have it."""
    value = value.item() if isinstance(value, np.generic) else value
    if _is_many(value):
        return f"[{','.join(quoted(item) if isinstance(item, str) else _text(key, item) for item in value)}]"
    if isinstance(value, str | Path):
        text = conceal(str(value)) if key == "tracking.uri" else str(value)
        return quoted(text) if key in (*_TEXT_KEYS, *_LIST_KEYS) or isinstance(value, Path) else text
    if not isinstance(value, int | float | None):
        raise InputError(f"{key} must be a number, text, True, False or a list of them, not {value!r:.60}.")
    return "null" if value is None else repr(value)


def _choice(group: str, node: dict[str, Any], target: str = "", given: Any = None) -> str:
    """The name of a new config of the group."""
    if target:
        label, count = node.get("name") or target.rpartition(".")[2], 1
        while GIVEN.setdefault(target + "_" * (count - 1), given) is not given:  # Another object of the same name.
            count += 1
        node = {**node, "_target_": target + "_" * (count - 1)} | ({"name": f"{label} #{count}"} if count > 1 else {})
    name = f"_given_{len(hydra_internals.stored_names(group))}"
    ConfigStore.instance().store(name, node, group)
    return name


def _solver(value: Any) -> str:
    if isinstance(value, str):
        return value
    method = value if isinstance(value, Method) else make_method(value)
    cls = type(method)
    parameters = {field.name: getattr(method, field.name) for field in fields(cls)}
    for key, parameter in parameters.items():
        if not isinstance(parameter, int | float | str | list | tuple | None):
            raise InputError(f"{cls.__name__}.{key} must be a number or text in a sweep; keep arrays in a global.")
    name = next((name for name in METHODS if is_ours(cls.__module__) and method_class(name) is cls), cls.__name__)
    return _choice("solver", {**parameters, "name": name}, f"{cls.__module__}.{cls.__qualname__}", cls)


def _problems(value: Any) -> list[str]:
    """The configs to sweep over. Problems, or their names, make one set together."""
    values = list(value["name"]) if isinstance(value, pd.DataFrame) else list(value) if _is_many(value) else [value]
    if not values:
        raise InputError("problems is empty; give at least one problem or set.")
    if all(isinstance(item, Problem) for item in values):
        label = problem_sets.label_of([problem.name for problem in values])
        return [_choice("problems", {"name": label}, f"given.{label}", partial(list, values))]
    if all(isinstance(item, str) and problem_sets.is_problem_name(item) for item in values):
        return [_choice("problems", {"names": values})]
    if not all(isinstance(item, str) or callable(item) for item in values):
        raise InputError("problems must be names of sets, functions that return Problems, or one list of problems.")
    names = [getattr(item, "__name__", "problems") for item in values]
    return [
        item if isinstance(item, str) else _choice("problems", {}, f"given.{name}", item)
        for item, name in zip(values, names, strict=True)
    ]


def _overrides(keys: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for name, value in keys.items():
        key = _ALIASES.get(prefix + name, prefix + name)
        if isinstance(value, Mapping):
            yield from _overrides(value, f"{key}.")
            continue
        if key == "problems":
            values = _problems(value)
        else:
            items = list(value) if _is_many(value) and key not in _LIST_KEYS else [value]
            values = [_solver(item) if key == "solver" else _text(key, item) for item in items]
        if not values:
            raise InputError(f"{key} is empty; give at least one value.")
        yield prepare_override(f"{key}={','.join(values)}")


@contextmanager
def _own_hydra() -> Iterator[None]:
    """Leaves Hydra as the caller's own application had it, and nothing of this sweep for the next one."""
    try:
        with hydra_internals.as_application(version_base="1.3"):
            register_schema()
            yield
    except HYDRA_ERRORS as error:
        raise InputError(explain(error)) from None
    finally:
        for group in ("solver", "problems"):
            hydra_internals.remove_stored(group, "_given_")
        GIVEN.clear()
        for function in (problem_sets.load, problem_sets.identify, problem_sets.first_with_limits, describe_code):
            function.cache_clear()
        get_reusable_executor(1, kill_workers=True).shutdown()  # Workers would keep this sweep's code.


def sweep(*, config_dir: str | Path | None = None, **keys: Any) -> pd.DataFrame:
    """Run a sweep as the command line does, and return the rows of its jobs, as `load_results` would.

    Keywords are the command line's keys, and a list is swept. Dotted keys go in a dict, as in
    `tracking={"enabled": False}` or `**{"solver.nu": [0.5, 1]}`. Besides names, `solver` takes subclasses and
    instances of `Method`, and `problems` takes Problems, a function that returns them, problem names, or rows of
    `list_problems`. `experiment`, `n_jobs` and `launcher` stand for `+experiment`, `hydra.launcher.n_jobs` and
    `hydra/launcher`.

    Raises InputError before anything runs. A solve that raises is shown, and has a row with the status `error`.
    """
    show_messages()
    folder = None if config_dir is None else Path(config_dir).expanduser().absolute()
    if folder is not None and not folder.is_dir():
        raise InputError(f"config_dir={config_dir} is not a folder.")
    with _own_hydra():
        context, config = hydra_internals.compose_sweep(config_folder(), folder, list(_overrides(keys)))
        sweeper, arguments = config.hydra.sweeper, list(config.hydra.overrides.task)
        done = run_many(context, config, sweeper.params or {}, sweeper.grids or [], arguments, sweeper.jobs_per_task)
    if done.failures:
        log.warning("%s", done.failures)
    return load_jobs(done.output_dir, done.job_ids)
