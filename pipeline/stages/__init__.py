"""The DVC stages, one a module, each with a `run` function. Paths are from the project's root.

A task's stage calls `check_as_planned` before it starts, and again before its output stands.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from cellgrade.readers.errors import CellgradeError

NAMES = ("plan", "ingest", "featurize", "train", "evaluate", "overview")
RAW, PLANS, TESTS = Path("data/raw"), Path("data/plans"), Path("data/tests")
FEATURES, FITS = Path("data/features"), Path("data/fits")
ARTIFACTS, REPORTS = Path("artifacts"), Path("reports")
#: Beside a task's tests: the versions of the libraries that read them.
READ_WITH = "libraries.json"
#: Names the tasks, or `all`, whose real grader a simulated one may replace. A variable, so that it
#: holds for one run and is not committed.
REPLACE_REAL = "CELLGRADE_REPLACE_REAL"


def may_replace_real(task: str) -> bool:
    named = os.environ.get(REPLACE_REAL, "").replace(",", " ").split()
    return task in named or "all" in named


def absent_files(names: Iterable[str]) -> list[Path]:
    """Those of a task's real files that `data/raw/` lacks, as in a clone that has only pulled."""
    return [RAW / name for name in names if not (RAW / name).is_file()]


def read_plan(name: str) -> dict[str, Any]:
    """What the plan stage wrote for `TASK/STAGE`: all that a stage may know beside its inputs."""
    path = PLANS / f"{name}.json"
    if not path.is_file():
        raise CellgradeError(f"{path} does not exist: stages are run by `dvc repro`")
    plan: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
    return plan
