"""A job: one method with one setting on a whole problem set."""

import json
from dataclasses import asdict, dataclass, fields
from functools import cache
from typing import Any

from itsqp_exp.engine.settings import Settings
from itsqp_exp.errors import InputError
from itsqp_exp.files import digest
from itsqp_exp.results.schema import TRACE_COLUMNS
from itsqp_exp.runner import problem_sets
from itsqp_exp.runner.problem_sets import ProblemSet
from itsqp_exp.runner.targets import import_target
from itsqp_exp.solvers.method import Method, takes_limits
from itsqp_exp.solvers.registry import make_method, takers_of_limits
from itsqp_exp.sources.fingerprint import fingerprint, method_version
from itsqp_exp.sources.imports import PACKAGE, is_ours
from itsqp_exp.sources.provenance import commit_of, texts

MAX_TRACE_NUMBERS = 50_000_000


@dataclass(frozen=True)
class Job:
    """Plain data. `columns` holds the results' JOB_COLUMNS, the job's id among them."""

    target: str
    parameters: dict[str, Any]
    problems: ProblemSet
    settings: Settings
    columns: dict[str, Any]
    compiled: bool
    provenance: dict[str, Any]  # The metadata's `sources` and `git`.

    @property
    def id(self) -> str:
        return str(self.columns["job_id"])

    @property
    def name(self) -> str:
        """As in `itsqp noise=0.01 beta=0.001 seed=0 cutest`, with whatever else is not the default.

        A user's method has its version, as in `heavy_ball@1a2b3c`.
        """
        columns = self.columns
        values = asdict(self.settings) | {"compiled": self.compiled, "study": columns["study"]}
        usual = asdict(Settings()) | {"compiled": True, "study": "default"}
        unusual = {key: f"{key}={value}" for key, value in values.items() if value != usual[key]}
        early = {key: unusual.pop(key, "") for key in ("noise", "seed", "finish", "study")}  # Tables cut a name's end.
        words = [
            columns["solver"] + ("" if is_ours(self.target) else f"@{columns['method_version'][:6]}"),
            *(f"{key}={value}" for key, value in json.loads(columns["solver_options"]).items()),
            early["finish"],
            f"noise={columns['noise']:.10g} beta={columns['beta']:.10g} seed={columns['seed']}",
            columns["problem_set"],
            self.problems.details,
            early["study"],
            *unusual.values(),
        ]
        return " ".join(filter(None, words))


def method_at(target: str) -> type[Method]:
    cls = import_target("solver._target_", target)
    if not (isinstance(cls, type) and issubclass(cls, Method) and cls.step is not Method.step):
        raise InputError(f"solver._target_={target} must be a subclass of itsqp_exp.Method with a `step`.")
    return cls


def _require_takes(solver: str, cls: type[Method], problems: ProblemSet) -> None:
    if takes_limits(cls) or (problem := problem_sets.first_with_limits(problems)) is None:
        return
    kinds = " and ".join(kind for kind, count in problem.limits.counts().items() if count)
    able = ", ".join(takers_of_limits())
    own = f" If its step respects them, set `takes_limits = True` in {cls.__name__}." * (not is_ours(cls.__module__))
    raise InputError(
        f"solver={solver} takes no bounds or inequalities, and {problem.name} has {kinds}. Pick one of {able}.{own}"
    )


@cache
def describe_code(target: str, problem_files: tuple[str, ...]) -> tuple[str, dict[str, Any]]:
    """The method's version and the job's provenance, as they are when a sweep is planned."""
    cls = method_at(target)
    own = {"method": fingerprint(cls).files, "problems": problem_files}
    commits = {part: commit_of(*paths) for part, paths in {"itsqp_exp": (str(PACKAGE),), **own}.items()}
    sources = texts(dict.fromkeys(file for files in own.values() for file in files))
    return method_version(cls), {"sources": sources, "git": {part: found for part, found in commits.items() if found}}


def make_job(
    study: str,
    solver: str,
    target: str,
    parameters: dict[str, Any],
    problems: ProblemSet,
    settings: Settings,
    compiled: bool = True,
) -> Job:
    """Check everything, and give the job an id that covers all that changes its numbers."""
    cls = method_at(target)
    parameters = asdict(make_method(cls, **parameters))
    _require_takes(solver, cls, problems)
    identity = problem_sets.identify(problems)
    rows = settings.budget + 1 if settings.trace == "all" else settings.marks().size
    if rows * (identity.variables + len(TRACE_COLUMNS) * len(identity.names)) > MAX_TRACE_NUMBERS:
        raise InputError(
            f"trace={settings.trace} would keep more than {MAX_TRACE_NUMBERS:,} numbers in a job, which is the limit. "
            "Pick fewer problems with problems.names=[...], or fewer iterations."
        )
    if settings.estimate_batch < 2:
        raise InputError(f"estimate_batch={settings.estimate_batch} must be at least 2.")
    version, provenance = describe_code(target, identity.files)
    defaults = {field.name: field.default for field in fields(cls)}
    options = {key: value for key, value in sorted(parameters.items()) if key != "beta" and value != defaults[key]}
    columns = asdict(settings) | {
        "study": study,
        "solver": solver,
        "solver_options": json.dumps(options),
        "beta": parameters["beta"],
        "problem_set": problems.label,
        "backend": problems.backend,
        "budget": settings.budget,
        "budget_unit": "samples" if settings.sample_budget else "iterations",
        "method_version": version,
        "problems_id": identity.id,
        "problems_version": identity.version,
    }
    del columns["iterations"], columns["sample_budget"]
    columns |= {"noise": abs(settings.noise), "constraint_noise": abs(settings.constraint_noise)}  # -0.0 is 0.0.
    columns["job_id"] = digest(json.dumps([columns, parameters, compiled], sort_keys=True))
    return Job(target, parameters, problems, settings, columns, compiled, provenance)
