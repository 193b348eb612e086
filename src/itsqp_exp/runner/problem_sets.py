"""The `problems` config group: which problems a job solves, and what identifies them."""

import contextlib
import inspect
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, lru_cache
from itertools import starmap
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from itsqp_exp.errors import InputError, suggest
from itsqp_exp.files import digest
from itsqp_exp.parameters import checked
from itsqp_exp.problems import catalogue
from itsqp_exp.problems.name_lists import read_names
from itsqp_exp.problems.problem import Problem, repeat_last_constraint
from itsqp_exp.problems.selection import Selection
from itsqp_exp.problems.sets import BACKENDS, load_problem, select_each
from itsqp_exp.runner.targets import GIVEN, import_target
from itsqp_exp.solvers.method import Method
from itsqp_exp.sources.fingerprint import fingerprint
from itsqp_exp.sources.problem_code import problem_code
from itsqp_exp.sources.tracebacks import describe_error

_KEYS = ("name", "rule", "members", "names", "file", "redundant", "backend", "_target_")
_SELECTORS = tuple(field.name for field in fields(Selection))  # With a `_target_`, they are arguments like any other.
NAMES_SHOWN = 3
LONGEST_ARGUMENT = 40


@dataclass(frozen=True)
class ProblemSet:
    """Plain data, so that it can travel to a worker. With a `target`, `names` picks among its problems."""

    label: str
    names: tuple[str, ...]
    redundant: bool = False
    backend: str = "s2mpj"
    target: str | None = None
    arguments: str = "{}"  # The target's, as JSON.
    details: str = ""  # What tells it from another set, if the user's own label does not.


class SetIdentity(NamedTuple):
    id: str  # Which problems.
    version: str  # Their definitions.
    names: tuple[str, ...]
    variables: int
    files: tuple[str, ...]  # The user's.


def _picked(config: dict[str, Any]) -> list[str] | None:
    """The names given by `problems.names` and `problems.file`."""
    names, file = config["names"], config["file"]
    if names is None and file is None:
        return None
    listed = [] if names is None else names if isinstance(names, list) else [names]
    if not listed and file is None:
        raise InputError("problems.names=[] is empty; list at least one problem, such as problems.names=[HS46].")
    return [str(name) for name in listed] + ([] if file is None else read_names(Path(str(file)).expanduser()))


def is_problem_name(text: str) -> bool:
    """Whether this names a CUTEst problem, however badly it gives the size."""
    try:
        catalogue.parse_name(text.partition(":")[0])
    except InputError:
        return False
    return True


def label_of(names: Sequence[str]) -> str:
    ordered = sorted(names)
    if len(ordered) <= NAMES_SHOWN:
        return "+".join(ordered)
    return f"{ordered[0]}+{len(ordered) - 1} more #{digest(ordered)[:4]}"


