"""The relaxation workbooks of Zhu and others (2022): one row for each rest after a full charge."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cellgrade.readers.errors import InputError
from cellgrade.readers.tables.parsing import parse_numbers
from cellgrade.readers.tables.reading import read_table

FOLDER = "zhu_relaxation"


class CellType(NamedTuple):
    """One workbook. It has no time stamps: point k is taken to lie k intervals into the rest."""

    file: str
    chemistry: str
    nominal_ah: float
    interval_s: float
    points: int

    @property
    def time_s(self) -> np.ndarray:
        return self.interval_s * np.arange(1, self.points + 1)


CELL_TYPES = {
    "NCA": CellType("Dataset_1_NCA_battery.xlsx", "NCA", 3.5, 120.0, 14),
    "NCM": CellType("Dataset_2_NCM_battery.xlsx", "NMC", 3.5, 120.0, 14),
    "blend": CellType("Dataset_3_NCM_NCA_battery.xlsx", "NMC+NCA", 2.5, 30.0, 59),
}


def read_rests(path: Path, cell_type: CellType) -> tuple[pd.DataFrame, np.ndarray]:
    """A table with one row a rest, and a row of voltages for each (NaN where unreadable)."""
    sheet = read_table(path, lambda names: "Voltages" in names)
    sheet = sheet.rename(columns={"C_rate": "rate"})
    numeric = ["cycle", "rate", "Tem", "Capacity"]
    if absent := [name for name in [*numeric, "Voltages"] if name not in sheet]:
        raise InputError(path, f"has no column {', '.join(absent)}")
    cycle, rate, temperature, capacity = (parse_numbers(sheet[name]) for name in numeric)
    if cycle.isna().any():
        raise InputError(path, "cycle is not a number", f"row {cycle.isna().idxmax()}")

    voltages = np.array([_parse_array(text, cell_type.points) for text in sheet["Voltages"]])
    problem = pd.Series("", index=sheet.index)
    for cause, bad in {
        "Capacity is not a positive number": ~(capacity > 0).to_numpy(),
        f"Voltages is not a list of {cell_type.points} numbers": np.isnan(voltages).any(axis=1),
    }.items():
        problem[bad] = [f"row {row}: {cause}" for row in sheet.index[bad]]

    # The rows name no cell. A new one starts wherever the cycle's number does not rise.
    same_cell = cycle.diff() > 0
    cell = (~same_cell).cumsum().astype(str).str.zfill(2)
    table = pd.DataFrame(
        {
            "cell_id": cell + "-cycle" + cycle.astype(int).astype(str),
            "group": cell,
            "chemistry": cell_type.chemistry,
            "nominal_ah": cell_type.nominal_ah,
            "capacity_ah": capacity / 1000,
            "problem": problem,
            "cycle": cycle,
            "charge_current_a": rate * cell_type.nominal_ah,
            "temperature_c": temperature,
        }
    )
    return table.reset_index(drop=True), voltages


def _parse_array(printed: object, points: int) -> list[float]:
    try:
        values = [float(word) for word in str(printed).strip(" []\n").replace(",", " ").split()]
    except ValueError:
        values = []
    return values if len(values) == points else [np.nan] * points
