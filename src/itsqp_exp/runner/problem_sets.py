"""The `problems` config group: which problems a job solves, and what identifies them."""

import json
from collections import Counter
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from itsqp_exp.errors import InputError, suggest
from itsqp_exp.files import digest, source_digest
from itsqp_exp.parameters import checked
from itsqp_exp.problems.name_lists import read_names
from itsqp_exp.problems.problem import Problem, repeat_last_constraint
from itsqp_exp.problems.sets import BACKENDS, load_problem, select
from itsqp_exp.runner.targets import import_target
from itsqp_exp.sources.imports import reachable_files

_KEYS = ("name", "rule", "members", "names", "file", "redundant", "backend", "_target_")


@dataclass(frozen=True)
class ProblemSet:
    """Plain data, so that it can travel to a worker. With a `target`, `names` picks among its problems."""

    label: str
    names: tuple[str, ...]
    redundant: bool = False
    backend: str = "s2mpj"
    target: str | None = None
    arguments: str = "{}"  # The target's, as JSON.


class Identity(NamedTuple):
    id: str  # Which problems.
    version: str  # Their definitions.
    names: tuple[str, ...]
    variables: int


def _picked(config: dict[str, Any]) -> list[str] | None:
    """The names given by `problems.names` and `problems.file`."""
    names, file = config["names"], config["file"]
    if names is None and file is None:
        return None
    listed = [] if names is None else names if isinstance(names, list) else [names]
    if not listed and file is None:
        raise InputError("problems.names=[] is empty; list at least one problem, such as problems.names=[HS46].")
    return [str(name) for name in listed] + ([] if file is None else read_names(Path(str(file)).expanduser()))


def read_problem_set(config: dict[str, Any], choice: str) -> ProblemSet:
    target, redundant = config["_target_"], checked("problems.redundant", config["redundant"], bool)
    arguments = {key: value for key, value in config.items() if key not in _KEYS}
    if arguments and target is None:
        raise InputError(f"The key problems.{min(arguments)} is unknown. {suggest(min(arguments), _KEYS)}")
    if config["backend"] not in BACKENDS:
        raise InputError(
            f"problems.backend={config['backend']} is unknown. {suggest(str(config['backend']), BACKENDS)}"
        )
    label, picked = str(config["name"] or choice), _picked(config)
    if target is not None:
        if choice.startswith("cutest") and not config["name"]:
            label = str(target).rpartition(".")[2]
        label += f"({', '.join(picked)})" if picked else ""
        return ProblemSet(
            label, tuple(picked or ()), redundant, "python", str(target), json.dumps(arguments, sort_keys=True)
        )
    if picked is None and not (config["members"] or config["rule"]):
        raise InputError(
            f"problems={choice} selects nothing; give it a `rule`, `members`, `names`, `file` or `_target_`."
        )
    problems = ProblemSet(
        label, tuple(picked or config["members"] or select(config["rule"])), redundant, config["backend"]
    )
    if picked and not config["name"]:
        names = sorted(identify(problems).names)
        label = "+".join(names) if len(names) <= 3 else f"{names[0]}+{len(names) - 1} more"
        problems = ProblemSet(label, problems.names, redundant, problems.backend)
    if redundant and "redundant" not in label:
        problems = ProblemSet(f"{label} redundant", problems.names, redundant, problems.backend)
    return problems


def _from_target(problems: ProblemSet) -> list[Problem]:
    factory = import_target("problems._target_", problems.target)
    try:
        made = factory(**json.loads(problems.arguments))
    except InputError:
        raise
    except Exception as error:  # The user's code.
        raise InputError(f"problems._target_={problems.target} raised {type(error).__name__}: {error}") from error
    found = list(made) if isinstance(made, list | tuple) else [made]
    if not found or not all(isinstance(problem, Problem) for problem in found):
        raise InputError(f"problems._target_={problems.target} must return an itsqp_exp.Problem or a list of them.")
    name, count = Counter(problem.name for problem in found).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"problems._target_={problems.target} returns {count} problems named {name!r}; name them apart."
        )
    by_name = {problem.name.lower(): problem for problem in found}
    for name in problems.names:
        if name.lower() not in by_name:
            raise InputError(f"There is no problem {name!r} in this set. {suggest(name, [p.name for p in found])}")
    found = [by_name[name.lower()] for name in problems.names] or found
    return [repeat_last_constraint(problem) for problem in found] if problems.redundant else found


_load_one = lru_cache(maxsize=512)(load_problem)


@lru_cache(maxsize=8)
def load(problems: ProblemSet) -> tuple[Problem, ...]:
    """Each problem once, even if it is listed twice."""
    if problems.target:
        found = _from_target(problems)
    else:
        names = tqdm(problems.names, "Tracing problems", leave=False, disable=None, delay=2)
        found = [_load_one(name, problems.backend, problems.redundant) for name in names]
    return tuple({problem.name: problem for problem in found}.values())


def _values_at_start(problem: Problem) -> bytes:
    """Stands for the data that a user's problem may read. In single precision, to agree across machines."""
    try:
        problem.check()
        x = problem.x0.copy()
        gradient = problem.sample(x, np.random.default_rng(0)) if problem.sample else problem.gradient(x)  # type: ignore[misc]
        value = problem.objective(x) if problem.objective else 0.0
        with np.errstate(over="ignore"):
            random = problem.sample and not problem.replayable
            return (
                np.hstack([x, problem.constraints(x), value, 0.0 if random else gradient]).astype(np.float32).tobytes()
            )
    except InputError:
        raise
    except Exception:  # The solve will raise it again, and report it in an `error` row.
        return b""


@cache
def identify(problems: ProblemSet) -> Identity:
    """Loads every problem, so that a bad one is refused before any job starts."""
    found = sorted(load(problems), key=lambda problem: problem.name)
    definitions: list[object] = [problem.definition for problem in found]
    if problems.target:
        defined_in = getattr(import_target("problems._target_", problems.target), "__module__", "")
        files = reachable_files(problems.target.rpartition(".")[0], defined_in)
        definitions += [source_digest(*files or ()), *map(_values_at_start, found)]
    names = tuple(problem.name for problem in found)
    which = digest(names, problems.redundant, problems.backend, problems.target, problems.arguments)
    return Identity(which, digest(*definitions), names, sum(problem.n for problem in found))
