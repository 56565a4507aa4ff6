"""Names and measurements as people write them, with the unit in the heading or by the number."""

from __future__ import annotations

import unicodedata
from functools import partial

import pandas as pd

from cellgrade.readers.headers import OHMS, VOLTS, is_unit, split_heading, unit_name
from cellgrade.readers.hints import POSSIBLE_C
from cellgrade.readers.probes import to_celsius
from cellgrade.readers.sheets.measurements import meaning
from cellgrade.readers.tables.layout import Table
from cellgrade.readers.tables.parsing import parse_text, restore_text

HIGHEST_CELL_V = 6.0
#: Voltages without a unit are in millivolts from this figure.
MILLIVOLTS_FROM = 500
#: A cell's resistance is far under this many ohms, so larger figures without a unit are milliohms.
_MILLIOHMS_FROM = 1.0
#: What people write where they have no value, in lower case.
_BLANKS = ("", "n/a", "na", "nan", "-")
_TRUTHS = {
    **dict.fromkeys(("true", "yes", "y", "1", "wahr", "vrai"), True),
    **dict.fromkeys(("false", "no", "n", "0", "falsch", "faux"), False),
}


def is_written(values: pd.Series) -> pd.Series:
    """Where a column holds anything."""
    if pd.api.types.is_numeric_dtype(values):
        return values.notna()
    return ~parse_text(values).str.lower().isin(_BLANKS)


def texts(table: Table, values: pd.Series) -> pd.Series:
    """A column of names, as they were before any CSV output made them inert."""
    text = parse_text(values)
    if not text.str.isascii().all():  # the same name, typed on a Mac or copied from a web page
        text = text.map(partial(unicodedata.normalize, "NFC")).str.replace("\u00a0", " ")
    return restore_text(text) if table.is_text else text


def truths(values: pd.Series) -> pd.Series:
    """True or false, and blank for any other word."""
    return parse_text(values).str.lower().map(_TRUTHS)


def with_own_units(table: Table, values: pd.Series) -> pd.DataFrame:
    """The `number` and `unit` of those values that are written with a unit, as `52 mΩ` is."""
    parts = parse_text(values).str.extract(r"^(.*\d) *(\D+)$").dropna()
    parts = parts[parts[1].map(is_unit).astype(bool)]
    return pd.DataFrame({"number": table.numbers(parts[0]), "unit": parts[1].map(unit_name)})


def measurements(table: Table, values: pd.Series) -> tuple[pd.Series, str]:
    """The numbers and their unit. One that is written with another unit is blank."""
    numbers, unit = table.numbers(values), meaning(str(values.name))[1]
    if numbers.count() < values.count():
        own = with_own_units(table, values)
        if len(own):
            unit = unit or own["unit"].mode()[0]
            numbers = numbers.fillna(own["number"][own["unit"] == unit])
    return numbers, unit


def volts(table: Table, values: pd.Series) -> pd.Series:
    numbers, unit = measurements(table, values)
    if unit not in VOLTS:  # judged by a high reading, since most cells of a lot may be flat
        high = numbers.quantile(0.9, interpolation="lower")
        unit = "mv" if high > MILLIVOLTS_FROM else "v"
    found = numbers / round(1 / VOLTS[unit])
    if found.count() < values.count():  # such as `1200 mV` in a column of volts
        own = with_own_units(table, values)
        found = found.fillna(own["number"] * own["unit"].map(VOLTS).astype(float))
    return found


def ohms(numbers: pd.Series, unit: str) -> pd.Series:
    if unit not in OHMS:
        unit = "mohm" if numbers.median() >= _MILLIOHMS_FROM else "ohm"
    return numbers if unit == "ohm" else (numbers * OHMS[unit]).round(12)


def temperatures(table: Table, values: pd.Series) -> pd.Series:
    """In °C, or blank if impossible."""
    unit = split_heading(str(values.name))[1]
    celsius = pd.Series(to_celsius(table.numbers(values).to_numpy(), unit), values.index)
    if celsius.count() < values.count():
        for unit, own in with_own_units(table, values).groupby("unit"):
            if unit in ("c", "f", "k"):
                celsius[own.index] = to_celsius(own["number"].to_numpy(), unit)
    return celsius.round(9).where(celsius.between(*POSSIBLE_C))
