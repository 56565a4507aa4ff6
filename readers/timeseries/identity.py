"""Whose samples a log holds. Those of several cells are never read as one cell's."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from cellgrade.readers.headers import split_heading
from cellgrade.readers.tables.layout import Table
from cellgrade.readers.tables.parsing import parse_text

_PLACE = (
    "channel|chan|chl?|slot|bay|port|position|holder|socket|dut|cell|batt(ery)?|kanal"
    "|zelle|circuit|specimen|通道|电池|电芯"
)
_NUMBER = "id|no|nr|num|number|index|name|sn|serial|号|编号|名称"
#: The squashed headings under which a tester tells its cells apart.
_TELLS_CELLS = re.compile(
    rf"({_PLACE})({_NUMBER})?|(test|device|unit|module|pack|测试)({_NUMBER})|sample(id|name)?"
    rf"|serial({_NUMBER})?|sn|id"
)
#: A column with fewer rows than this to each value counts the rows, or is a reading.
_FEWEST_ROWS_A_CELL = 4
#: Testers have up to so many slots that they log in turn.
_MOST_SLOTS = 8
#: In a log of several cells, at least this share of the rows repeat the time of the row before.
_REPEATED_TIMES = 0.4
#: There a row's voltage differs from the next row's so many times more than from its cell's next.
_ZIGZAG = 5
#: This share of the voltage is allowed on top, for a voltmeter's noise.
_LEAST_ZIGZAG = 0.002


def channel_columns(columns: Iterable[str]) -> list[str]:
    """Those of the headings whose values may tell one cell from another.

    >>> channel_columns(["Slot", "Test_ID", "Step position", "Battery (%)"])
    ['Slot', 'Test_ID']
    """
    named = ((column, *split_heading(column)) for column in columns)
    return [column for column, name, unit in named if not unit and _TELLS_CELLS.fullmatch(name)]


def names_in(values: pd.Series) -> list[str]:
    """The distinct values of a column, without blanks and repeats of its heading."""
    found = parse_text(values.dropna().drop_duplicates())
    return [name for name in dict.fromkeys(found) if name not in ("", values.name)]


def require_one_name(table: Table, values: pd.Series, is_id: bool) -> None:
    """Refuse a log in which this column names several cells."""
    names = names_in(values)
    counts_rows = len(names) * _FEWEST_ROWS_A_CELL > len(values)
    is_reading = any(re.fullmatch(r"-?\d+[.,]\d{2,}", name) for name in names)
    if len(names) > 1 and (is_id or not (counts_rows or is_reading)):
        raise table.error(
            f"holds {len(names)} cells ({values.name!r} has {', '.join(names[:3])}); export one "
            "cell a file, or if all rows are of one cell, delete that column"
        )


def require_one_curve(table: Table, time: np.ndarray, voltage: np.ndarray) -> None:
    """Refuse a log whose rows go round several cells at each time, under whatever heading."""
    if len(time) < _FEWEST_ROWS_A_CELL * _MOST_SLOTS:
        return
    if np.mean(time[1:] == time[:-1]) < _REPEATED_TIMES:
        return
    # The usual change over one row, two rows and so on. It is least over a whole round of cells.
    strides = range(1, _MOST_SLOTS + 1)
    changes = [np.median(np.abs(voltage[rows:] - voltage[:-rows])) for rows in strides]
    if changes[0] > _ZIGZAG * min(changes) + _LEAST_ZIGZAG * np.median(np.abs(voltage)):
        raise table.error(
            f"seems to hold {np.argmin(changes) + 1} cells: its times repeat, and its voltages "
            "take turns; export one cell a file"
        )
