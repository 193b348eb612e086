"""Hands a sweep's jobs to Hydra's launcher, several to a task, since a task costs more than a quick job."""

import logging
import math
import os
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from joblib import effective_n_jobs
from omegaconf import DictConfig, OmegaConf, read_write

from itsqp_exp.errors import InputError
from itsqp_exp.files import write_atomically
from itsqp_exp.parameters import Count, checked
from itsqp_exp.passwords import hide_passwords
from itsqp_exp.runner import grids
from itsqp_exp.runner.arguments import quoted
from itsqp_exp.runner.config import allow_local_imports, read_config
from itsqp_exp.runner.job import Job
from itsqp_exp.runner.sweep import Finished, SweepFailed, run_sweep
from itsqp_exp.runner.targets import GIVEN, pack_given
from itsqp_exp.runner.work import Work, run_task

log = logging.getLogger(__name__)
LOCAL_LAUNCHERS = ("JoblibLauncher", "BasicLauncher")
# A sweep is cut into at most about this many tasks for a cluster.
CLUSTER_TASKS = 100


def split(jobs: list[Job], workers: int, size: int | None) -> list[list[Job]]:
    """Tasks of `size` jobs; by default shrinking ones, so that all workers end together."""
    tasks, start = [], 0
    while start < len(jobs):
        length = size or math.ceil((len(jobs) - start) / (4 * workers))
        tasks.append(jobs[start : start + length])
        start += length
    return tasks


def is_local(launcher: DictConfig) -> bool:
    return str(launcher["_target_"]).endswith(LOCAL_LAUNCHERS)


def _save(path: Path, config: Any) -> None:
    write_atomically(path.expanduser(), hide_passwords(OmegaConf.to_yaml(config)).encode())


def run_single(config: DictConfig, hydra: Any) -> Finished:
    """A run without `-m`, in this process."""
    allow_local_imports(hydra)
    job, options = read_config(config, hydra.runtime.choices)
    for name, part in {"config": config, "hydra": {"hydra": hydra}, "overrides": hydra.overrides.task}.items():
        _save(Path(hydra.runtime.output_dir, ".hydra", f"{name}.yaml"), part)
    return run_sweep([job], options, lambda _: 1, Work(options, [], os.getpid()).run)


def _packed_given(local: bool) -> bytes | None:
    """None, with a notice, if what `sweep` was given cannot leave this process."""
    try:
        return pack_given() if GIVEN else b""
    except Exception as error:  # Pickling runs arbitrary code.
        reason = f"The method or problems cannot be sent to other processes ({type(error).__name__}: {error})"
        if not local:
            raise InputError(f"{reason}; name them by `_target_` in a config.") from error
        log.warning("%s, so the sweep runs on one core.", reason)
        return None


def run_many(
    context: HydraContext,
    config: DictConfig,
    shared: Mapping[str, Any],
    own_grids: Sequence[Mapping[str, Any]],
    arguments: list[str],
    jobs_per_task: int | None,
) -> Finished:
    """The body of the sweeper."""
    allow_local_imports(config.hydra)
    lines = list(grids.combinations(context.config_loader, shared, own_grids, arguments))
    jobs, options = grids.plan(context.config_loader, config, lines)
    size = checked("hydra.sweeper.jobs_per_task", jobs_per_task, Count | None)
    settings, local = config.hydra.launcher, is_local(config.hydra.launcher)
    given = _packed_given(local)
    config.tracking.uri = None  # Launchers pickle the config, and workers never track.

    def count_workers(pending: int) -> int:
        return min(pending, 1 if given is None else effective_n_jobs(settings.get("n_jobs", 1))) if local else 0

    def launch(pending: list[Job]) -> None:
        workers = count_workers(len(pending))
        if local and "n_jobs" in settings:
            with read_write(settings):
                settings.n_jobs = workers
        tasks = split(pending, workers, size if local else size or math.ceil(len(pending) / CLUSTER_TASKS))
        config.hydra.sweep.dir = os.path.expanduser(config.hydra.sweep.dir)
        _save(Path(config.hydra.sweep.dir) / "multirun.yaml", config)
        work = Work(options, sys.path, os.getpid() if local else None, given or b"")
        task_function = partial(run_task, work, tasks)
        launcher = Plugins.instance().instantiate_launcher(context, task_function, config)
        fixed = [f"hydra.sweep.dir={quoted(config.hydra.sweep.dir)}", "hydra.output_subdir=null", "tracking.uri=null"]
        overrides = [[f"+task={index}", *fixed] for index in range(len(tasks))]
        try:
            results = launcher.launch(overrides, initial_job_idx=0)
        except RuntimeError as failure:  # All of submitit's errors.
            if local:
                raise
            cause = " ".join(str(failure).split())[:300]
            raise SweepFailed(
                f"The cluster did not finish the sweep: {cause}\nIts logs are in {config.hydra.sweep.dir}. "
                "Finished jobs are kept; run the same command again."
            ) from failure
        for result in results:
            if error := result.return_value:
                raise error

    return run_sweep(jobs, options, count_workers, launch)
