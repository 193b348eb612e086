"""A second experiment, with one run for each setting, scored over all of its seeds.

MLflow's own grouping averages only the 100 runs that the page has loaded, which in a ranking are the luckiest seeds.
"""

from __future__ import annotations

import contextlib
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from itsqp_exp.results.store import read_job
from itsqp_exp.tracking import artifacts, content, views
from itsqp_exp.tracking.experiment import FINISHED, Experiment
from itsqp_exp.tracking.index import IndexedJob
from itsqp_exp.tracking.labels import Label

if TYPE_CHECKING:
    from mlflow.entities import Run

SUFFIX = " over seeds"
NOTE_TAG = "mlflow.note.content"
# MLflow cannot remove a metric, so only scores that stay finite as seeds are added.
_KEPT = ("share_", "log10_", content.RANKING)


class Summaries:
    """`shared` says that other output folders may have logged more seeds to the store."""

    def __init__(self, experiment: Experiment, jobs: Experiment, shared: bool) -> None:
        self.experiment, self.jobs, self.shared = experiment, jobs, shared
        views.save(experiment, [views.SEEDS])
        self._downloaded: dict[str, dict[str, Any]] = {}

    def _outcomes_elsewhere(self, setting: str, here: set[str]) -> list[dict[str, Any]]:
        runs = self.jobs.runs(content.SETTING_TAG, setting)
        run_ids = [runs[job_id][0].info.run_id for job_id in runs.keys() - here]
        for run_id in run_ids - self._downloaded.keys():
            # The file may not be uploaded yet, or be on another machine's disk. `seeds` then shows the lack.
            with tempfile.TemporaryDirectory() as folder, contextlib.suppress(Exception):
                path = Path(self.jobs.client.download_artifacts(run_id, artifacts.RESULTS, folder))
                self._downloaded[run_id] = content.outcomes(read_job(path).table)
        return [self._downloaded[run_id] for run_id in run_ids if run_id in self._downloaded]

    def _metrics(self, members: Sequence[IndexedJob]) -> dict[str, float]:
        first, parts = members[0], [member.outcomes for member in members]
        if self.shared:
            parts += self._outcomes_elsewhere(first.setting, {member.path.stem for member in members})
        pooled = {name: np.concatenate([part[name] for part in parts]) for name in content.OUTCOME_COLUMNS}
        values = {name: value for name, value in content.scores(pooled).items() if name.startswith(_KEPT)}
        values |= {key: float(first.columns[key]) for key in content.NUMERIC_KEYS if key != "seed"}
        values |= {"seeds": len(parts), "problems": len(first.outcomes["status"])}
        return {name: value for name, value in values.items() if np.isfinite(value)}

    def _create(self, first: IndexedJob, label: Label, now: int) -> Run:
        link = views.search_link(self.jobs.id, f"tags.`{content.SETTING_TAG}` = '{first.setting}'")
        note = f"Scored over all problems and seeds. [The run of each seed]({link}) has its curves."
        versions = {f"version.{key}": first.columns[f"{key}_version"] for key in ("method", "problems")}
        tags = label.tags | versions | {content.SETTING_TAG: first.setting, NOTE_TAG: note}
        return self.experiment.create_run(now, tags)

    def is_up_to_date(self, runs: list[Run], members: Sequence[IndexedJob], label: Label) -> bool:
        return (
            len(runs) == 1
            and runs[0].info.status == FINISHED
            and label.tags.items() <= runs[0].data.tags.items()
            and not self.shared  # Other seeds may have come, which only `update` looks for.
            and self._metrics(members).items() <= runs[0].data.metrics.items()
        )

    def update(self, members: Sequence[IndexedJob], label: Label) -> None:
        """`members` are the folder's jobs with one setting."""
        first, now = members[0], int(1000 * time.time())
        # By id, so that two machines that both made one agree on which to keep.
        runs = sorted(self.experiment.runs_of(first.setting), key=lambda run: run.info.run_id)
        run, *duplicates = runs or [self._create(first, label, now)]
        is_new = run.info.status != FINISHED
        parameters = content.parameters(read_job(first.path)) if is_new else {}
        parameters.pop("seed", None)
        values = self._metrics(members).items()
        points = [content.MetricValue(name, value) for name, value in values if run.data.metrics.get(name) != value]
        self.experiment.log(run, points, parameters, now)
        self.experiment.retag(run, label.tags, label.name)
        if is_new:
            self.experiment.client.set_terminated(run.info.run_id, FINISHED, now)
        for duplicate in duplicates:
            self.experiment.delete(duplicate)

    def keep_only(self, settings: set[str]) -> None:
        for setting, runs in self.experiment.runs_without_metrics().items():
            if setting and setting not in settings:
                for run in runs:
                    self.experiment.delete(run)
