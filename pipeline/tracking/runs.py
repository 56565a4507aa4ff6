"""The runs of one training: the blend's, and under it each learner's, baseline's and trial's."""

from __future__ import annotations

import hashlib
import json
import logging
import re
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from cellgrade.models.grader import Grader, Manifest
from cellgrade.pipeline.graders.mlflow_store import keep_beside_store, new_artifact_location

_log = logging.getLogger(__name__)
#: The tag by which a run that was logged before is found again.
_DIGEST = "digest"
_PIPELINE = "all tasks"
_NOTE, _PARENT = "mlflow.note.content", "mlflow.parentRunId"
_TRAINING_MODE = "workflowType=machine_learning"
#: What the tables that the descriptions link to show, where a task has them.
_COLUMNS = ("mae_points", "mae_cycles", "auc", "coverage", "decided_share", "wrong_repurpose")


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:32]


def _labelled(name: str, origin: str) -> str:
    return f"{name} (simulated)" if origin == "simulated" else name


def _numbers(scores: dict[str, Any], prefix: str = "") -> dict[str, float]:
    return {prefix + k: v for k, v in scores.items() if isinstance(v, int | float)}


def experiment_for(client: Any, name: str, origin: str) -> str:
    """The id of the experiment, made or restored. Simulated runs have one of their own."""
    name = _labelled(name, origin)
    if found := client.get_experiment_by_name(name):
        if found.lifecycle_stage == "deleted":  # MLflow keeps its name taken
            client.restore_experiment(found.experiment_id)
            _log.warning("the MLflow experiment %s had been deleted, and is restored", name)
        keep_beside_store(found)
        return str(found.experiment_id)
    # Tells the UI that this is model training, not an application of language models.
    tags = {"mlflow.experimentKind": "custom_model_development"}
    return str(client.create_experiment(name, new_artifact_location(), tags))


def find_run(client: Any, experiment: str, key: str) -> Any | None:
    """The newest whole run whose digest starts with this."""
    wanted = f"tags.{_DIGEST} LIKE '{key}%' and attributes.status = 'FINISHED'"
    return next(iter(client.search_runs([experiment], wanted, max_results=1)), None)


def _next_number(client: Any, experiment: str, role: str) -> int:
    from mlflow.entities import ViewType

    return 1 + len(client.search_runs([experiment], f"tags.role = '{role}'", ViewType.ALL, 50_000))


def _open_run(
    client: Any,
    experiment: str,
    name: str,
    scores: dict[str, Any],
    params: dict[str, Any],
    tags: dict[str, str],
    started: float,
) -> Any:
    from mlflow.entities import Metric, Param

    at = int(1000 * started)
    run = client.create_run(experiment, at, tags, _labelled(name, tags["origin"]))
    client.log_batch(
        run.info.run_id,
        metrics=[Metric(key, value, at, 0) for key, value in _numbers(scores).items()],
        params=[Param(key, str(value)) for key, value in params.items()],
    )
    return run


def _dataset(manifest: Manifest) -> Any:
    from mlflow.entities import Dataset, DatasetInput, InputTag

    hashes = manifest.data_hashes
    table = f"data/features/{manifest.name}.parquet" if "features" in hashes else None
    dataset = Dataset(
        name=_labelled(manifest.name, manifest.origin),
        digest=(hashes.get("features") or digest(sorted(hashes.values())))[:8],
        source_type="local",
        source=json.dumps({"uri": table or next(iter(hashes), "")}),
        profile=json.dumps({"num_rows": manifest.metrics.get("tests")}),
    )
    return DatasetInput(dataset, [InputTag("mlflow.data.context", "training")])


