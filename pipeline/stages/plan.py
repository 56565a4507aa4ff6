"""Check `params.yaml`, look at `data/raw/`, and write what each later stage depends on."""

from __future__ import annotations

import json
import logging
from contextlib import suppress
from typing import Any

from cellgrade.features.sets import feature_set
from cellgrade.models.grader import read_manifest
from cellgrade.pipeline.datasets.sources import source
from cellgrade.pipeline.fetch import warn_if_incomplete
from cellgrade.pipeline.inputs.checksums import file_hash
from cellgrade.pipeline.inputs.extraction import Request
from cellgrade.pipeline.outputs.safe_writing import atomic_folder
from cellgrade.pipeline.params import Params, Task, read_params, read_tasks
from cellgrade.pipeline.stages import (
    ARTIFACTS,
    PLANS,
    RAW,
    READ_WITH,
    TESTS,
    absent_files,
    may_replace_real,
    read_plan,
)
from cellgrade.pipeline.stages.fingerprint import fingerprint
from cellgrade.pipeline.stages.register import register
from cellgrade.readers.errors import CellgradeError

_log = logging.getLogger(__name__)
_STAGES = "cellgrade.pipeline.stages"


def run() -> None:
    params, tasks = read_params(), read_tasks()
    warn_if_incomplete(RAW, *(folder.name for folder in sorted(RAW.glob("*"))))
    data = {name: _data_hashes(task, params) for name, task in tasks.items()}
    plans: dict[str, Any] = {
        f"{name}/{stage}": plan
        for name, task in tasks.items()
        for stage, plan in _plans(task, params, data[name]).items()
    }
    plans["overview"] = {"tasks": list(tasks)}
    with atomic_folder(PLANS) as folder:
        for name, plan in plans.items():
            path = folder / f"{name}.json"
            path.parent.mkdir(exist_ok=True)
            path.write_text(json.dumps(plan, indent=1) + "\n", encoding="utf-8", newline="\n")
    _say_what_data_is_absent(data)
    # Every target passes through this stage, also one whose grader was pulled or checked out.
    register(list(tasks))


def _data_hashes(task: Task, params: Params) -> dict[str, str]:
    """The hash of each real file that the task reads. Empty where simulated cells stand in."""
    request = Request(task.source_options, task.kind, task.feature_options, params.ingest.safety)
    files = source(task.source).files(RAW, request)
    if not files and not may_replace_real(task.name):
        return _earlier_data_hashes(task.name)
    return {path.relative_to(RAW).as_posix(): file_hash(path) for path in files}


def _earlier_data_hashes(task: str) -> dict[str, str]:
    """The hashes of the real files that the task's outputs came from, as after `dvc pull`."""
    with suppress(CellgradeError, ValueError):
        if (data := read_plan(f"{task}/ingest")["data"]) and (TESTS / task).is_dir():
            return dict(data)
    with suppress(CellgradeError):
        if (manifest := read_manifest(ARTIFACTS / task)).origin == "real":
            return {name: sha for name, sha in manifest.data_hashes.items() if name != "features"}
    return {}


def _plans(task: Task, params: Params, data: dict[str, str]) -> dict[str, dict[str, Any]]:
    """The plan of each of the task's stages."""
    data_set, safety = source(task.source), params.ingest.safety.model_dump()
    origin = "real" if data else "simulated"
    features = {"kind": task.kind, "feature_options": task.feature_options.model_dump()}
    training = task.training.model_dump()
    if not data:
        training |= {name: min(most, training[name]) for name, most in params.train_simulated}
    horizon = getattr(task.source_options, "horizon", None) if task.target == "future_soh" else None
    plans: dict[str, dict[str, Any]] = {
        "ingest": {
            "source": task.source,
            "source_options": task.source_options.model_dump(),
            **features,
            "safety": safety,
            "origin": origin,
            "data": data,
            "seed": None if data else params.ingest.seed,
        },
        "featurize": dict(features),
        "train": {
            "kind": task.kind,
            "target": task.target,
            "group": task.group,
            "published": task.published,
            "training": training,
        },
        "evaluate": {
            "manifest": {
                "name": task.name,
                "origin": origin,
                "credit": data_set.credit if data else "",
                **features,
                "safety": safety,
                "horizon": horizon,
                "policy": task.policy.model_dump(),
                "data_hashes": data,
            },
            "reads": data_set.reads if data else (),
        },
    }
    for stage, plan in plans.items():
        # No import statement leads to a feature set or a source: `params.yaml` names them.
        named = [feature_set.module(task.kind)]
        if stage == "ingest":
            named.append(source.module(task.source))
        plan |= fingerprint(f"{_STAGES}.{stage}", *named)
    if absent_files(data):
        # Pulled tests cannot be read again here, so they stand with the libraries that read them.
        with suppress(OSError, ValueError):
            plans["ingest"]["libraries"] = json.loads((TESTS / task.name / READ_WITH).read_bytes())
    return plans


def _say_what_data_is_absent(data: dict[str, dict[str, str]]) -> None:
    if kept := [task for task, files in data.items() if absent_files(files)]:
        _log.info("%s has no data for %s: the real results are kept.", RAW, ", ".join(kept))
    if simulated := [task for task, files in data.items() if not files]:
        _log.warning(
            "%s has no data for %s. SIMULATED cells stand in, and their figures say nothing about "
            "real ones. `cellgrade fetch` gets the real data that is public.",
            RAW,
            "any task" if len(simulated) == len(data) else ", ".join(simulated),
        )
