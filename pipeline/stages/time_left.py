"""Where a `dvc repro` stands, and how long it has left."""

from __future__ import annotations

import hashlib
import json
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cellgrade.pipeline.outputs.terminal import rough_time
from cellgrade.pipeline.stages import ARTIFACTS, FEATURES, FITS, PLANS, TESTS, read_plan

_STATE = Path("data/progress.json")
#: Seconds on two cores, DVC's own included. The pace of the run so far corrects them.
_USUAL_S = {"ingest": 2.0, "featurize": 0.7, "train": 1.5, "evaluate": 1.5}
#: And for training: seconds for each fit of a learner, times the root of the number of tests.
_FIT_S = {"real": 0.004, "simulated": 0.0006}
#: A trial after the first, over the first: only the quick learners have settings to tune.
_LATER_TRIAL = 0.05
_USUAL_TESTS = {"real": 1000, "simulated": 120}
_TRUST_S = 30.0  # the pace counts as much as the usual times after this long
_QUIET_S = 10.0  # between lines, unless a task starts to train


@contextmanager
def announced(arguments: list[str], command: list[str] | None) -> Iterator[None]:
    """Around a stage. `command` is DVC's, whose targets tell which tasks will run."""
    # A fault in the estimate must not cost the stage.
    if command and len(arguments) == 2:
        with suppress(OSError, ValueError, KeyError):
            _announce(*arguments)
    yield
    if command and arguments == ["plan"]:
        with suppress(OSError, ValueError, KeyError):
            _start(command)


def _start(command: list[str]) -> None:
    tasks = json.loads((PLANS / "overview.json").read_bytes())["tasks"]
    named = {word.partition("@")[2] for word in command} & set(tasks)
    locked = _locked_plans()
    left = [step for task in tasks if task in (named or tasks) for step in _stale(task, locked)]
    state = {"left": left, "total": len(left), "started": time.time(), "expected_s": 0, "said": 0}
    _STATE.write_text(json.dumps(state))


def _locked_plans() -> dict[str, str]:
    """The MD5 of each plan as it was when its stage last ran."""
    import yaml

    try:
        lock = yaml.load(
            Path("dvc.lock").read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader)
        )
    except (OSError, yaml.YAMLError):
        return {}
    stages = (lock or {}).get("stages", {}).values()
    return {dep["path"]: dep.get("md5") for stage in stages for dep in stage.get("deps", [])}


def _stale(task: str, locked: dict[str, str]) -> list[list[str]]:
    """The task's first stage that is out of date, and those after it."""
    outputs = (TESTS / task, FEATURES / f"{task}.parquet", FITS / task, ARTIFACTS / task)
    for place, (stage, output) in enumerate(zip(_USUAL_S, outputs, strict=True)):
        plan = PLANS / task / f"{stage}.json"
        md5 = hashlib.md5(plan.read_bytes(), usedforsecurity=False).hexdigest()
        if md5 != locked.get(plan.as_posix()) or not output.exists():
            return [[name, task] for name in list(_USUAL_S)[place:]]
    return []


def _announce(stage: str, task: str) -> None:
    state: dict[str, Any] = json.loads(_STATE.read_bytes())
    if [stage, task] not in state["left"]:
        return
    earlier = list(_USUAL_S)[: list(_USUAL_S).index(stage)]  # DVC may have had those in its cache
    left = [step for step in state["left"] if step[1] != task or step[0] not in earlier]
    now = time.time()
    if stage == "train" or now - state["said"] > _QUIET_S:
        pace = (now - state["started"] + _TRUST_S) / (state["expected_s"] + _TRUST_S)
        wait = rough_time(pace * sum(_expected_s(*step) for step in left))
        place = state["total"] - len(left) + 1
        print(f"[{place} of {state['total']}] {stage}@{task}; {wait} left", file=sys.stderr)
        state["said"] = now
    left.remove([stage, task])
    state["expected_s"] += _expected_s(stage, task)
    _STATE.write_text(json.dumps(state | {"left": left}))


def _expected_s(stage: str, task: str) -> float:
    if stage != "train":
        return _USUAL_S[stage]
    from pyarrow.parquet import read_metadata

    origin, training = read_plan(f"{task}/ingest")["origin"], read_plan(f"{task}/train")["training"]
    table = TESTS / task / "tests.parquet"
    tests = read_metadata(table).num_rows if table.is_file() else _USUAL_TESTS[origin]
    searches = training["folds"] * training["repeats"] + 1
    trials = 1 + _LATER_TRIAL * (training["trials"] - 1)
    fits = searches * len(training["learners"]) * (training["inner_folds"] * trials + 1)
    return float(_USUAL_S[stage] + _FIT_S[origin] * fits * min(tests, training["most_rows"]) ** 0.5)
