"""The rows of a user's own sheet: the cell's facts, and the numeric columns as inputs."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from cellgrade.readers.headers import AMPERE_HOURS, list_columns
from cellgrade.readers.hints import Hints
from cellgrade.readers.schema import (
    INPUT_HEADINGS,
    RESTED,
    STORAGE_DAYS,
    STORAGE_END,
    STORAGE_START,
    complete,
)
from cellgrade.readers.sheets import measurements, values
from cellgrade.readers.sheets.columns import IDS, LAST_RESORT_IDS, id_column, is_output
from cellgrade.readers.sheets.finding import cell_sheets
from cellgrade.readers.sheets.ids import match_added_signs
from cellgrade.readers.sheets.tests import PACK_ADVICE, TestSheet
from cellgrade.readers.tables.layout import Table

#: True for a row that names a cell and has no reading: no test, but no fault in a lot either.
UNMEASURED = "unmeasured"

#: Fewer whole numbers than this may well be in a row by chance.
_FEWEST_COUNTED = 5
#: Whole numbers from this size are serial numbers or dates.
_SERIAL_FROM = 100_000
#: A reading under this is of swapped leads. One nearer zero is of a cell driven into reverse.
_SWAPPED_V = -1.0
_LABEL = re.compile("^cap|capacit|kapazit|容量|^soh|health|energy|^soe$|^soc|stateofcharge|^grade$")
_COUNTER = re.compile(
    r"(cell|test|row|sample|line|serial|batch|lot)?(no|nr|num|number|id|index|idx|order)?"
    r"|unnamed\d*|n|pos|position|slot|channel|tray|box|bin|pack|module|pallet|year|timestamp"
    r"|.*(?<!m)(?<!gr)id|.*date|date.*|serial.*|barcode.*"
)


def own_tables(path: Path, hints: Hints, wanted: Sequence[str] = ()) -> Iterator[pd.DataFrame]:
    """The completed rows of each sheet. The inputs are the `wanted` columns, or all that can be."""
    tables, warnings = cell_sheets(path, hints)
    if output := next((table for table in tables if is_output(table.columns)), None):
        raise output.error("is a table of grades, whose estimates would pass for measurements")
    readers = [_OwnSheet(table, hints, wanted) for table in tables]
    readers[0].warnings += warnings
    sheets = [reader.read() for reader in readers]
    match_added_signs(sheets)
    return (complete(rows) for rows in sheets if len(rows))


def _never_an_input(heading: str) -> str:
    """What a column is, if its heading shows that no grader may read it; else empty."""
    name, unit = measurements.meaning(heading)
    if unit in (*AMPERE_HOURS, "wh", "mwh") or (_LABEL.search(name) and "capacitance" not in name):
        return "a label, or a figure that only a capacity test gives"
    counts = name in (*IDS, *LAST_RESORT_IDS) or _COUNTER.fullmatch(name)
    if counts and not unit and not measurements.is_resistance(heading):
        return "an id, a date or a row number"
    return ""


def _numbers_the_rows(numbers: pd.Series) -> bool:
    """Whether these are distinct whole numbers that are in order, have no gap, or are serials."""
    if len(numbers) < _FEWEST_COUNTED or (numbers % 1).any() or not numbers.is_unique:
        return False
    in_order = numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
    has_no_gap = np.ptp(numbers) == len(numbers) - 1
    return bool(in_order or has_no_gap or numbers.min() >= _SERIAL_FROM)


class _OwnSheet(TestSheet):
    def __init__(self, table: Table, hints: Hints, wanted: Sequence[str]) -> None:
        super().__init__(table, hints, id_column(table.columns, hints.id_column), {})
        self._wanted: list[str] = []
        for given in wanted:  # a comma parts several names, unless it belongs to a heading
            names = [given] if self._find(given) else given.split(",")
            self._wanted += [name.strip() for name in names]
        self._inputs: list[str] = []
        storage = (self.named.get(name) for name in (STORAGE_START, STORAGE_END, STORAGE_DAYS))
        #: Facts of the cell that may be inputs too. Only the voltages are so without being picked.
        self._pickable = {*self.layout.rested, *self.layout.product, *storage}

    def _find(self, wanted: str) -> str | None:
        return measurements.counterpart(wanted, self.table.columns)

    def _unread(self) -> list[str]:
        return [column for column in super()._unread() if column not in self._inputs]

    def _worth_naming(self, unread: Sequence[str], chunk: pd.DataFrame) -> list[str]:
        """Where the inputs are picked, the other columns are left out on purpose."""
        return [] if self._wanted else super()._worth_naming(unread, chunk)

    def _barred(self, column: str) -> str:
        """What a column is, if it may not be an input; else empty."""
        if what := _never_an_input(column):
            return what
        if column in self.layout.used and column not in self._pickable:
            return "a fact of the cell, not a measurement"
        return ""

    def _choose_inputs(self, chunk: pd.DataFrame) -> list[str]:
        """The columns to read. One that is wanted and cannot be read is a fault of every row."""
        if not self._wanted:
            facts = set(self.layout.used) - set(self.layout.rested)
            free = (c for c in self.table.columns if c not in facts and not self._barred(c))
            return [column for column in free if self._is_measured(chunk[column])]
        found, every_row = [], pd.Series(True, chunk.index)
        for wanted in self._wanted:
            column = self._find(wanted)
            if not column:
                among = list_columns(self.table.columns)
                self._faults.add("problem", every_row, f"no column {wanted}, among: {among}")
            elif barred := self._barred(column):
                cause = f"{column} cannot be an input: it is {barred}"
                self._faults.add("problem", every_row, cause)
            else:
                found.append(column)
        return list(dict.fromkeys(found))

    def _is_measured(self, given: pd.Series) -> bool:
        """Whether a column is mostly numbers, and those neither count nor name the rows."""
        numbers, unit = values.measurements(self.table, given)
        known = numbers.dropna()
        if len(known) <= values.is_written(given).sum() / 2:
            return False
        is_quantity = unit or measurements.is_resistance(str(given.name))
        return bool(is_quantity) or not _numbers_the_rows(known)

    def _read_own(self, rows: pd.DataFrame, chunk: pd.DataFrame) -> pd.DataFrame:
        self._inputs = self._choose_inputs(chunk)
        self._require_distinct_inputs()
        readings = pd.DataFrame(index=rows.index)
        by_heading = dict(self._read_input(chunk[column], readings) for column in self._inputs)
        self._add_inputs(readings, by_heading)
        # The voltage is a safety sign, also where it is not wanted as an input.
        rested = measurements.rested_columns([*self._inputs, *self.table.columns])
        if rested:
            readings[RESTED] = self._read_level(rows, chunk[rested[0]])
        blank = pd.DataFrame(by_heading, rows.index).isna().all(axis=1)
        unmeasured = blank & ~self._faults.has("problem", rows.index)
        if unmeasured.any():
            self._faults.add("problem", unmeasured, "it holds no measurement to grade by")
            readings[UNMEASURED] = unmeasured
        return readings.assign(**{INPUT_HEADINGS: measurements.BETWEEN.join(by_heading)})

    def _require_distinct_inputs(self) -> None:
        meanings = Counter(map(measurements.meaning, self.table.headings))
        for column in self._inputs:
            if meanings[measurements.meaning(column)] > 1:
                raise self.table.error(f"two columns are named {column!r}; rename or delete one")

    def _add_inputs(self, readings: pd.DataFrame, by_heading: dict[str, pd.Series]) -> None:
        """Put each input under the name of its feature."""
        names = measurements.input_names(list(by_heading))
        for heading, name in names.items():
            readings[name] = by_heading[heading]
        if self._wanted:  # a grader in format 2 may have picked them, and knows older names
            for heading, numbers in by_heading.items():
                older = measurements.format_2_name(heading)
                if names[heading] != RESTED and older not in readings:
                    readings[older] = numbers

    def _read_input(self, given: pd.Series, readings: pd.DataFrame) -> tuple[str, pd.Series]:
        """The heading, with any unit that only the values state, and the numbers."""
        heading = str(given.name)
        numbers, unit = values.measurements(self.table, given)
        self._faults.flag("problem", given, numbers.isna(), "not a number")
        if measurements.is_resistance(heading):
            self._faults.flag("problem", given, numbers == 0, "which no cell measures")
        if heading == measurements.resistance_column(self._inputs):
            readings["resistance_ohm"] = values.ohms(numbers, unit)
        is_stated = measurements.meaning(heading)[1] == unit
        return heading if is_stated else f"{heading} ({unit})", numbers

    def _read_level(self, rows: pd.DataFrame, given: pd.Series) -> pd.Series:
        rested = values.volts(self.table, given)
        self._faults.flag(
            "problem", given, rested < _SWAPPED_V, "negative: the leads may be swapped"
        )
        self._faults.add("problem", rested > self._highest_v(rows), PACK_ADVICE)
        return rested
