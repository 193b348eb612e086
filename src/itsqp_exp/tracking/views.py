"""Saved views of the table of runs, which MLflow keeps as tags of the experiment, and links to them."""

import json
import time
from collections.abc import Iterable, Mapping
from typing import NamedTuple
from urllib.parse import quote

from itsqp_exp.tracking.content import RANKING
from itsqp_exp.tracking.experiment import Experiment
from itsqp_exp.tracking.labels import SUPERSEDED_TAG

VIEW_TAG = "mlflow.sharedViewState."
NOISE_KEY = "itsqp-noise-"
CURRENT = f"tags.{SUPERSEDED_TAG} = 'false'"
# Tuning's hundreds of settings, on one seed each, would win by luck.
REPORTED = f"{CURRENT} and params.study != 'tuning'"
# Every run has it, and a failed solve counts against it.
RANKED_BY = f"metrics.`{RANKING}`"
# MLflow lets an experiment have 40 views, and the user needs some.
MAX_NOISE_VIEWS = 12
# The table's own ids for the two columns that cannot be hidden.
NAME_COLUMN, DATE_COLUMN = "attributes.`Run Name`", "runDateAndNestInfo"
# Widths in pixels, in the order shown. The name holds the job's keys, so the scores come first.
_SCORES = {
    "share_solved": 135,
    "log10_final_kkt_median": 185,
    "log10_final_infeasibility_median": 245,
    "share_failed": 115,
    "log10_best_kkt_median": 185,
    "log10_best_infeasibility_median": 245,
    "share_feasible": 130,
    "share_refused": 130,
}
_KEYS = {"noise": 80, "beta": 80}
_PARAMETERS = {"solver": 110, "finish": 90, "study": 110, "problems": 130}
_NAME_WIDTH = 490
_DATE_WIDTH = 44  # Only the icon of the status.


class View(NamedTuple):
    key: str
    name: str
    metrics: Mapping[str, int]
    condition: str = CURRENT


RUNS = View("itsqp", "Current runs, best first", _SCORES | _KEYS | {"seed": 80})
SEEDS = View("itsqp-seeds", "Over seeds, best first", {"seeds": 70} | _SCORES | _KEYS, REPORTED)


def at_noise(levels: Iterable[float], experiment: Experiment) -> list[View]:
    """A view for each noise level, while there is room."""
    room = MAX_NOISE_VIEWS - sum(key.startswith(VIEW_TAG + NOISE_KEY) for key in experiment.tags)
    found = []
    for noise in sorted(levels, reverse=True):
        key = NOISE_KEY + repr(noise).replace("+", "")
        is_new = VIEW_TAG + key not in experiment.tags
        if not is_new or room > 0:
            found.append(View(key, f"Noise {noise:g}", SEEDS.metrics, f"metrics.noise = {noise!r} and {REPORTED}"))
            room -= is_new
    return found


def _state(view: View) -> str:
    columns = {f"metrics.`{name}`": width for name, width in view.metrics.items()}
    columns |= {f"params.`{name}`": width for name, width in _PARAMETERS.items()}
    widths = {DATE_COLUMN: _DATE_WIDTH, NAME_COLUMN: _NAME_WIDTH} | columns
    order = {"searchFilter": view.condition, "orderByKey": RANKED_BY, "orderByAsc": False}
    return json.dumps(order | {"selectedColumns": list(columns), "columnOrder": list(widths), "columnWidths": widths})


def _is_settled(saved: str | None, state: str) -> bool:
    """Whether the saved view is this one already, or one that a person has changed."""
    try:
        found = json.loads(saved or "")
        return bool(found["state"] == state or found["updatedAt"] != found["createdAt"])
    except (ValueError, KeyError, TypeError):
        return False


def save(experiment: Experiment, views: Iterable[View]) -> None:
    for view in views:
        state, now = _state(view), int(1000 * time.time())
        if not _is_settled(experiment.tags.get(VIEW_TAG + view.key), state):
            saved = {"name": view.name, "createdAt": now, "updatedAt": now, "state": state}
            experiment.set_tag(VIEW_TAG + view.key, json.dumps(saved))


def _table(experiment_id: str) -> str:
    return f"#/experiments/{experiment_id}/runs?workflowType=machine_learning"


def runs_link(server: str, experiment_id: str, view: View = RUNS) -> str:
    return f"{server.rstrip('/')}/{_table(experiment_id)}&viewStateShareKey={view.key}"


def search_link(experiment_id: str, condition: str) -> str:
    """A link within the UI, which holds wherever that is served."""
    return f"{_table(experiment_id)}&searchFilter={quote(condition, safe='')}"
