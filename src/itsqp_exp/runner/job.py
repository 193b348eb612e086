"""A job: one method with one setting on a whole problem set."""

import errno
import importlib.metadata
import json
import platform
import time
from dataclasses import asdict, dataclass, fields
from functools import cache
from typing import Any

from tqdm import tqdm

from itsqp_exp import __version__
from itsqp_exp.engine.settings import Settings
from itsqp_exp.errors import InputError
from itsqp_exp.files import digest
from itsqp_exp.problems.problem import Problem
from itsqp_exp.results.schema import TRACE_COLUMNS
from itsqp_exp.results.store import Store
from itsqp_exp.runner import problem_sets
from itsqp_exp.runner.problem_sets import ProblemSet
from itsqp_exp.runner.targets import import_target
from itsqp_exp.scoring.outcome import Outcome
from itsqp_exp.scoring.solve import solve
from itsqp_exp.solvers.method import Method
from itsqp_exp.solvers.registry import make_method
from itsqp_exp.sources.fingerprint import method_version

MAX_TRACE_NUMBERS = 50_000_000


@dataclass(frozen=True)
class Job:
    """Plain data. `columns` holds the results' JOB_COLUMNS, the job's id among them."""

    target: str
    parameters: dict[str, Any]
    problems: ProblemSet
    settings: Settings
    columns: dict[str, Any]

    @property
    def id(self) -> str:
        return str(self.columns["job_id"])

    @property
    def name(self) -> str:
        """As in `itsqp noise=0.01 beta=0.001 seed=0 cutest`, with whatever else is not the default."""
        columns, default = self.columns, Settings()
        options = "".join(f" {key}={value}" for key, value in json.loads(columns["solver_options"]).items())
        others = "".join(
            f" {key}={value}"
            for key, value in asdict(self.settings).items()
            if key not in ("noise", "seed") and value != getattr(default, key)
        )
        basics = f"noise={columns['noise']:g} beta={columns['beta']:g} seed={columns['seed']}"
        return f"{columns['solver']}{options} {basics} {columns['problem_set']}{others}"


def _method_class(target: str) -> type[Method]:
    cls = import_target("solver._target_", target)
    if not (isinstance(cls, type) and issubclass(cls, Method) and cls.step is not Method.step):
        raise InputError(f"solver._target_={target} must be a subclass of itsqp_exp.Method with a `step`.")
    return cls


def make_job(
    study: str, solver: str, target: str, parameters: dict[str, Any], problems: ProblemSet, settings: Settings
) -> Job:
    """Check everything, and give the job an id that covers all that changes its numbers."""
    cls = _method_class(target)
    parameters = asdict(make_method(cls, **parameters))
    identity = problem_sets.identify(problems)
    rows = settings.budget + 1 if settings.trace == "all" else settings.marks().size
    if rows * (identity.variables + len(TRACE_COLUMNS) * len(identity.names)) > MAX_TRACE_NUMBERS:
        raise InputError(
            f"trace={settings.trace} would keep more than {MAX_TRACE_NUMBERS:,} numbers in a job, which is the limit. "
            "Pick fewer problems with problems.names=[...], or fewer iterations."
        )
    if settings.estimate_batch < 2:
        raise InputError(f"estimate_batch={settings.estimate_batch} must be at least 2.")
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
        "method_version": method_version(cls),
        "problems_id": identity.id,
        "problems_version": identity.version,
    }
    del columns["iterations"], columns["sample_budget"]
    columns["noise"] = abs(settings.noise)  # -0.0 is 0.0.
    columns["job_id"] = digest(json.dumps([columns, parameters], sort_keys=True))
    return Job(target, parameters, problems, settings, columns)


@cache
def _versions() -> dict[str, str]:
    packages = ("numpy", "scipy", "numba", "llvmlite", "casadi", "optiprofiler")
    found = {name: importlib.metadata.version(name) for name in packages}
    return {"itsqp_exp": __version__, "python": platform.python_version(), **found}


def _solve_or_record(problem: Problem, method: Method, settings: Settings) -> tuple[int, Outcome]:
    """m and the outcome. An exception costs this one solve, unless it is the disk's fault."""
    m = 0
    try:
        m = problem.m
        return m, solve(problem, method, settings)
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        return m, Outcome("error", kkt_target=settings.target(), message=f"{type(error).__name__}: {error}"[:1000])


def run_job(job: Job, store: Store, progress: bool = False) -> None:
    """Solve every problem and write the result files."""
    started, cls = time.time(), _method_class(job.target)
    if method_version(cls) != job.columns["method_version"]:
        raise InputError(f"The source of {job.columns['solver']} changed during the sweep; run the sweep again.")
    if problem_sets.identify(job.problems).version != job.columns["problems_version"]:
        raise InputError(
            f"The problems of {job.problems.label} are not the same in each process. "
            "Seed any random data in them, and do not edit them during a sweep."
        )
    method, rows, traces = make_method(cls, **job.parameters), [], {}
    for problem in tqdm(
        problem_sets.load(job.problems), unit="problem", leave=False, disable=None if progress else True
    ):
        m, outcome = _solve_or_record(problem, method, job.settings)
        rows.append({"problem": problem.name, "n": problem.n, "m": m, **vars(outcome)})
        traces[problem.name] = outcome.trace
    problems = {"name": job.problems.label, "backend": job.problems.backend, "redundant": job.problems.redundant}
    problems |= {"_target_": job.problems.target, **json.loads(job.problems.arguments)}
    solver = {**job.parameters, "name": job.columns["solver"], "_target_": job.target}
    config = {"solver": solver, "beta": solver.pop("beta"), "problems": problems, "study": job.columns["study"]}
    metadata = {"name": job.name, "config": config | asdict(job.settings), "versions": _versions(), "started": started}
    store.write(job.columns, rows, traces, metadata)
