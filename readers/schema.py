"""The tables that pass between readers, features and models."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

# Time series, in the Battery Data Format. Positive current charges. The first three are required.
TIME = "Test Time / s"
VOLTAGE = "Voltage / V"
CURRENT = "Current / A"
TEMPERATURE = "Surface Temperature T1 / degC"  # the first probe: see `temperature_columns`
UNIX_TIME = "Unix Time / s"
STEP = "Step Count / 1"
STEP_TIME = "Step Time / s"
CYCLE = "Cycle Count / 1"
CHARGED = "Charging Capacity / Ah"  # the cycler's own counters, made cumulative
DISCHARGED = "Discharging Capacity / Ah"
#: No charge is counted across a longer silence among dense samples.
LONGEST_SILENCE_S = 1800.0
# Of a string: whichever cell is lowest, and highest. For each cell's own, see `cell_columns`.
LOWEST_CELL, HIGHEST_CELL = "Lowest Cell Voltage / V", "Highest Cell Voltage / V"
_CELL_COLUMN = re.compile(r"Cell Voltage <(.+)> / V")

# Impedance spectra. The imaginary part is negative where the cell is capacitive.
FREQUENCY = "Frequency / Hz"
REAL_IMPEDANCE = "Real Impedance / ohm"
IMAGINARY_IMPEDANCE = "Imaginary Impedance / ohm"

#: A step log, one row a step. `charge_ah` is signed like current.
STEP_COLUMNS = (
    "duration_s",
    "start_voltage_v",
    "end_voltage_v",
    "start_current_a",
    "end_current_a",
    "charge_ah",
)

#: What every table of tests says about a row beside its measurements, and the value when unknown.
TEST_COLUMNS: dict[str, Any] = {
    "cell_id": "",
    "source": "",  # the file that it came from
    "group": "",  # cells that share a history; empty means the cell alone
    "campaign": "",  # tests made together
    "chemistry": "",
    "nominal_ah": float("nan"),
    "capacity_ah": float("nan"),  # label
    "soh": float("nan"),  # label: capacity over nominal capacity
    "soc_pct": float("nan"),  # never a model input
    "problem": "",  # why the row cannot be graded, with its place in the file
    "hazard": "",  # the safety sign that puts the cell in quarantine
    "note": "",  # what the user should know about a row that is still usable
}

#: A cell's rested voltages before and after storage, and the days between them.
STORAGE_START, STORAGE_END, STORAGE_DAYS = "storage_start_v", "storage_end_v", "storage_days"

#: In a pulse table: the net charge that the cell had been given at each test, from any origin.
NET_CHARGE = "charge_ah"
#: Of a pair of pulse tests: the second one's voltages; the charge between the two, and its C-rate;
#: and the rest from the end of that charge to the second test.
SECOND_VOLTAGES = tuple(f"second_u{point}" for point in range(1, 22))
STEP_AH, STEP_C_RATE, REST_S = "step_ah", "step_c_rate", "rest_s"

#: Only rows of a recording have this column: the safety checks that it allowed, between `; `.
CHECKS = "checks"
#: A recording has this fact where its cells' voltages add up to its own, which proves the count.
SERIES_COUNTED = "series_counted"

#: Only rows of a table have this column: their file, sheet and row, for later messages.
PLACE = "place"

#: Of a sheet of the user's own measurements: the rested voltage, and the headings of its inputs.
RESTED, INPUT_HEADINGS = "rested_voltage_v", "headings"
#: Of all the rested voltages that sheets give for a cell, the one that can be a safety sign.
LOWEST_RESTED = "lowest_rested_voltage_v"
#: What a table of tests says of a cell only where a sheet states it. `product` is make and model.
OPTIONAL_FACTS = ("product", STORAGE_START, STORAGE_END, STORAGE_DAYS, LOWEST_RESTED)
#: The voltages that sheets state. Those of a module are divided by its series count.
STATED_VOLTAGES = (RESTED, LOWEST_RESTED, STORAGE_START, STORAGE_END)

Form = Literal["timeseries", "steps", "spectrum"]


@dataclass(frozen=True)
class Recording:
    """One cell's file, read and checked.

    `facts` is what is known of the cell, from the file, the cells file or options, under the cells
    file's column names (`cell_id`, `nominal_ah`, `chemistry`, `series_count`...). `notes` tells the
    user what was inferred or looked wrong. With `local_dates`, `UNIX_TIME` is the time on the
    cycler's own clock, in an unknown zone.
    """

    form: Form
    data: pd.DataFrame
    facts: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    local_dates: bool = False


@dataclass(frozen=True)
class Tests:
    """Tests of one kind, of any number of cells.

    `table` has one row a test. `signals` holds their samples, if any: its `test` column
    is the position of the row in `table`, and ascends.
    """

    __test__ = False  # not a pytest class

    table: pd.DataFrame
    signals: pd.DataFrame = field(default_factory=pd.DataFrame)


def temperature_column(number: int) -> str:
    """The column of a cell's probe, counted from 1."""
    return f"Surface Temperature T{number} / degC"