def _changed(target: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments that are not the function's defaults, in order."""
    factory, defaults = import_target("problems._target_", target), {}
    with contextlib.suppress(TypeError, ValueError):  # It has no signature.
        defaults = {key: parameter.default for key, parameter in inspect.signature(factory).parameters.items()}
    written = {key: json.dumps(default, default=repr) for key, default in defaults.items()}
    return {key: value for key, value in sorted(arguments.items()) if json.dumps(value) != written.get(key)}


def _assignment(key: str, value: Any) -> str:
    text = value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
    return f"{key}={text if len(text) <= LONGEST_ARGUMENT else '#' + digest(text)[:4]}"


def _own_set(config: dict[str, Any], choice: str, arguments: dict[str, Any]) -> ProblemSet:
    target, picked = str(config["_target_"]), _picked(config) or []
    label = str(config["name"] or (target.rpartition(".")[2] if choice.startswith(("cutest", "_given")) else choice))
    details = [*starmap(_assignment, _changed(target, arguments).items()), *["redundant"] * config["redundant"]]
    inside = [*picked, *([] if config["name"] else details)]
    return ProblemSet(
        label + (f"({', '.join(inside)})" if inside else ""),
        tuple(picked),
        config["redundant"],
        "python",
        target,
        json.dumps(arguments, sort_keys=True),
        " ".join(details) if config["name"] else "",
    )


def _cutest_set(config: dict[str, Any], choice: str) -> ProblemSet:
    picked, selection = _picked(config), Selection(**{key: config.get(key) for key in _SELECTORS})
    if picked is None and not (config["members"] or config["rule"]):
        raise InputError(
            f"problems={choice} selects nothing; give it a `rule`, `members`, `names`, `file` or `_target_`."
        )
    listed = picked or config["members"]
    names = selection.pick([listed] if listed else select_each(config["rule"]))
    if not names:
        raise InputError(f"No problem of this set has {selection}; itsqp_exp.list_problems() shows their sizes.")
    problems = ProblemSet("", names, config["redundant"], config["backend"])
    found = label_of(identify(problems).names) if picked else f"{choice} {selection}".strip()
    label = str(config["name"] or found)
    suffix = " redundant" * (problems.redundant and "redundant" not in label)
    details = [
        found * bool(config["name"] and (picked or str(selection))),
        "pycutest" * (problems.backend == "pycutest"),
    ]
    return replace(problems, label=label + suffix, details=" ".join(filter(None, details)))


def read_problem_set(config: dict[str, Any], choice: str) -> ProblemSet:
    checked("problems.redundant", config["redundant"], bool)
    if config["backend"] not in BACKENDS:
        raise InputError(
            f"problems.backend={config['backend']} is unknown. {suggest(str(config['backend']), BACKENDS)}"
        )
    arguments = {key: value for key, value in config.items() if key not in _KEYS}
    if config["_target_"] is not None:
        return _own_set(config, choice, arguments)
    if unknown := set(arguments) - set(_SELECTORS):
        raise InputError(f"The key problems.{min(unknown)} is unknown. {suggest(min(unknown), _KEYS + _SELECTORS)}")
    return _cutest_set(config, choice)


def _from_target(problems: ProblemSet) -> list[Problem]:
    factory = import_target("problems._target_", problems.target)
    try:
        made = factory(**json.loads(problems.arguments))
    except InputError:
        raise
    except Exception as error:  # The user's code.
        raise InputError(f"problems._target_={problems.target} raised " + "\n".join(describe_error(error))) from error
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


def _each_cutest(problems: ProblemSet) -> Iterator[Problem]:
    with tqdm(problems.names, "Tracing problems", leave=False, disable=None, delay=2) as names:
        yield from (_load_one(name, problems.backend, problems.redundant) for name in names)


@lru_cache(maxsize=8)
def load(problems: ProblemSet) -> tuple[Problem, ...]:
    """Each problem once, even if it is listed twice."""
    found = _from_target(problems) if problems.target else _each_cutest(problems)
    return tuple({problem.name: problem for problem in found}.values())


@cache
def first_with_limits(problems: ProblemSet) -> Problem | None:
    """The first problem with a bound or an inequality. Those after it are not traced."""
    for problem in load(problems) if problems.target else _each_cutest(problems):
        with contextlib.suppress(Exception):  # Counting constraints runs the user's code; see `_values_at_start`.
            if problem.has_limits:
                return problem
    return None


def _values_at_start(problem: Problem) -> bytes:
    """Stands for the bounds of a user's problem, and the data that it may read. Rounded, so that machines agree."""
    try:
        problem.check()
        x = problem.x0.copy()
        gradient = problem.sample(x, np.random.default_rng(0)) if problem.sample else problem.gradient(x)  # type: ignore[misc]
        value = problem.objective(x) if problem.objective else 0.0
        with np.errstate(over="ignore"):
            random = problem.sample and not problem.replayable
            c = problem.constraints(x)
            if problem.constraint_sample and problem.replayable:
                c = np.append(c, problem.constraint_sample(x, np.random.default_rng(0))[0])
            values = np.hstack([x, c, value, 0.0 if random else gradient])
            return values.astype(np.float32).tobytes() + problem.limits.as_bytes()
    except InputError:
        raise
    except Exception:  # The solve will raise it again, and report it in an `error` row.
        return b""


@cache
def identify(problems: ProblemSet) -> SetIdentity:
    """Loads every problem, so that a bad one is refused before any job starts."""
    found = sorted(load(problems), key=lambda problem: problem.name)
    definitions: list[object] = [problem.definition for problem in found]
    files: tuple[str, ...] = ()
    if problems.target in GIVEN:
        code = fingerprint(GIVEN[problems.target])
        definitions, files = [*definitions, code.digest, *map(_values_at_start, found)], code.files
    elif problems.target:
        module, _, name = problems.target.rpartition(".")
        defined_in = getattr(import_target("problems._target_", problems.target), "__module__", "")
        source, files = problem_code([module, defined_in], name, Method)
        definitions += [source, *map(_values_at_start, found)]
    names = tuple(problem.name for problem in found)
    # An argument spelt out at its default is the same choice of problems.
    arguments = json.dumps(_changed(problems.target, json.loads(problems.arguments))) if problems.target else "{}"
    which = digest(names, problems.redundant, problems.backend, problems.target, arguments)
    return SetIdentity(which, digest(*definitions), names, sum(problem.n for problem in found), files)
