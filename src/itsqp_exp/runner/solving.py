"""Runs one job: solves its problems, shows failures as they happen, and writes its files."""

import importlib.metadata
import json
import logging
import platform
import time
import traceback
from dataclasses import asdict
from functools import cache, partial
from typing import Any

from tqdm import tqdm

from itsqp_exp import __version__
from itsqp_exp.criteria import Status, feasibility_target
from itsqp_exp.errors import InputError, Refusal, notify_once
from itsqp_exp.files import is_disk_full
from itsqp_exp.native import waiting
from itsqp_exp.problems.problem import Problem
from itsqp_exp.results.store import Store
from itsqp_exp.runner import problem_sets
from itsqp_exp.runner.job import Job, method_at
from itsqp_exp.runner.judging import judged
from itsqp_exp.runner.targets import GIVEN
from itsqp_exp.scoring.outcome import Outcome
from itsqp_exp.scoring.solve import solve
from itsqp_exp.solvers.method import Method
from itsqp_exp.solvers.registry import make_method
from itsqp_exp.sources.fingerprint import method_version
from itsqp_exp.sources.tracebacks import describe_error

log = logging.getLogger(__name__)
LONGEST_MESSAGE, LONGEST_TRACEBACK = 1_000, 10_000
# A job shows this many failures as they happen. A process shows each traceback once.
FAILURES_SHOWN = 3
_checked: set[tuple[str, str]] = set()


@cache
def _versions() -> dict[str, str]:
    packages = ("numpy", "scipy", "numba", "llvmlite", "casadi", "optiprofiler")
    found = {name: importlib.metadata.version(name) for name in packages}
    return {"itsqp_exp": __version__, "python": platform.python_version(), **found}


def _require_same_code(job: Job) -> None:
    """What was given to `sweep` travels with the job. What is imported here may differ from the launcher's."""
    version = job.target, job.columns["method_version"]
    if job.target not in GIVEN and version not in _checked:  # Once, since a step may append to a global list.
        if method_version(method_at(job.target)) != version[1]:
            raise InputError(
                f"{job.columns['solver']}, or a global that it reads, is not the same in each process. Do not edit it "
                "during a sweep, and seed any random data in its module."
            )
        _checked.add(version)
    if job.problems.target in GIVEN or problem_sets.identify(job.problems).version == job.columns["problems_version"]:
        return
    raise InputError(
        f"The problems of {job.problems.label} are not the same in each process. "
        "Seed any random data in them, and do not edit them during a sweep."
    )


def _solve_or_record(problem: Problem, method: Method, job: Job) -> tuple[dict[str, int], Outcome]:
    """The problem's sizes and the outcome.

    An exception costs this one solve, unless it is the disk's fault or a debugger's exit.
    """
    sizes = {"n": problem.n, "m": 0, "inequalities": 0, "bounds": 0}
    feasible = float(feasibility_target(job.settings.constraint_noise, job.settings.budget))
    failed = partial(Outcome, Status.ERROR.value, kkt_target=job.settings.target(), feasibility_target=feasible)
    try:
        sizes |= {"m": problem.m, **problem.limits.counts()}
        outcome = solve(problem, method, job.settings, job.compiled)
        return sizes, judged(problem, method, job.settings, outcome) if job.settings.error_bars else outcome
    except Refusal as refusal:
        return sizes, failed(refused=True, message=str(refusal)[:LONGEST_MESSAGE])
    except Exception as error:
        if is_disk_full(error):
            raise
        if type(error).__name__ == "BdbQuit":
            raise KeyboardInterrupt from None
        message, trace = describe_error(error)
        trace = trace or "".join(traceback.format_exception(error)).rstrip()
        return sizes, failed(message=message[:LONGEST_MESSAGE], traceback=trace[-LONGEST_TRACEBACK:])


def _config(job: Job) -> dict[str, Any]:
    problems = {"name": job.problems.label, "backend": job.problems.backend, "redundant": job.problems.redundant}
    problems |= {"_target_": job.problems.target, **json.loads(job.problems.arguments)}
    solver = {**job.parameters, "name": job.columns["solver"], "_target_": job.target}
    config = {"solver": solver, "beta": solver.pop("beta"), "problems": problems, "study": job.columns["study"]}
    return config | asdict(job.settings) | {"compiled": job.compiled}


def run_job(job: Job, store: Store, progress: bool = False) -> None:
    started, waited = time.time(), waiting.seconds()
    _require_same_code(job)
    method, rows, traces, failures = make_method(method_at(job.target), **job.parameters), [], {}, 0
    shows_bar = None if progress and job.compiled else True  # A bar would garble a debugger's prompt.
    for problem in tqdm(problem_sets.load(job.problems), unit="problem", leave=False, disable=shows_bar):
        sizes, outcome = _solve_or_record(problem, method, job)
        rows.append({"problem": problem.name, **sizes, **vars(outcome)})
        traces[problem.name] = outcome.trace
        if outcome.status == Status.ERROR and outcome.refused:
            notify_once(f"{job.columns['solver']} refuses {problem.name}: {outcome.message}")
        elif outcome.status == Status.ERROR and (failures := failures + 1) <= FAILURES_SHOWN:
            log.warning("%s failed in %s: %s", problem.name, job.name, outcome.message)
            notify_once(outcome.traceback.rpartition("\n")[0])  # Its last line has just been shown.
    metadata = {"name": job.name, "config": _config(job), "versions": _versions(), **job.provenance}
    store.write(
        job.columns, rows, traces, metadata | {"started": started, "preparing_seconds": waiting.seconds() - waited}
    )
