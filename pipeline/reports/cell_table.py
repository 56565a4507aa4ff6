"""The searchable table of cells, which the pages of `grade` and `sort` share."""

from __future__ import annotations

import base64
import hashlib
from typing import Any

import numpy as np
import pandas as pd

from cellgrade.models.life.forecast import LIFE_COLUMNS
from cellgrade.pipeline.reports.page import DECISION_COLOURS, TEMPLATES

_TEXTS = ("cell_id", "source", "model", "decision", "grade", "reason")
_NUMBER_DIGITS = {
    "soh": 4,
    "soh_low": 4,
    "soh_high": 4,
    "capacity_ah": 4,
    "resistance_ohm": 6,
    "p_repurpose": 4,
    **dict.fromkeys(LIFE_COLUMNS, 0),
}


def tidy(grades: pd.DataFrame) -> pd.DataFrame:
    """The columns that the table shows, with no value that JSON lacks a word for."""
    grades = grades.reindex(columns=[*_TEXTS, *_NUMBER_DIGITS]).reset_index(drop=True)
    for name in _TEXTS:
        grades[name] = grades[name].astype("str").fillna("")
    for name in _NUMBER_DIGITS:
        values = grades[name].astype(float)
        grades[name] = values.where(np.isfinite(values))
    return grades


def table_values(
    grades: pd.DataFrame, points: pd.DataFrame, more: dict[str, list[Any]], **settings: Any
) -> dict[str, Any]:
    """What a template needs for the table: its `data`, and the `script` with its hash.

    Args:
        grades: From `tidy`.
        points: Row for row with them, the points of each curve.
        more: Further columns for the script.
        settings: `threshold`, `unit`, the `range` of SOH to draw, and whether the grades have a
            `life`.
    """
    grades = grades.reset_index(drop=True)
    points = points.reset_index(drop=True).astype(float).dropna(axis=1, how="all")
    columns = {name: grades[name].tolist() for name in _TEXTS} | more
    for name, digits in _NUMBER_DIGITS.items():
        if settings["life"] or name not in LIFE_COLUMNS:
            columns[name] = json_numbers(grades[name], digits)
    columns["curve"] = json_numbers(points, 4)
    data = {
        "columns": columns,
        "points": [str(name) for name in points.columns],
        "typical": list(_typical_curves(grades, points).items()),
        "decisions": list(DECISION_COLOURS),
        **settings,
    }
    script = (TEMPLATES / "cell_table.js").read_text(encoding="utf-8")
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return {"data": data, "script": script, "script_hash": script_hash}


def _typical_curves(grades: pd.DataFrame, points: pd.DataFrame) -> dict[str, list[Any]]:
    """By grader, the median rise of its repurposed cells from their first point."""
    good = grades["decision"] == "repurpose"
    typical = {}
    for model, part in points[good].groupby(grades.loc[good, "model"]):
        present = part.dropna(axis=1, how="all")
        if present.shape[1]:
            rise = present.sub(present.iloc[:, 0], axis=0).median()
            typical[model] = json_numbers(rise.reindex(points.columns), 4)
    return typical


def json_numbers(values: pd.Series | pd.DataFrame, digits: int) -> list[Any]:
    """Rounded numbers as (nested) lists, with None where JSON has no word for the value."""
    array = values.to_numpy(dtype=float).round(digits)
    cells = array.astype(object)
    cells[~np.isfinite(array)] = None
    return cells.tolist()
