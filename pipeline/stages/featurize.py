"""Describe a task's tests by its feature set."""

from __future__ import annotations

import pandas as pd

from cellgrade.features.sets import feature_set
from cellgrade.pipeline.outputs.tables import write_table
from cellgrade.pipeline.stages import FEATURES, TESTS, read_plan
from cellgrade.pipeline.stages.fingerprint import check_as_planned
from cellgrade.readers.schema import Tests


def run(task: str) -> None:
    plan = read_plan(f"{task}/featurize")
    check_as_planned(plan)
    features = feature_set(plan["kind"])
    tests = Tests(
        pd.read_parquet(TESTS / task / "tests.parquet"),
        pd.read_parquet(TESTS / task / "signals.parquet"),
    )
    table = features.describe(tests, features.options(**plan["feature_options"]))
    write_table(table, FEATURES / f"{task}.parquet")
    check_as_planned(plan)
