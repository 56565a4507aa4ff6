"""Make MLflow agree with `artifacts/`, however the graders got there. Nothing is logged twice."""

from __future__ import annotations

import json
import logging
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from cellgrade.features.sets import feature_set
from cellgrade.models.grader import Grader, Manifest, read_manifest
from cellgrade.pipeline.graders import SHIPPED, grader_folders
from cellgrade.pipeline.graders.mlflow_store import check_reachable, connected
from cellgrade.pipeline.outputs.safe_writing import atomic_file
from cellgrade.pipeline.stages import ARTIFACTS, FITS, REPLACE_REAL, REPORTS, may_replace_real
from cellgrade.pipeline.stages.fingerprint import code_hashes
from cellgrade.readers.errors import InputError

_log = logging.getLogger(__name__)
#: How long each training took. No stage's output, as those are the same bytes on every run.
_TIMED = Path("data/times")


def set_times_aside(task: str, record: dict[str, Any], started: float) -> dict[str, Any]:
    """Keep a training's record for MLflow, and give it back without its times."""
    with atomic_file(_TIMED / f"{task}.json") as path:
        path.write_text(json.dumps(record | {"times": (started, time.time())}), encoding="utf-8")
    return _timeless(record)


def _timeless(part: Any) -> Any:
    if isinstance(part, dict):
        return {name: _timeless(value) for name, value in part.items() if name != "times"}
    return list(map(_timeless, part)) if isinstance(part, list) else part


def _record(task: str, manifest: Manifest) -> dict[str, Any]:
    """The record of the training that made this grader, with its times if it ran here."""
    record = {}
    with suppress(OSError, ValueError, InputError):
        if read_manifest(FITS / task).checksums == manifest.checksums:
            record = json.loads((FITS / task / "record.json").read_bytes())
            timed = json.loads((_TIMED / f"{task}.json").read_bytes())
            record = timed if _timeless(timed) == record else record
    return dict(record)


def _serving_code(kind: str) -> list[object]:
    """What shapes a logged model's answers, beside its grader."""
    rivals = grader_folders(SHIPPED) if kind == "pulse" else []
    code = code_hashes("cellgrade.pipeline.serving", feature_set.module(kind))
    return [code, *(read_manifest(folder).checksums for folder in rivals)]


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

    blends, held = {}, []
    codes = {
        kind: runs.digest(_serving_code(kind)) for kind in {m.kind for m in manifests.values()}
    }
    with connected("log the graders") as mlflow:
        client = mlflow.MlflowClient()
        for task, manifest in manifests.items():
            record, code = _record(task, manifest), codes[manifest.kind]
            key = runs.digest(manifest.model_dump())
            key += runs.digest(_timeless(record)) if record else ""
            experiment = runs.experiment_for(client, task, manifest.origin)
            run = runs.find_run(client, experiment, key)
            version = run and registry.find_version(client, task, run, code)
            if not version:
                try:
                    grader = Grader.load(ARTIFACTS / task)
                except InputError:
                    continue
                files = sorted((REPORTS / task).glob("*.*"))
                run = run or runs.log_runs(client, experiment, grader, record, files, key)
                version = registry.add_version(client, task, run, code, grader)
            blends[task] = run
            if not registry.set_champion(client, version, may_replace_real(task)):
                held.append(task)
        if whole:
            runs.log_pipeline(client, blends)
    if held:
        _log.warning(
            "the champion of %s stays a grader of real cells, though the one in %s is simulated. "
            "To replace it: %s=%s dvc repro",
            *(", ".join(held), ARTIFACTS, REPLACE_REAL, ",".join(held)),
        )
