"""The one rule for capacities and SOH: their units, a dead cell, and what no cell can hold."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.readers.headers import AMPERE_HOURS
from cellgrade.readers.sheets.measurements import meaning
from cellgrade.readers.sheets.values import with_own_units
from cellgrade.readers.spellings import MAX_CAPACITY_AH
from cellgrade.readers.tables.layout import Table
from cellgrade.readers.tables.parsing import parse_numbers, parse_text

LABELS = ("capacity_ah", "soh")
#: The lowest of a row's further capacities, where that is far under its first.
LOW_RETEST = "low_retest_ah"
#: A valid SOH runs from 0 to this. No cell holds more, so a higher figure is a mistake.
MAX_SOH = 1.3
#: A cell under this SOH is dead: it carries no test current, and a grader learns nothing from it.
DEAD_SOH = 0.02
#: A cell can be under this, but a slip of the unit or the decimal mark is as likely.
WORN_OUT_SOH = 0.2
#: Most retired cells hold more than this.
_SOUND_SOH = 0.5

DEAD_WORDS = r"(?:dead(?: cell)?|doa|defekt|kaputt|tot|morte?|muert[ao]|死|坏)[.!]*"
_SHARES = {"fraction": 1.0, "%": 0.01}
UNIT_WORDS = {"mah": "mAh", "%": "a percentage"}
#: A column without a unit is in mAh if its median is this many times the nominal capacity.
MAH_FROM_NOMINAL = 100
#: Where the nominal capacity is unknown, it is in mAh if its median is over this.
_LARGEST_MEASURED_AH = 400
#: A column of nominal capacities without a unit is in mAh if its median is over this.
_LARGEST_NOMINAL_AH = 1000
#: As a fraction, any SOH is under this; as a percentage, any but a dead cell's is over it.
_LARGEST_FRACTION = 2.0


class AmountColumn:
    """One column of capacities, in Ah, or of SOH, as a fraction.

    A unit belongs to the column. The heading states it, or else the first numbers settle it for
    all. Only a value that is written with a unit, such as `2100 mAh`, keeps its own.
    """

    def __init__(self, table: Table, heading: str, fact: str) -> None:
        self._table, self._fact = table, fact
        self._scales = _SHARES if fact == "soh" else AMPERE_HOURS
        stated = meaning(heading)[1]
        self.is_stated = stated in self._scales
        self.unit = stated if self.is_stated else ""

    def read(self, values: pd.Series, nominal_ah: float = np.nan) -> pd.Series:
        """The amounts, and 0 for a dead cell. `nominal_ah` is the usual one of these rows."""
        bare = self._numbers(values)
        written = pd.Series(np.nan, values.index)
        if bare.count() < values.count():
            own = with_own_units(self._table, values)
            written = written.fillna(own["number"] * own["unit"].map(self._scales).astype(float))
            written = written.mask(parse_text(values).str.lower().str.fullmatch(DEAD_WORDS), 0.0)
        if not self.unit and (bare > 0).any():
            self.unit = self._likely_unit(bare[bare > 0], (written > 0).any(), nominal_ah)
        scale = self._scales.get(self.unit, 1.0)
        amounts = (bare * scale).fillna(written)
        is_converted = scale != 1 or written.notna().any()
        return amounts.round(12) if is_converted else amounts  # so that 2100 mAh is exactly 2.1

    def in_doubt(self, values: pd.Series) -> pd.Series:
        """Where an SOH that has been read could as well be a fraction as a percentage.

        A spreadsheet stores fractions in a column that it shows in percent, whatever its heading.
        And among both kinds of number, a 1 may be a new cell or a dead one.
        """
        bare = self._numbers(values)
        if self.unit == "%":
            looks_like_fractions = bare.max() <= MAX_SOH and _are_fractions(bare).any()
            return (bare > 0) & looks_like_fractions
        return (bare == 1) & (bare.max() > _LARGEST_FRACTION)

    def _numbers(self, values: pd.Series) -> pd.Series:
        """In Ah or as an SOH, `2,136` is never in the thousands, whatever else the file shows."""
        is_small = self._fact == "soh" or (self.is_stated and self.unit == "ah")
        return parse_numbers(values) if is_small else self._table.numbers(values)

    def _likely_unit(self, numbers: pd.Series, some_have_units: bool, nominal_ah: float) -> str:
        if self._fact == "soh":
            percentages = (numbers > _LARGEST_FRACTION).sum()
            fractions = _are_fractions(numbers).sum()
            is_percent = percentages > fractions or (some_have_units and not fractions)
            return "%" if is_percent else "fraction"
        if self._fact == "nominal_ah":
            largest = float(_LARGEST_NOMINAL_AH)
        else:
            largest = MAH_FROM_NOMINAL * nominal_ah if nominal_ah > 0 else _LARGEST_MEASURED_AH
        return "mah" if numbers.median() > largest else "ah"


def _are_fractions(numbers: pd.Series) -> pd.Series:
    """A 1 is no evidence: it may be a new cell as a fraction, or a dead one in percent."""
    return (numbers < _LARGEST_FRACTION) & (numbers % 1 != 0)


def is_too_large(capacity_ah: pd.Series, nominal_ah: pd.Series) -> pd.Series:
    """Where a capacity is more than a cell of that size, or of any size, can hold."""
    return (capacity_ah > MAX_SOH * nominal_ah) | (capacity_ah >= MAX_CAPACITY_AH)


def is_in_ah(capacity_ah: pd.Series, nominal_ah: pd.Series) -> pd.Series:
    """Where a sound cell's Ah were read as mAh. A charger shows a dead cell's in whole mAh."""
    as_typed = (1000 * capacity_ah).round(9)
    return (as_typed / nominal_ah).between(_SOUND_SOH, MAX_SOH) & (as_typed % 1 != 0)


def is_impossible(capacity_ah: pd.Series, nominal_ah: pd.Series) -> pd.Series:
    return is_too_large(capacity_ah, nominal_ah) | is_in_ah(capacity_ah, nominal_ah)


def is_dead(tests: pd.DataFrame) -> pd.Series:
    """Where a row's label says that the cell holds next to nothing."""
    labels = tests.reindex(columns=[*LABELS, LOW_RETEST])
    return (labels["soh"] < DEAD_SOH) | (labels[["capacity_ah", LOW_RETEST]] == 0).any(axis=1)
