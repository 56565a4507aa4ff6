"""The rows of a sheet of tests, completed from the cells file and the options."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
import pandas as pd

from cellgrade.features.safety import SafetyLimits, table_hazards
from cellgrade.pipeline.inputs.impossible_capacities import without_impossible_labels
from cellgrade.readers.cells import Cells
from cellgrade.readers.hints import Hints
from cellgrade.readers.schema import (
    STATED_VOLTAGES,
    add_text,
    complete,
)


def completed_rows(
    table: pd.DataFrame, path: Path, hints: Hints, cells: Cells | None, safety: SafetyLimits
) -> pd.DataFrame:
    """The rows filled in and per cell, without impossible labels, and with any safety signs."""
    table = table.assign(source=str(path)).reset_index(drop=True)
    if cells:
        table = fill_table(table, hints, cells)
    table = without_impossible_labels(table_per_cell(table, hints.series_count))
    hazards = table_hazards(table, safety).where(table["hazard"] == "", "")
    return table.assign(hazard=add_text(table["hazard"], hazards))


def fill_table(table: pd.DataFrame, hints: Hints, cells: Cells) -> pd.DataFrame:
    """A pulse table with its blanks filled, and a note where its nominal capacity is disputed."""
    nominal = table["nominal_ah"]
    table = cells.apply(table.assign(nominal_ah=np.nan))  # blanked, to see what the cells file says
    stated = pd.Series(hints.nominal_ah, index=table.index, dtype=float)
    for where, other in (("the cells file", table["nominal_ah"]), ("the option", stated)):
        nominal = nominal.fillna(other)
        differs = (nominal / other - 1).abs() > 1e-6
        if differs.any():
            note = "nominal_ah is taken as " + nominal.astype("str") + f", though {where} gives "
            table["note"] = add_text(table["note"], (note + other.astype("str")).where(differs, ""))
    if hints.temperature_c is not None:
        known = table.reindex(columns=["temperature_c"])["temperature_c"]
        table["temperature_c"] = known.fillna(hints.temperature_c)
    return complete(table.assign(nominal_ah=nominal))


def table_per_cell(table: pd.DataFrame, series_count: int | None) -> pd.DataFrame:
    """A pulse table with its voltages divided by each row's series count."""
    if "series_count" not in table and series_count in (None, 1):
        return table
    counts = table.reindex(columns=["series_count"])["series_count"].astype(float)
    counts = counts.fillna(series_count or 1)
    names = [name for name in table if name in STATED_VOLTAGES or re.fullmatch(r"u\d+", name)]
    voltages = {name: table[name] / counts for name in names}
    return table.assign(**voltages).drop(columns="series_count", errors="ignore")
