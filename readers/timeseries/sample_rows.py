"""Which rows of a time series are samples, and what to say of the others."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellgrade.readers.glitches.placeholders import (
    OVERFLOW,
    placeholder_note,
    placeholders,
    short_placeholders,
)
from cellgrade.readers.headers import AMPERES, scale_of, split_heading
from cellgrade.readers.tables.layout import CUT_SHORT, FAULT, Table
from cellgrade.readers.tables.parsing import parse_text
from cellgrade.readers.timeseries.roles import CELL, CLOCKS, COUNTERS

#: No cycler drives more than this.
HIGHEST_CURRENT_A = 2000
#: The role of the marks on samples that follow rows of placeholders.
AFTER_BLANKS = "after blanks"
#: What to do about a test whose readings were lost.
RETEST_ADVICE = "check the instrument's leads and range, and test again"
#: A file with more than this share of unreadable samples is corrupt, not merely blemished.
_DAMAGED_SHARE = 0.02
#: Nor is a file of use if more than this share of its voltages or currents are placeholders.
_PLACEHOLDER_SHARE = 0.5
_LONGEST_QUOTE = 40


@dataclass
class Rows:
    """A table's rows as read, with the column and the parsed values of each role."""

    table: Table
    raw: pd.DataFrame
    columns: dict[str, str]
    values: dict[str, np.ndarray]
    notes: list[str]

    def __post_init__(self) -> None:
        #: The rows that placeholders leave without a time, voltage or current.
        self.blanked = np.zeros(len(self.raw), bool)

    def blank_placeholders(self) -> None:
        """Take them out of the values, and count them."""
        required = {"time", "step_time", "voltage", "current"}
        if CELL + self.columns["voltage"] in self.columns:  # the other cells may yet give a sum
            required.remove("voltage")
        counts = {}
        for role, values in self.values.items():
            wrong = self._placeholders(role)
            if not wrong.any():
                continue
            if role in required and wrong.mean() > _PLACEHOLDER_SHARE:
                raise self.table.error(
                    f"{self.columns[role]!r} is {values[wrong][0]:g}, which stands for no reading, "
                    f"as in {wrong.sum()} of {len(wrong)} rows; {RETEST_ADVICE}",
                    self.raw.index[wrong.argmax()],
                )
            if role in required:
                self.blanked |= wrong
            counts[self.columns[role]] = int(wrong.sum())
            self.values[role] = np.where(wrong, np.nan, values)
        self.notes += placeholder_note(counts)
        self._note("rows with those in place of a sample", self.blanked)

    def _placeholders(self, role: str) -> np.ndarray:
        values = self.values[role]
        if role in CLOCKS:  # a clock passes through every code
            return np.abs(values) >= OVERFLOW
        if role not in ("current", "voltage", *COUNTERS) and not role.startswith(CELL):
            return np.zeros(len(values), bool)
        column = self.columns[role]
        largest_setting = HIGHEST_CURRENT_A / scale_of(column, AMPERES) if role == "current" else 0
        found = placeholders(values, largest_setting)
        if split_heading(column)[1] in ("v", "a"):
            found |= short_placeholders(values)
        return found

    def readable(self, logged: np.ndarray) -> np.ndarray:
        """Which of the `logged` rows have a time, voltage and current. Raises if too few do."""
        logged = logged & ~self.blanked
        clock = next(role for role in CLOCKS if role in self.values)
        unread = {role: np.isnan(self.values[role]) for role in (clock, "voltage", "current")}
        # A footer, a repeated header or another sensor's row has neither reading.
        no_sample = unread["voltage"] & unread["current"]
        faulty = unread[clock] | unread["voltage"] | unread["current"] | self._misfits()
        damaged = faulty & ~no_sample & logged
        if damaged.any():
            self._tell_of_damage(damaged, unread)
        keep = ~faulty & logged
        if keep.sum() < 2:
            raise self.table.error("has fewer than two samples with a time, voltage and current")
        self._note("rows with no readings", no_sample & ~self.blanked)
        return keep

    def _misfits(self) -> np.ndarray:
        """The lines of text that do not fit the header."""
        if FAULT not in self.raw:
            return np.zeros(len(self.raw), bool)
        return self.raw[FAULT].notna().to_numpy()

    def _tell_of_damage(self, damaged: np.ndarray, unread: dict[str, np.ndarray]) -> None:
        """Note the damaged rows. Raises if there are many, or if the file breaks off in one."""
        raw, misfits = self.raw, self._misfits()
        if misfits[-1] and damaged[-1]:
            raise self.table.error(CUT_SHORT, raw.index[-1])
        first = int(damaged.argmax())
        if misfits[first]:
            cause = raw[FAULT].iloc[first]
        else:
            column = next(self.columns[role] for role in unread if unread[role][first])
            text = parse_text(raw[column].iloc[[first]]).iloc[0][:_LONGEST_QUOTE]
            cause = f"{column!r} is {repr(text) if text else 'blank'}"
        if damaged.sum() > max(1, _DAMAGED_SHARE * len(raw)):
            share = f"{damaged.sum()} of {len(raw)} rows are unreadable"
            raise self.table.error(f"{cause}; {share}", raw.index[first])
        place = self.table.place(raw.index[first])
        self.notes.append(
            f"unreadable rows ({damaged.sum()} in all) were left out; {place}: {cause}"
        )

    def _note(self, what: str, rows: np.ndarray) -> None:
        if rows.any():
            place = self.table.place(self.raw.index[rows.argmax()])
            self.notes.append(f"{what} ({rows.sum()} in all) were left out, from {place}")
