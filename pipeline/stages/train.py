"""Cross-validate a task's search, and fit it on every cell."""

from __future__ import annotations

import time
from dataclasses import replace

import pandas as pd

from cellgrade.models.settings import Training
from cellgrade.pipeline.inputs.checksums import file_hash
from cellgrade.pipeline.orphans import joblib_without_orphans
from cellgrade.pipeline.outputs.safe_writing import atomic_folder
from cellgrade.pipeline.outputs.terminal import progress_bar
from cellgrade.pipeline.stages import FEATURES, FITS, read_plan
from cellgrade.pipeline.stages.fingerprint import check_as_planned
from cellgrade.pipeline.stages.times import set_times_aside
from cellgrade.pipeline.training.task_fit import fit
from cellgrade.readers.errors import InputError


def run(task: str) -> None:
    plan, path = read_plan(f"{task}/train"), FEATURES / f"{task}.parquet"
    check_as_planned(plan)
    table = pd.read_parquet(path)
    for setting in ("group", "target"):
        if plan[setting] not in table:
            cause = f"{path} has no column {plan[setting]}"
            raise InputError("params.yaml", cause, f"tasks.{task}.{setting}")
    table["group"] = table[plan["group"]].astype("str").fillna("")
    started = time.time()
    with progress_bar(f"{task}: fits") as progress, joblib_without_orphans():
        result = fit(
            table,
            plan["kind"],
            Training(**plan["training"]),
            target=plan["target"],
            published=plan["published"],
            progress=progress,
        )
    result.record["features_sha256"] = file_hash(path)
    result = replace(result, record=set_times_aside(task, result.record, started))
    if (table["origin"] == "simulated").all():  # the folds' graders serve studies of real cells
        result = replace(result, by_fold=[])
    with atomic_folder(FITS / task) as folder:
        result.save(folder)
        check_as_planned(plan)
