"""Check `params.yaml`, look at `data/raw/`, and write what each later stage depends on."""

from __future__ import annotations

import json
import logging
from contextlib import suppress
from typing import Any

from cellgrade.features import sets
from cellgrade.models.grader import read_manifest
from cellgrade.pipeline.datasets import sources
from cellgrade.pipeline.fetch import warn_if_incomplete
from cellgrade.pipeline.inputs.checksums import file_hash
from cellgrade.pipeline.inputs.extraction import Request
from cellgrade.pipeline.outputs.safe_writing import atomic_folder
from cellgrade.pipeline.params import Params, Task, read_params, read_tasks
from cellgrade.pipeline.stages import ARTIFACTS, PLANS, RAW, TESTS, may_replace_real, read_plan
from cellgrade.pipeline.stages.fingerprint import code_hashes
from cellgrade.pipeline.stages.register import register
from cellgrade.readers.errors import CellgradeError

_log = logging.getLogger(__name__)
_COLUMNS = ("inputs", "level", "detail", "published", "protocol")
_STAGES = "cellgrade.pipeline.stages"
_SIMULATING = ("pipeline.simulator*", "pipeline.datasets.*.simulated")
_PARSING = ("readers.tables*",)  # imported with the writer of tables, which does not use them
_UPSTREAM = ("readers*", "features*")  # these reach a later stage through the feature table
#: Training itself makes the features of tests as on other benches.
_PERTURBING = {
    "pulse": (
        "cellgrade.features.pulse.bench",
        "cellgrade.features.pulse.derived",
        "cellgrade.features.temperature",
    )
}


def _earlier_data(task: str) -> dict[str, str]:
    """The hashes of the real files that the task's outputs came from, as after `dvc pull`."""
    with suppress(CellgradeError, ValueError):
        if (data := read_plan(f"{task}/ingest")["data"]) and (TESTS / task).is_dir():
            return dict(data)
    with suppress(CellgradeError):
        if (manifest := read_manifest(ARTIFACTS / task)).origin == "real":
            return {name: sha for name, sha in manifest.data_hashes.items() if name != "features"}
    return {}


def _plans(task: Task, params: Params) -> dict[str, dict[str, Any]]:
    source, features = sources.source(task.source), sets.feature_set(task.kind)
    safety = params.ingest.safety
    request = Request(task.source_options, task.kind, task.feature_options, safety)
    data = {p.relative_to(RAW).as_posix(): file_hash(p) for p in source.files(RAW, request)}
    if not data and not may_replace_real(task.name):
        data = _earlier_data(task.name)
    origin = "real" if data else "simulated"
    training = task.training.model_dump()
    if not data:
        training |= {name: min(most, training[name]) for name, most in params.train_simulated}
    kind = {"kind": task.kind, "feature_options": task.feature_options.model_dump()}
    kind_module = sets.feature_set.module(task.kind)
    return {
        "ingest": {
            "source": task.source,
            "source_options": task.source_options.model_dump(),
            **kind,
            "safety": safety.model_dump(),
            "origin": origin,
            "data": data,
            "seed": None if data else params.ingest.seed,
            "code": code_hashes(
                f"{_STAGES}.ingest",
                sources.source.module(task.source),
                kind_module,
                without=_SIMULATING if data else (),
            ),
        },
        "featurize": {
            **kind,
            "code": code_hashes(f"{_STAGES}.featurize", kind_module, without=_PARSING),
        },
        "train": {
            "kind": task.kind,
            "columns": [getattr(features, name) for name in _COLUMNS],
            "target": task.target,
            "group": task.group,
            "published": task.published,
            "training": training,
            "code": code_hashes(
                f"{_STAGES}.train", kind_module, *_PERTURBING.get(task.kind, ()), without=_UPSTREAM
            ),
        },
        "evaluate": {
            "manifest": {
                "name": task.name,
                "origin": origin,
                "credit": source.credit if data else "",
                **kind,
                "safety": safety.model_dump(),
                "horizon": getattr(task.source_options, "horizon", None)
                if task.target == "future_soh"
                else None,
                "policy": task.policy.model_dump(),
                "data_hashes": data,
            },
            "reads": source.reads if data else (),
            "code": code_hashes(f"{_STAGES}.evaluate", without=_UPSTREAM),
        },
    }


def run() -> None:
    params, tasks = read_params(), read_tasks()
    warn_if_incomplete(RAW, *(folder.name for folder in sorted(RAW.glob("*"))))
    files: dict[str, Any] = {
        f"{name}/{stage}": plan
        for name, task in tasks.items()
        for stage, plan in _plans(task, params).items()
    }
    files["overview"] = {"tasks": list(tasks), "code": code_hashes(f"{_STAGES}.overview")}
    with atomic_folder(PLANS) as folder:
        for name, plan in files.items():
            path = folder / f"{name}.json"
            path.parent.mkdir(exist_ok=True)
            path.write_text(json.dumps(plan, indent=1) + "\n", encoding="utf-8")
    data = {name: files[f"{name}/ingest"]["data"] for name in tasks}
    if kept := [name for name in tasks if not all((RAW / file).exists() for file in data[name])]:
        _log.info("%s has no data for %s: the real results are kept.", RAW, ", ".join(kept))
    if simulated := [name for name in tasks if not data[name]]:
        _log.warning(
            "%s has no data for %s. SIMULATED cells stand in, and their figures say nothing about "
            "real ones. `cellgrade fetch` gets the real data that is public.",
            RAW,
            "any task" if len(simulated) == len(tasks) else ", ".join(simulated),
        )
    # Every target passes through this stage, also one whose grader was pulled or checked out.
    register(list(tasks))