@dataclass(frozen=True)
class _Training:
    """What the runs of one training share."""

    client: Any
    experiment: str
    manifest: Manifest
    number: int
    started: float

    def open_run(
        self,
        name: str,
        scores: dict[str, Any],
        params: dict[str, Any],
        tags: dict[str, str],
        started: float,
    ) -> str:
        shared = {"origin": self.manifest.origin, "training": str(self.number)}
        if "features" in self.manifest.data_hashes:
            shared["features_sha256"] = self.manifest.data_hashes["features"]
        name = f"{name} #{self.number}"
        run = _open_run(self.client, self.experiment, name, scores, params, shared | tags, started)
        self.client.log_inputs(run.info.run_id, [_dataset(self.manifest)])
        return str(run.info.run_id)

    def log_nested(
        self,
        name: str,
        scores: dict[str, Any],
        params: dict[str, Any],
        tags: dict[str, str],
        trials: Sequence[dict[str, Any]] = (),
    ) -> str:
        """Log a whole run, which lasted as long as these trials."""
        times = [at for trial in trials for at in trial.get("times") or ()] or [self.started]
        run = self.open_run(name, scores, params, tags, min(times))
        self.client.set_terminated(run, end_time=int(1000 * max(times)))
        return run


def log_runs(
    client: Any,
    experiment: str,
    grader: Grader,
    record: dict[str, Any],
    files: Iterable[Path],
    key: str = "",
) -> Any:
    """Log one training, and give the blend's run. What `record` has no times for takes no time."""
    manifest, searches = grader.manifest, record.get("trials", {})
    number = _next_number(client, experiment, "grader")
    started, ended = record.get("times") or (time.time(),) * 2
    training = _Training(client, experiment, manifest, number, started)

    params = {"threshold": manifest.threshold} | record.get("settings", {})
    params |= manifest.policy.model_dump()
    tags = {"role": "grader", _DIGEST: key, _NOTE: grader.card}
    tags |= {f"library.{name}": version for name, version in manifest.libraries.items()}
    run = training.open_run("blend", _blend_scores(manifest.metrics), params, tags, started)
    for name, scores in manifest.metrics.get("baselines", {}).items():
        tags = {_PARENT: run, "role": "baseline"}
        training.log_nested(name, scores or {}, {"threshold": manifest.threshold}, tags)
    weights = {member.name: member.weight for member in grader.estimator.members}
    for name in searches | manifest.metrics.get("learners", {}):
        _log_learner(training, run, name, weights.get(name, 0), searches.get(name, []))

    for file in files:
        client.log_artifact(run, str(file))
    client.log_text(run, grader.card, "card.md")
    client.log_dict(run, manifest.data_hashes, "data_hashes.json")
    client.set_terminated(run, end_time=int(1000 * ended))
    columns = [name for name in _COLUMNS if name in manifest.metrics]
    studies = {name: trials for name, trials in searches.items() if len(trials) > 1}
    tuned = {name: list(trials[0]["settings"]) for name, trials in studies.items()}
    _describe(client, experiment, number, columns, tuned)
    return client.get_run(run)


def _blend_scores(metrics: dict[str, Any]) -> dict[str, Any]:
    """The grader's figures, and those of each campaign if it has several."""
    scores = dict(metrics)
    if len(metrics.get("campaigns", ())) > 1:
        for block in ("campaigns", "unseen_campaigns"):
            for campaign, figures in metrics.get(block, {}).items():
                plain_name = re.sub(r"[^0-9A-Za-z]", "_", campaign)
                scores |= _numbers(figures, f"{block}/{plain_name}/")
    return scores


def _log_learner(
    training: _Training, blend: str, name: str, weight: float, trials: list[dict[str, Any]]
) -> None:
    """Log a learner under the blend's run, and under that its trials if it had several."""
    scores = training.manifest.metrics.get("learners", {}).get(name, {}) | {"weight": weight}
    params = {"threshold": training.manifest.threshold}
    if trials:
        best = min(trials, key=lambda trial: trial["loss"])
        scores["inner_loss"] = best["loss"]
        params |= best["settings"]
    run = training.log_nested(name, scores, params, {_PARENT: blend, "role": "learner"}, trials)
    if len(trials) > 1:
        tags = {_PARENT: run, "role": "trial", "learner": name}
        for place, trial in enumerate(trials, start=1):
            loss = {"inner_loss": trial["loss"]}
            training.log_nested(f"{name} trial {place}", loss, trial["settings"], tags, [trial])


