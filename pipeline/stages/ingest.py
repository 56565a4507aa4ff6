"""Read a task's source, or the simulated files that stand in for it, into checked tests."""

from __future__ import annotations

import json
import logging
import shutil
from pathlib import Path

from cellgrade.features.safety import SafetyLimits
from cellgrade.features.sets import feature_set
from cellgrade.pipeline.datasets.sources import source
from cellgrade.pipeline.inputs.extraction import Request
from cellgrade.pipeline.outputs.safe_writing import atomic_folder
from cellgrade.pipeline.stages import RAW, READ_WITH, REPLACE_REAL, TESTS, absent_files, read_plan
from cellgrade.pipeline.stages.fingerprint import check_as_planned
from cellgrade.readers.errors import CellgradeError

_log = logging.getLogger(__name__)
_SIMULATED = Path("data/simulated")


def run(task: str) -> None:
    plan = read_plan(f"{task}/ingest")
    if absent := absent_files(plan["data"]):
        raise CellgradeError(
            f"the real tests of {task} must be read again, but {absent[0]} is not here. Run "
            "`cellgrade fetch`, or `dvc pull` if the code and settings are those that were pushed. "
            f"To replace its real grader with a simulated one: {REPLACE_REAL}={task} dvc repro"
        )
    check_as_planned(plan)
    data_set, root = source(plan["source"]), RAW
    request = Request(
        data_set.options(**plan["source_options"]),
        plan["kind"],
        feature_set(plan["kind"]).options(**plan["feature_options"]),
        SafetyLimits(**plan["safety"]),
    )
    shutil.rmtree(_SIMULATED / task, ignore_errors=True)
    if plan["origin"] == "simulated":
        if data_set.simulate is None:
            raise CellgradeError(
                f"{RAW} holds no test files for {task}, and the source `{plan['source']}` has no "
                "simulated stand-in: put the files there, or correct its source in params.yaml"
            )
        root = _SIMULATED / task
        data_set.simulate(root, request, plan["seed"])
    tests = data_set.load(root, request)
    with atomic_folder(TESTS / task) as folder:
        tests.table.assign(origin=plan["origin"]).to_parquet(folder / "tests.parquet", index=False)
        tests.signals.to_parquet(folder / "signals.parquet", index=False)
        (folder / READ_WITH).write_text(json.dumps(plan["libraries"]), encoding="utf-8")
        check_as_planned(plan)
    if plan["origin"] == "real":  # the plan stage has named the simulated tasks
        _log.info("%s: %d real tests", task, len(tests.table))
