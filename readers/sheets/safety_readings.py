"""A sheet's voltages at rest and its temperatures: the readings that can be safety signs."""

from __future__ import annotations

import pandas as pd

from cellgrade.readers.headers import SECONDS
from cellgrade.readers.hints import POSSIBLE_C
from cellgrade.readers.schema import LOWEST_RESTED, STORAGE_DAYS, STORAGE_END, STORAGE_START
from cellgrade.readers.sheets import values
from cellgrade.readers.sheets.columns import Layout
from cellgrade.readers.sheets.faults import Faults
from cellgrade.readers.sheets.labels import DEAD_WORDS
from cellgrade.readers.sheets.signs import alarming
from cellgrade.readers.sheets.voltage_columns import may_be_cut_off
from cellgrade.readers.tables.layout import Table
from cellgrade.readers.tables.parsing import parse_text

#: Every cell of a capacity test ends further than this below its start. Not so in storage.
_LEAST_DISCHARGE_V = 0.3
#: A column whose median lies between these holds cells' voltages, though perhaps under load.
_CELL_V = (2.0, 4.5)
#: No load or cut-off takes such a cell under this.
_LOWEST_LOADED_V = 1.5
#: A temperature too high to be possible is a fire up to this, and in kelvin beyond it.
_KELVIN_FROM = 250
_EXPECTED_TEMPERATURE = (
    "not a temperature from {:g} to {:g} °C (for another unit, put (K) or (°F) in the heading)"
).format(*POSSIBLE_C)


def read_voltages(
    table: Table, layout: Layout, chunk: pd.DataFrame, faults: Faults
) -> pd.DataFrame:
    """The voltages and days of storage, and `LOWEST_RESTED`, as far as the sheet has them."""
    headings = [*layout.rested, *layout.other_voltages]
    volts = {heading: _volts(table, chunk[heading], faults) for heading in headings}
    start, end = layout.named.get(STORAGE_START), layout.named.get(STORAGE_END)
    # Columns of the cells' voltages that may have been read under load.
    maybe_loaded = [
        heading
        for heading in layout.other_voltages
        if _CELL_V[0] < volts[heading].median() < _CELL_V[1]
    ]
    if end and _is_end_of_discharge(start, end, volts):
        faults.warn(f"{end} is taken for the end of a discharge; if not, head it {STORAGE_END}")
        maybe_loaded.append(end)
        start = end = None

    for heading in layout.rested:
        unread = volts[heading].isna()
        faults.flag("problem" if heading == end else "note", chunk[heading], unread, "not a number")
    if STORAGE_END not in layout.named:
        _warn_of_second_voltage([*layout.rested, *maybe_loaded], faults)

    found = pd.DataFrame(index=chunk.index)
    if start:
        found[STORAGE_START] = volts[start]
    if end:
        found[STORAGE_END] = volts[end]
    days = _days(table, layout, chunk)
    if days.notna().any():
        found[STORAGE_DAYS] = days
    rested = {heading: volts[heading] for heading in layout.rested}
    for heading in maybe_loaded:  # only readings that are too low for any load count
        rested[heading] = volts[heading].where(volts[heading] < _LOWEST_LOADED_V)
    if rested:
        found[LOWEST_RESTED] = _nearest_zero(pd.DataFrame(rested))
    return found


def _is_end_of_discharge(start: str | None, end: str, volts: dict[str, pd.Series]) -> bool:
    """Whether the column that is headed like the end of storage holds cut-off voltages instead."""
    if not may_be_cut_off(end):
        return False
    return not start or (volts[start] - volts[end]).min() > _LEAST_DISCHARGE_V


def _warn_of_second_voltage(headings: list[str], faults: Faults) -> None:
    """The user may have meant a second voltage at rest as that after storage."""
    unloaded = [heading for heading in headings if "load" not in heading.lower()]
    if len(unloaded) > 1 and LOWEST_RESTED not in unloaded:
        later = unloaded[-1]
        faults.warn(f"{later} is not checked for self-discharge; for that, head it {STORAGE_END}")


def _nearest_zero(volts: pd.DataFrame) -> pd.Series:
    """Each row's reading of least size. One with swapped leads must not hide one near zero."""
    size = volts.abs()
    is_least = size.eq(size.min(axis=1), axis=0)
    return volts[is_least].min(axis=1)


def read_temperatures(table: Table, given: pd.Series, faults: Faults) -> pd.Series:
    celsius = values.temperatures(table, given)
    faults.flag("problem", given, celsius.isna(), _EXPECTED_TEMPERATURE)
    if celsius.count() < given.count():
        on_fire = table.numbers(given).between(POSSIBLE_C[1], _KELVIN_FROM) & celsius.isna()
        faults.flag("hazard", given, on_fire | _sounds_unsafe(table, given), "")
    return celsius


def _volts(table: Table, given: pd.Series, faults: Faults) -> pd.Series:
    """`dead` is 0 V and `<0.5` is 0.5 V. A word such as `leaked` is a safety sign."""
    volts = values.volts(table, given)
    if volts.count() == given.count():
        return volts
    faults.flag("hazard", given, _sounds_unsafe(table, given), "")
    text = parse_text(given).str.lower()
    at_most = table.numbers(text.str.extract(r"^[<≤~] *([\d.,]+) *v?$")[0])
    return volts.fillna(at_most).mask(text.str.fullmatch(DEAD_WORDS), 0.0)


def _sounds_unsafe(table: Table, given: pd.Series) -> pd.Series:
    return given.index.to_series().isin(alarming(table, given).index)


def _days(table: Table, layout: Layout, chunk: pd.DataFrame) -> pd.Series:
    days = pd.Series(layout.storage_days, chunk.index, dtype=float)
    if STORAGE_DAYS not in layout.named:
        return days
    numbers, unit = values.measurements(table, chunk[layout.named[STORAGE_DAYS]])
    given = numbers * SECONDS.get(unit, SECONDS["d"]) / SECONDS["d"]
    return given.where(given > 0).fillna(days)