def temperature_columns(frame: pd.DataFrame) -> list[str]:
    """The columns of a recording's data that are probes on the cell, `TEMPERATURE` first.

    >>> temperature_columns(pd.DataFrame(columns=[TIME, temperature_column(2), TEMPERATURE]))
    ['Surface Temperature T1 / degC', 'Surface Temperature T2 / degC']
    """
    found = (re.fullmatch(r"Surface Temperature T(\d+) / degC", str(name)) for name in frame)
    return [probe[0] for probe in sorted(filter(None, found), key=lambda probe: int(probe[1]))]


def cell_column(heading: str) -> str:
    """The column of one cell of a string. It keeps the file's heading, by which users know it."""
    return heading if _CELL_COLUMN.fullmatch(heading) else f"Cell Voltage <{heading}> / V"


def cell_columns(frame: pd.DataFrame) -> dict[str, str]:
    """The columns of a recording's data that are voltages of a string's cells, each with its name.

    >>> cell_columns(pd.DataFrame(columns=[VOLTAGE, cell_column("V7"), LOWEST_CELL]))
    {'Cell Voltage <V7> / V': "cell 'V7'", 'Lowest Cell Voltage / V': 'the lowest cell'}
    """
    found = (_CELL_COLUMN.fullmatch(str(name)) for name in frame)
    names = {cell[0]: f"cell {cell[1]!r}" for cell in found if cell}
    extremes = {LOWEST_CELL: "the lowest cell", HIGHEST_CELL: "the highest cell"}
    return names | {column: name for column, name in extremes.items() if column in frame}


def complete(table: pd.DataFrame) -> pd.DataFrame:
    """Put `TEST_COLUMNS` first, fill their gaps, and derive either label from the other."""
    table = table.reset_index(drop=True)
    known = {}
    for name, unknown in TEST_COLUMNS.items():
        column = table[name] if name in table else pd.Series(unknown, index=table.index)
        known[name] = column.astype("str").fillna("") if unknown == "" else column.astype(float)
    known["soh"] = known["soh"].fillna(known["capacity_ah"] / known["nominal_ah"])
    known["capacity_ah"] = known["capacity_ah"].fillna(known["soh"] * known["nominal_ah"])
    rest = table.drop(columns=list(TEST_COLUMNS), errors="ignore")
    return pd.concat([pd.DataFrame(known), rest], axis=1)


def add_text(column: pd.Series, more: pd.Series | str, where: pd.Series | None = None) -> pd.Series:
    """Each row's text with more after it. With `where`, only those rows, which `more` must hold."""
    if where is not None:
        return column.mask(where, add_text(column[where], more)) if where.any() else column
    if not np.any(more != ""):
        return column
    return (column + "; " + more).str.strip("; ")


def join_tests(parts: list[Tests]) -> Tests:
    """One `Tests` from several, renumbering their signals."""
    signals, offset = [], 0
    for part in parts:
        if len(part.signals):
            signals.append(part.signals.assign(test=part.signals["test"] + offset))
        offset += len(part.table)
    return Tests(
        pd.concat([part.table for part in parts], ignore_index=True),
        pd.concat(signals, ignore_index=True) if signals else pd.DataFrame(),
    )
