"""One MLflow experiment: finds its runs by a tag, and writes to them only what differs."""

from __future__ import annotations

import contextlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from itsqp_exp.tracking.content import MetricValue
from itsqp_exp.tracking.labels import NAME_TAG
from itsqp_exp.tracking.mlflow_internals import DirectSql

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

PAGE_SIZE = 1000
RUN_NAME_TAG = "mlflow.runName"
# Without this tag the UI opens on a view that hides the runs.
KIND = {"mlflow.experimentKind": "custom_model_development"}
FINISHED, FAILED, KILLED, RUNNING = "FINISHED", "FAILED", "KILLED", "RUNNING"


class Experiment:
    """Created or restored on opening. `key` is the tag that says what each of its runs stands for."""

    def __init__(
        self, client: MlflowClient, name: str, artifacts: str | None, key: str, direct_sql: DirectSql | None
    ) -> None:
        from mlflow.exceptions import MlflowException

        self.client, self.key, self.direct_sql = client, key, direct_sql
        if (found := client.get_experiment_by_name(name)) is None:
            try:
                client.create_experiment(name, artifacts, KIND)
            except MlflowException:
                if client.get_experiment_by_name(name) is None:  # Else another machine got there first.
                    raise
            found = client.get_experiment_by_name(name)
        if found.lifecycle_stage != "active":
            client.restore_experiment(found.experiment_id)
        self.id: str = found.experiment_id
        self.tags: dict[str, str] = dict(found.tags)

    def set_tag(self, key: str, value: str) -> None:
        self.client.set_experiment_tag(self.id, key, value)
        self.tags[key] = value

    def runs(self, tag: str | None = None, value: str = "") -> dict[str, list[Run]]:
        """All active runs, or those whose `tag` has this value, by their key."""
        # Only digests and words go into a filter, so nothing needs quoting.
        condition = f"tags.`{tag}` = '{value}'" if tag and value.isalnum() else ""
        by_key: dict[str, list[Run]] = defaultdict(list)
        token = None
        while True:
            page = self.client.search_runs([self.id], condition, max_results=PAGE_SIZE, page_token=token)
            for run in page:
                if tag is None or run.data.tags.get(tag) == value:
                    by_key[run.data.tags.get(self.key, "")].append(run)
            if not (token := page.token):
                return by_key

    def runs_without_metrics(self) -> dict[str, list[Run]]:
        """As `runs`, for a caller that needs no metrics and no parameters."""
        if not self.direct_sql:
            return self.runs()
        by_key: dict[str, list[Run]] = defaultdict(list)
        for run in self.direct_sql.runs_without_metrics(self.id):
            by_key[run.data.tags.get(self.key, "")].append(run)
        return by_key

    def runs_of(self, key: str) -> list[Run]:
        return self.runs(self.key, key)[key]

    def create_run(self, started: int, tags: Mapping[str, str]) -> Run:
        return self.client.create_run(self.id, started, dict(tags), tags[NAME_TAG])

    def log(self, run: Run, points: Sequence[MetricValue], parameters: Mapping[str, str], time: int) -> None:
        """Parameters that the run has already are left alone, since MLflow lets none change."""
        from mlflow.entities import Metric, Param

        new = {key: value for key, value in parameters.items() if key not in run.data.params}
        if not (points or new):
            return
        if self.direct_sql:
            self.direct_sql.log(run.info.run_id, points, new, time)
        else:
            metrics = [Metric(point.name, point.value, time, point.step) for point in points]
            self.client.log_batch(run.info.run_id, metrics, [Param(*pair) for pair in new.items()], synchronous=True)

    def retag(self, run: Run, tags: Mapping[str, str], first_name: str) -> None:
        """Also renames the run after NAME_TAG, unless a person has. `first_name` is for runs without that tag."""
        from mlflow.entities import RunTag

        changed = {key: value for key, value in tags.items() if run.data.tags.get(key) != value}
        if NAME_TAG in changed and run.info.run_name == run.data.tags.get(NAME_TAG, first_name):
            changed = {RUN_NAME_TAG: changed[NAME_TAG], **changed}
        if changed:
            self.client.log_batch(run.info.run_id, tags=[RunTag(*pair) for pair in changed.items()], synchronous=True)

    def abandon(self, run: Run) -> None:
        """Keep a run that could not be completed from looking as if it were still going."""
        if run.info.status == RUNNING:
            with contextlib.suppress(Exception):  # The error that stopped the run is the one to report.
                self.client.set_terminated(run.info.run_id, KILLED)

    def delete(self, run: Run) -> None:
        self.abandon(run)
        self.client.delete_run(run.info.run_id)
