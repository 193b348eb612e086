"""Checks all jobs first, skips the finished ones, and gives the rest to the configured launcher."""

from typing import Any

from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig


class ResumingSweeper(Sweeper):
    def __init__(self, params: Any = None, grids: Any = None, jobs_per_task: int | None = None) -> None:
        self.params, self.grids, self.jobs_per_task = params or {}, grids or [], jobs_per_task

    def setup(self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig) -> None:
        self.context, self.master = hydra_context, config

    def sweep(self, arguments: list[str]) -> None:
        from itsqp_exp.runner.launch import run_many

        run_many(self.context, self.master, self.params, self.grids, arguments, self.jobs_per_task).check()
