"""Make MLflow agree with `artifacts/`, however the graders got there. Nothing is logged twice."""

from __future__ import annotations

import json
import logging
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from cellgrade.features.sets import feature_set
from cellgrade.models.grader import Grader, Manifest, read_manifest
from cellgrade.pipeline.graders.mlflow_store import check_reachable, connected
from cellgrade.pipeline.stages import ARTIFACTS, FITS, REPLACE_REAL, REPORTS, may_replace_real
from cellgrade.pipeline.stages.fingerprint import check_as_planned, fingerprint
from cellgrade.pipeline.stages.times import with_times, without_times
from cellgrade.readers.errors import InputError

_log = logging.getLogger(__name__)
#: DVC runs queued and `--temp` experiments in copies of the project under this folder.
_EXPERIMENT_COPIES = "/.dvc/tmp/exps/"


def register(tasks: list[str], whole: bool = False) -> None:
    """Log each task's grader unless it is there, and make it the champion.

    whole: these are all the tasks, at the end of a run of the pipeline.
    """
    check_reachable()  # before the training, too
    manifests = {}
    for task in tasks:
        with suppress(InputError):  # not made yet, or damaged: DVC makes it next
            manifests[task] = read_manifest(ARTIFACTS / task)
    if not manifests:
        return
    from cellgrade.pipeline.tracking import registry, runs

    # A copy's graders are not those in the project's own `artifacts/`, which are the champions.
    in_a_copy = _EXPERIMENT_COPIES in Path.cwd().as_posix()
    blends, held = {}, []
    with connected("log the graders") as mlflow:
        client = mlflow.MlflowClient()
        for task, manifest in manifests.items():
            try:
                blends[task], version = _logged(client, task, manifest)
            except InputError:  # its weights are damaged
                continue
            if not in_a_copy and not registry.set_champion(client, version, may_replace_real(task)):
                held.append(task)
        if whole:
            runs.log_pipeline(client, blends)
    if held:
        _log.warning(
            f"the champion of {', '.join(held)} stays a grader of real cells, though the one in "
            f"{ARTIFACTS} is simulated. To replace it: {REPLACE_REAL}={','.join(held)} dvc repro"
        )


def _logged(client: Any, task: str, manifest: Manifest) -> tuple[Any, Any]:
    """The grader's run and its version in the registry. Each is made unless it is found."""
    from cellgrade.pipeline.tracking import registry, runs

    record, serving = _record(task, manifest), _serving_code(manifest.kind)
    code, key = runs.digest(serving), runs.digest(manifest.model_dump())
    if record:
        key += runs.digest(without_times(record))
    experiment = runs.experiment_for(client, task, manifest.origin)
    run = runs.find_run(client, experiment, key)
    if run and (version := registry.find_version(client, task, run, code)):
        return run, version
    grader = Grader.load(ARTIFACTS / task)
    if not run:
        files = sorted((REPORTS / task).glob("*.*"))
        run = runs.log_runs(client, experiment, grader, record, files, key)
    model = registry.log_model(client, run, grader)
    check_as_planned(serving)  # the model must carry the code that its version names
    return run, registry.add_version(client, task, model, manifest.origin, code)


def _record(task: str, manifest: Manifest) -> dict[str, Any]:
    """The record of the training that made this grader; empty if `data/fits/` has another's."""
    with suppress(OSError, ValueError, InputError):
        if read_manifest(FITS / task).checksums == manifest.checksums:
            return with_times(task, json.loads((FITS / task / "record.json").read_bytes()))
    return {}


@cache
def _serving_code(kind: str) -> dict[str, dict[str, str]]:
    """What shapes a logged model's answers, beside its grader. The shipped graders are in it."""
    return {"code": fingerprint("cellgrade.pipeline.serving", feature_set.module(kind))["code"]}
