"""Finding a grader: by name, by folder or in MLflow."""

from __future__ import annotations

import os
import re
import tempfile
from pathlib import Path

import pandas as pd

from cellgrade.models.grader import MANIFEST, Grader, read_manifest
from cellgrade.pipeline.graders import SHIPPED, grader_folders
from cellgrade.readers.errors import CellgradeError, InputError

_TRAINED = Path("artifacts")


def _folders() -> list[Path]:
    return grader_folders(SHIPPED) + grader_folders(_TRAINED)


def load_grader(model: str | os.PathLike[str] | Grader) -> Grader:
    """Open a grader.

    Args:
        model: Its folder, its name (shipped, or else under `artifacts/`), its MLflow URI, or
            itself.

    >>> load_grader("pulse-lmo-10ah").manifest.cell_type.chemistry
    ('LMO',)
    """
    if isinstance(model, Grader):
        return model
    name = os.fspath(model)
    if re.match(r"[a-z][\w+-]+:/", name):
        from cellgrade.pipeline.graders.mlflow_store import download_grader

        with tempfile.TemporaryDirectory() as folder:
            return Grader.load(download_grader(name, Path(folder)))
    for path in (Path(name), SHIPPED / name, _TRAINED / name):
        if (path / MANIFEST).exists():
            return Grader.load(path)
    if Path(name).exists():
        return Grader.load(name)  # says what it lacks
    names = dict.fromkeys(folder.name for folder in _folders())
    raise CellgradeError(f"there is no grader or folder {name!r}; known are {', '.join(names)}")


def list_graders() -> pd.DataFrame:
    """The shipped graders and those under `artifacts/`. `model` is what `--model` takes."""
    rows: list[dict[str, object]] = []
    for folder in _folders():
        model = folder.name if folder.parent == SHIPPED else folder.as_posix()
        try:
            manifest = read_manifest(folder)
        except InputError as error:
            rows.append({"model": model, "cells": error.cause})
            continue
        rows.append(
            {
                "model": model,
                "cells": str(manifest.cell_type),
                "test": manifest.kind,
                "origin": manifest.origin,
                "mae_points": manifest.metrics.get("mae_points"),
                "coverage": manifest.metrics.get("coverage"),
            }
            | ({"mae_cycles": manifest.metrics.get("mae_cycles")} if manifest.life else {})
        )
    return pd.DataFrame(rows)