def _describe(
    client: Any, experiment: str, number: int, metrics: list[str], tuned: dict[str, list[str]]
) -> None:
    """The UI shows no metric until it is asked to, so link to the tables most wanted.

    `tuned` names the settings that Optuna searched, by learner.
    """

    def table(name: str, search: str, order: str, columns: list[str]) -> str:
        view = {
            "searchFilter": search,
            "orderByKey": order,
            "orderByAsc": order.startswith("metrics"),
            "selectedColumns": columns,
        }
        client.set_experiment_tag(experiment, f"mlflow.sharedViewState.{name}", json.dumps(view))
        return f"#/experiments/{experiment}/runs?viewStateShareKey={name}&{_TRAINING_MODE}"

    shown, newest = [f"metrics.`{name}`" for name in metrics], "attributes.start_time"
    learners = table(
        "learners",
        f"tags.training = '{number}' and tags.role != 'trial'",
        shown[0] if shown else newest,
        [*shown, "metrics.`weight`"],
    )
    settings = ["params.`threshold`", "params.`trials`", "attributes.`Dataset`"]
    trainings = table("trainings", "tags.role = 'grader'", newest, shown + settings)
    links = [f"[the learners of #{number}]({learners})", f"[all blends]({trainings})"]
    loss = "metrics.`inner_loss`"
    for learner, names in tuned.items():
        search = f"tags.training = '{number}' and tags.learner = '{learner}'"
        columns = [loss, *(f"params.`{name}`" for name in names)]
        trials = table(f"trials-{learner}", search, loss, columns)
        links.append(f"[the trials of {learner}]({trials})")
    _note(client, experiment, f"{', '.join(links[:-1])} or {links[-1]}")


def _note(client: Any, experiment: str, links: str) -> None:
    """Set the experiment's description, unless the user has written one."""
    note = client.get_experiment(experiment).tags.get(_NOTE)
    if not note or note.startswith("Compare ["):
        client.set_experiment_tag(experiment, _NOTE, f"Compare {links}.")


def log_pipeline(client: Any, blends: dict[str, Any]) -> None:
    """One run with the headline figures of every task, from the blend's run of each."""
    for origin in ("real", "simulated"):
        runs = {task: run for task, run in blends.items() if run.data.tags["origin"] == origin}
        if not runs:
            continue
        experiment = experiment_for(client, _PIPELINE, origin)
        key = digest(sorted(run.info.run_id for run in runs.values()))
        if find_run(client, experiment, key):
            continue
        scores: dict[str, Any] = {}
        params: dict[str, Any] = {}
        for task, run in runs.items():
            scores |= {f"{task}/{name}": run.data.metrics.get(name) for name in _COLUMNS}
            params |= {f"{task}/{name}": value for name, value in run.data.params.items()}
        name = f"pipeline #{_next_number(client, experiment, 'pipeline')}"
        tags = {"origin": origin, "role": "pipeline", _DIGEST: key}
        ended, before = time.time(), client.search_runs([experiment], max_results=1)
        training_s = sum(run.info.end_time - run.info.start_time for run in runs.values()) / 1000
        run = _open_run(client, experiment, name, scores, params, tags, ended - training_s)
        datasets = [one for blend in runs.values() for one in blend.inputs.dataset_inputs]
        client.log_inputs(run.info.run_id, datasets)
        client.set_terminated(run.info.run_id, end_time=int(1000 * ended))
        if before:
            pair = quote(json.dumps([before[0].info.run_id, run.info.run_id]))
            link = f"#/compare-runs?runs={pair}&experiments={quote(json.dumps([experiment]))}"
            _note(client, experiment, f"[the last two runs]({link}&{_TRAINING_MODE})")
