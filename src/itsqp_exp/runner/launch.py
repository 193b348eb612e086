"""Hands a sweep's jobs to Hydra's launcher, several to a task, since a task costs more than a quick job."""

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
from itsqp_exp.runner import grids
from itsqp_exp.runner.config import allow_local_imports, read_config
from itsqp_exp.runner.job import Job
from itsqp_exp.runner.sweep import SweepFailed, Work, run_sweep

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


def _run_task(work: Work, tasks: list[list[Job]], config: DictConfig) -> Exception | None:
    """Returns an error that has a plain message, so that Hydra adds none of its own."""
    try:
        work.run(tasks[config.task])
    except (InputError, OSError) as error:
        return error
    return None


def run_single(config: DictConfig, hydra: Any) -> None:
    """A run without `-m`."""
    allow_local_imports(hydra)
    job, options = read_config(config, hydra.runtime.choices)

    def launch(jobs: list[Job]) -> int:
        Work(options, [], os.getpid()).run(jobs)
        return 1

    run_sweep([job], options, launch)


def run_many(
    context: HydraContext,
    config: DictConfig,
    shared: Mapping[str, Any],
    own_grids: Sequence[Mapping[str, Any]],
    arguments: list[str],
    jobs_per_task: int | None,
) -> None:
    """The body of the sweeper."""
    allow_local_imports(config.hydra)
    lines = list(grids.combinations(context.config_loader, shared, own_grids, arguments))
    jobs, options = grids.plan(context.config_loader, config, lines)
    size = checked("hydra.sweeper.jobs_per_task", jobs_per_task, Count | None)

    def launch(pending: list[Job]) -> int:
        settings = config.hydra.launcher
        is_local = "submitit" not in settings._target_
        workers = min(len(pending), effective_n_jobs(settings.get("n_jobs", 1))) if is_local else 0
        if "n_jobs" in settings:
            with read_write(settings):
                settings.n_jobs = workers
        tasks = split(pending, workers, size if is_local else size or math.ceil(len(pending) / CLUSTER_TASKS))
        write_atomically(Path(config.hydra.sweep.dir) / "multirun.yaml", OmegaConf.to_yaml(config).encode())
        task_function = partial(_run_task, Work(options, sys.path, os.getpid() if is_local else None), tasks)
        launcher = Plugins.instance().instantiate_launcher(context, task_function, config)
        overrides = [[*lines[0], f"+task={index}", "hydra.output_subdir=null"] for index in range(len(tasks))]
        try:
            results = launcher.launch(overrides, initial_job_idx=0)
        except RuntimeError as failure:  # All of submitit's errors.
            if is_local:
                raise
            cause = " ".join(str(failure).split())[:300]
            raise SweepFailed(
                f"The cluster did not finish the sweep: {cause}\nIts logs are in {config.hydra.sweep.dir}. "
                "Finished jobs are kept; run the same command again."
            ) from failure
        for result in results:
            if error := result.return_value:
                raise error
        return workers

    run_sweep(jobs, options, launch)
