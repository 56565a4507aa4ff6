"""How long each training took. MLflow shows it, but no stage's output holds it: those are the same
bytes on every run."""

from __future__ import annotations

import json
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from cellgrade.pipeline.outputs.safe_writing import atomic_file

_TIMED = Path("data/times")


def set_times_aside(task: str, record: dict[str, Any], started: float) -> dict[str, Any]:
    """Keep a training's record for MLflow, and give it back without its times."""
    with atomic_file(_TIMED / f"{task}.json") as path:
        path.write_text(json.dumps(record | {"times": (started, time.time())}), encoding="utf-8")
    return without_times(record)


def with_times(task: str, record: dict[str, Any]) -> dict[str, Any]:
    """The record with its times again, if that training ran here."""
    with suppress(OSError, ValueError):
        timed = json.loads((_TIMED / f"{task}.json").read_bytes())
        if without_times(timed) == record:
            return timed
    return record


def without_times(part: Any) -> Any:
    if isinstance(part, dict):
        return {name: without_times(value) for name, value in part.items() if name != "times"}
    return list(map(without_times, part)) if isinstance(part, list) else part
