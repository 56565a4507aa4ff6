"""One page that sets every task against its baselines."""

from __future__ import annotations

import base64
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from cellgrade.pipeline.reports.page import known, write_page
from cellgrade.readers.errors import InputError


def write_overview(
    task_folders: Iterable[str | os.PathLike[str]], path: str | os.PathLike[str]
) -> None:
    """Write a self-contained page from each folder's `metrics.json` and `diagnostics.png`.

    Tasks on simulated cells stand apart from the real ones, and count in no headline.
    """
    tasks = [_read_task(Path(folder), place) for place, folder in enumerate(task_folders)]
    real = [task for task in tasks if task.get("origin") == "real"]
    write_page(
        path,
        "overview.html",
        real=real,
        simulated=[task for task in tasks if task.get("origin") != "real"],
        wins={name: _wins(real, name) for name in ("median", "published")},
    )


def _read_task(folder: Path, place: int) -> dict[str, Any]:
    source, picture = folder / "metrics.json", folder / "diagnostics.png"
    try:
        task = json.loads(source.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(source, f"cannot be read ({error}). Run `dvc repro`") from None
    for section in ("baselines", "learners", "campaigns"):
        task[section] = {name: part or {} for name, part in (task.get(section) or {}).items()}
    for name in ("median", "published"):
        task["baselines"].setdefault(name, {})
    errors = [part.get("mae_points") for part in (task, *task["baselines"].values())]
    return task | {
        "task": task.get("task") or folder.name,
        "anchor": f"task-{place}",
        "largest_error": max(filter(known, errors), default=0) or 1,
        "picture": base64.b64encode(picture.read_bytes()).decode() if picture.exists() else "",
    }


def _wins(tasks: list[dict[str, Any]], baseline: str) -> tuple[int, int]:
    """On how many tasks the error is under the baseline's, and on how many both are known."""
    errors = ("mae_points", "mae_cycles")
    pairs = [(t.get(key), t["baselines"][baseline].get(key)) for t in tasks for key in errors]
    won = [ours < theirs for ours, theirs in pairs if known(ours) and known(theirs)]
    return sum(won), len(won)
